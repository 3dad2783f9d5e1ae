// Bayesian ridge regression of log rates, with a penalty for each of the three terms (Xu 2014).
// To change the model, copy this file and see docs/editing.md.
functions {
  #include functions/coordinates.stan
  #include functions/smoothing.stan
}
data {
  int<lower=1> N, A, P, C;  // cells, ages, periods, cohorts
  array[N] int<lower=1> age, period, cohort;
  int<lower=0, upper=1> interpolate;  // do some cells fall between two cohorts?
  vector[interpolate * N] cohort_onward;
  int<lower=0, upper=N> M;  // cells that are not missing
  array[M] int<lower=1, upper=N> observed;
  vector[M] y;  // log rates, or the outcome

  int<lower=4, upper=4> H;  // scales: each term's coefficient sd, then the residual sd
  vector<lower=0>[H - 1] penalty_shape, penalty_rate;
  real<lower=0> noise_shape, noise_rate, intercept_sd;
  real intercept_mean;
  int<lower=0, upper=1> keep_log_rate;

  int K, L, R;  // the sampling coordinates: see functions/coordinates.stan
  vector[H] scale_mode, scale_spread, reach;
  vector[K + 3] mode;  matrix[K + 3, K] axes;  matrix[K, H] share, pull;  matrix[L, K + H] root;
  array[R] int block;  matrix[R, K] coupling;  matrix[2 * R + 1, H] block_terms;
}
parameters {
  vector[K] z;
  vector[H] u;
}
transformed parameters {
  vector[H] log_sd = scale_mode + scale_spread .* u;
  real noise_sd = exp(log_sd[H]), residual_variance = square(noise_sd);
  real age_variance = exp(2 * log_sd[1]), age_penalty = residual_variance / age_variance;
  real period_variance = exp(2 * log_sd[2]), period_penalty = residual_variance / period_variance;
  real cohort_variance = exp(2 * log_sd[3]), cohort_penalty = residual_variance / cohort_variance;
  real intercept, log_jacobian, log_likelihood;
  vector[A] age_effect;  vector[P] period_effect;  vector[C] cohort_effect;
  vector[keep_log_rate * N] kept_log_rate;
  {
    vector[K + 4] theta = coefficients(z, scale_spread .* u, reach, mode, axes, share, pull,
                                       root, block, coupling, block_terms);
    log_jacobian = theta[K + 4];
    intercept = theta[1];  // the axes make each effect sum to zero
    age_effect = segment(theta, 2, A);
    period_effect = segment(theta, 2 + A, P);
    cohort_effect = segment(theta, 2 + A + P, C);

    // The predictor. Rates, dispersion and LOO follow whatever you write here.
    vector[N] log_rate = intercept + age_effect[age] + period_effect[period]
                         + at_cells(cohort_effect, cohort, cohort_onward);
    log_likelihood = normal_lpdf(y | log_rate[observed], noise_sd);
    if (keep_log_rate) kept_log_rate = log_rate;
  }
}
model {
  target += log_likelihood + log_jacobian;
  intercept ~ normal(intercept_mean, intercept_sd);
  // Effect coding: the last category of each term is minus the sum of the others.
  head(age_effect, A - 1) ~ normal(0, noise_sd / sqrt(age_penalty));
  head(period_effect, P - 1) ~ normal(0, noise_sd / sqrt(period_penalty));
  head(cohort_effect, C - 1) ~ normal(0, noise_sd / sqrt(cohort_penalty));
  [age_penalty, period_penalty, cohort_penalty]' ~ gamma(penalty_shape, penalty_rate);
  inv(residual_variance) ~ gamma(noise_shape, noise_rate);
  target += log(age_penalty * period_penalty * cohort_penalty) - log(residual_variance);  // sampled as logs
}
