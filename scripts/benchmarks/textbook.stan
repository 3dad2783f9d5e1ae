// The default model of stan/apc.stan as a textbook would write it: centred, and vectorised.
// The benchmark's baseline, and the tests' independent check of the sampling coordinates.
functions {
  vector second_differences(vector x) {
    int n = rows(x);
    return x[3:n] - 2 * x[2:(n - 1)] + x[1:(n - 2)];
  }
  vector slope_weights(int n, real width) {
    vector[n] years = width * (linspaced_vector(n, 1, n) - (n + 1) / 2.0);
    return years / dot_self(years);
  }
}
data {
  int N, A, P, C;
  array[N] int age, period, cohort, events;
  vector[N] log_exposure;
  real width;
}
transformed data {
  vector[A] age_weights = slope_weights(A, width);
  vector[P] period_weights = slope_weights(P, width);
  vector[C] cohort_weights = slope_weights(C, width);
}
parameters {
  real intercept;
  vector[A] age_effect;
  vector[P] period_effect;
  vector[C] cohort_effect;
  vector[3] log_precision;
}
model {
  vector[3] sigma = exp(-log_precision / 2);
  real age_slope = dot_product(age_weights, age_effect);
  real period_slope = dot_product(period_weights, period_effect);
  real cohort_slope = dot_product(cohort_weights, cohort_effect);
  intercept ~ normal(0, 10);
  log_precision ~ logistic(log(100), 1);
  second_differences(age_effect) ~ normal(0, sigma[1]);
  second_differences(period_effect) ~ normal(0, sigma[2]);
  second_differences(cohort_effect) ~ normal(0, sigma[3]);
  [period_slope + cohort_slope, age_slope + period_slope] ~ normal(0, 0.5);
  [mean(age_effect), mean(period_effect), mean(cohort_effect), (period_slope - cohort_slope) / 2]
    ~ normal(0, 0.001);
  events ~ poisson_log(log_exposure + intercept + age_effect[age] + period_effect[period]
                       + cohort_effect[cohort]);
}
