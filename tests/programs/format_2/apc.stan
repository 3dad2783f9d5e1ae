// Age-period-cohort model: log rate = intercept + age + period + cohort, each effect smooth.
functions {
  #include functions/likelihood.stan
  #include functions/smoothing.stan
}
data {
  int<lower=1> N, A, P, C;  // cells, ages, periods, cohorts
  array[N] int<lower=1> age, period, cohort;
  vector[N] cohort_onward;  // 0, unless the cell lies on the way to the next cohort
  vector[A] age_midpoint;
  vector[P] period_midpoint;
  vector[C] cohort_midpoint;
  int<lower=0, upper=N> M;  // cells that are not missing; 0 samples from the prior
  array[M] int<lower=1, upper=N> observed;
  vector[M] y, exposure;
  int<lower=1, upper=4> family;  // Poisson, negative binomial, binomial, normal
  int<lower=0, upper=2> age_order, period_order, cohort_order;  // iid, rw1 or rw2
  vector<lower=0>[3] age_precision, period_precision, cohort_precision, noise_precision;
  real intercept_mean, intercept_sd, slope_sd, constraint_sd, drift_share;
}
parameters {
  real intercept;
  vector[A] age_effect;
  vector[P] period_effect;
  vector[C] cohort_effect;
  real<lower=0> age_sd, period_sd, cohort_sd;
  vector<lower=0>[family == 2 || family == 4] noise_sd;  // only these families have one
}
transformed parameters {
  vector[N] log_rate = intercept + age_effect[age] + period_effect[period]
                       + at_cells(cohort_effect, cohort, cohort_onward);
}
model {
  y ~ cells(family, exposure, log_rate[observed], noise_sd);

  intercept ~ normal(intercept_mean, intercept_sd);
  age_effect ~ smooth(age_order, age_midpoint, age_sd);
  period_effect ~ smooth(period_order, period_midpoint, period_sd);
  cohort_effect ~ smooth(cohort_order, cohort_midpoint, cohort_sd);
  age_sd ~ scaled_beta2(age_precision);
  period_sd ~ scaled_beta2(period_precision);
  cohort_sd ~ scaled_beta2(cohort_precision);
  for (sigma in noise_sd) sigma ~ scaled_beta2(noise_precision);

  [mean(age_effect), mean(period_effect), mean(cohort_effect)] ~ normal(0, constraint_sd);
  real age_slope = slope(age_effect, age_midpoint);
  real period_slope = slope(period_effect, period_midpoint);
  real cohort_slope = slope(cohort_effect, cohort_midpoint);
  if (max({age_order, period_order, cohort_order}) == 2)  // rw2 leaves straight lines free
    [period_slope + cohort_slope, age_slope + period_slope] ~ normal(0, slope_sd);
  if (min({age_order, period_order, cohort_order}) == 2)  // no data can split the drift
    (1 - drift_share) * period_slope - drift_share * cohort_slope ~ normal(0, constraint_sd);
}
