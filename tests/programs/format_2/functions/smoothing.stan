/** The distances between nodes, in units of their median. */
vector gaps(data vector midpoint) {
  int n = rows(midpoint);
  vector[n - 1] distance = midpoint[2:n] - midpoint[1:(n - 1)];
  vector[n - 1] sorted = sort_asc(distance);
  return 2 * distance / (sorted[n %/% 2] + sorted[(n + 1) %/% 2]);
}

/**
 * The innovations of an effect: the values that its prior takes to be independent noise.
 *
 * On an even grid they are deviations from the mean (iid), first differences (rw1) or second
 * differences (rw2). On an uneven grid they are scaled to keep a common standard deviation.
 *
 * @param effect values at n ascending nodes
 * @param order 0 for iid, 1 for rw1, 2 for rw2
 * @param midpoint where the nodes are
 */
vector innovations(vector effect, data int order, data vector midpoint) {
  int n = rows(effect);
  vector[n - 1] gap = gaps(midpoint);
  if (order == 0) {
    return effect - mean(effect);
  }
  int even = min(gap) == max(gap);  // then every gap is 1, and dividing only costs time
  vector[n - 1] rise = effect[2:n] - effect[1:(n - 1)];
  if (order == 1) {
    return even ? rise : rise ./ sqrt(gap);
  }
  vector[n - 1] gradient = even ? rise : rise ./ gap;
  vector[n - 2] turn = gradient[2:(n - 1)] - gradient[1:(n - 2)];
  return even ? turn : turn ./ sqrt((gap[2:(n - 1)] + gap[1:(n - 2)]) / 2);
}

/**
 * Smoothing prior: the innovations are Normal(0, sigma).
 * It says nothing about the effect's mean nor, for rw2, about its straight line.
 */
real smooth_lpdf(vector effect, data int order, data vector midpoint, real sigma) {
  real density = normal_lupdf(innovations(effect, order, midpoint) | 0, sigma);
  return order == 0 ? density + log(sigma) : density;  // n deviations have n - 1 dimensions
}

/**
 * Density of a standard deviation whose precision 1 / sigma^2 is ScaledBeta2(p, q, b), that is,
 * b times a beta prime variable. Up to a constant.
 *
 * @param prior p, q and b
 */
real scaled_beta2_lpdf(real sigma, data vector prior) {
  return (2 * prior[2] - 1) * log(sigma) - (prior[1] + prior[2]) * log1p(prior[3] * square(sigma));
}

/** Unweighted least-squares slope of an effect, per unit of `midpoint`. */
real slope(vector effect, data vector midpoint) {
  return dot_product((midpoint - mean(midpoint)) / dot_self(midpoint - mean(midpoint)), effect);
}

/**
 * An effect at each cell.
 *
 * @param node the node at or before each cell
 * @param onward how far each cell lies towards the next node, from 0 to 1
 */
vector at_cells(vector effect, data array[] int node, data vector onward) {
  if (max(onward) == 0) {
    return effect[node];
  } else {
    int n = rows(effect);
    vector[n] rise = append_row(effect[2:n] - effect[1:(n - 1)], 0);
    return effect[node] + onward .* rise[node];
  }
}
