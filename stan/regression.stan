// Survey respondents: predictor = unpenalised coefficients + smooth effects of age, period and
// cohort, each perhaps times a covariate. Respondents who share a predictor are pooled in a cell.
// To change the model, copy this file and see docs/editing.md.
functions {
  #include functions/coordinates.stan
  #include functions/likelihood.stan
  #include functions/smoothing.stan
}
data {
  int<lower=1> N;  // cells
  int<lower=1, upper=4> family;  // Poisson, negative binomial, binomial, normal
  vector[N] y, weight;  // see respondents_lpdf
  real<lower=0> within;
  int<lower=0> V;  vector[V] count, frequency;

  int<lower=1> F;
  matrix[N, F] X;  // a column of ones, then the centred covariates and powers of age
  vector[F] coefficient_mean, coefficient_sd;

  int<lower=0> T, E;  // smooth terms, and their nodes laid end to end
  array[T] int first, nodes;  // where each term starts among them, and how many it has
  array[T, N] int node;
  array[T] vector[N] times;  // 1 for a main effect, a covariate for an interaction
  int<lower=0, upper=1> interpolate;  // do some cells fall between two cohorts?
  array[T] vector[interpolate * N] onward;
  vector[E] gap;  // from each node to the next
  array[T] int<lower=0, upper=2> order;  // iid, rw1 or rw2
  int<lower=0> H;  // estimated scales: the terms', then the family's own if it has one
  array[T] int<lower=0, upper=H> scale;  // each term's; 0 where its sd is fixed_sd
  vector[T] fixed_sd;
  vector<lower=0>[H] precision_p, precision_q, precision_b;
  int<lower=0> S;  matrix[S, E] slope_priors;  // for rw2: those of apc.stan, over their sds
  int<lower=0, upper=1> keep_log_rate;

  int K, L, R;  // the sampling coordinates: see functions/coordinates.stan
  vector[H] scale_mode, scale_spread, reach;
  vector[F + E] mode;  matrix[F + E, K] axes;  matrix[K, H] share, pull;  matrix[L, K + H] root;
  array[R] int block;  matrix[R, K] coupling;  matrix[2 * R + 1, H] block_terms;
}
parameters {
  vector[K] z;
  vector[H] u;
}
transformed parameters {
  vector[H] log_sd = scale_mode + scale_spread .* u;
  vector[H] sds = exp(log_sd);
  real log_jacobian, log_likelihood;
  vector[F] coefficient;
  vector[E] effect;
  vector[keep_log_rate * N] kept_log_rate;
  {
    vector[F + E + 1] theta = coefficients(z, scale_spread .* u, reach, mode, axes, share, pull,
                                           root, block, coupling, block_terms);
    log_jacobian = theta[F + E + 1];
    coefficient = theta[1:F];
    if (T > 0) effect = segment(theta, F + 1, E);  // the axes make each effect sum to zero

    // The predictor: log odds, a log mean or a mean.
    vector[N] log_rate = X * coefficient;
    for (t in 1:T) {
      log_rate += times[t] .* at_cells(effect, node[t], onward[t]);
    }
    real noise_sd = family == 2 || family == 4 ? sds[H] : 0;
    log_likelihood = respondents_lpdf(y | family, weight, within, count, frequency, log_rate,
                                      noise_sd);
    if (keep_log_rate) kept_log_rate = log_rate;
  }
}
model {
  target += log_likelihood + log_jacobian;
  coefficient ~ normal(coefficient_mean, coefficient_sd);
  if (H > 0) log_sd ~ scaled_beta2(precision_p, precision_q, precision_b);
  for (t in 1:T) {
    segment(effect, first[t], nodes[t]) ~ smooth(order[t], segment(gap, first[t], nodes[t] - 1),
                                                 scale[t] > 0 ? sds[scale[t]] : fixed_sd[t]);
  }
  if (S > 0) slope_priors * effect ~ std_normal();
}
