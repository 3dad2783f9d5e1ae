// The negative binomial needs lgamma(events + shape) summed over all cells. Each term is a smooth
// function of log(events), so 48 weighted counts give that sum almost exactly.
// The counts and weights depend on the data alone, and stanli computes them once.

/** A column of counts and a column of their weights. */
matrix tally(data vector events) {
  int cells = rows(events), n = 48;
  if (n >= cells) {
    return append_col(events, rep_vector(1, cells));
  }
  vector[cells] some = ceil(fmin(events, 1));  // a count of 0 adds nothing, so it has no weight
  vector[cells] logs = log(events + (1 - some) * fmax(max(events), 1));
  real centre = (max(logs) + min(logs)) / 2, half = (max(logs) - min(logs)) / 2 + 1e-3;
  vector[cells] x = (logs - centre) / half;
  vector[n] angle = pi() * (linspaced_vector(n, 1, n) - 0.5) / n;
  // Weights that sum each Chebyshev polynomial of a lower degree as the cells do.
  vector[cells] before = some;
  vector[cells] polynomial = before .* x;
  vector[n] weight = rep_vector(sum(before), n);
  for (degree in 1:(n - 1)) {
    vector[cells] next = 2 * x .* polynomial - before;
    weight += 2 * sum(polynomial) * cos(degree * angle);
    before = polynomial;
    polynomial = next;
  }
  return append_col(exp(centre + half * cos(angle)), weight / n);
}

/** The weighted sum of lgamma(count + shape) - lgamma(shape) over a tally. */
real sum_log_rising(data matrix counts, real shape) {
  return dot_product(col(counts, 2), lgamma(col(counts, 1) + shape) - lgamma(shape));
}
