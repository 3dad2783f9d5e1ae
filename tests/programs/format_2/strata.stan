// Strata fitted together: log rate = intercept + age + period + cohort, which they share,
// + the stratum's level and its smooth deviation in each of the three + covariates.
functions {
  #include functions/likelihood.stan
  #include functions/smoothing.stan
  #include functions/strata.stan
}
data {
  int<lower=1> N, A, P, C, S;  // cells of all strata, ages, periods, cohorts, strata
  array[N] int<lower=1> age, period, cohort, stratum;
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
  int<lower=0> F;
  matrix[N, F] X;  // the covariates, centred and scaled
  real<lower=0> coefficient_sd;
  vector<lower=0>[3] age_deviation_precision, period_deviation_precision, cohort_deviation_precision;
  vector<lower=0>[3] level_precision, drift_precision, age_slope_precision;
}
transformed data {
  array[N] int own_age = in_columns(age, stratum, A);
  array[N] int own_period = in_columns(period, stratum, P);
  array[N] int own_cohort = in_columns(cohort, stratum, C);
}
parameters {
  real intercept;
  vector[A] age_effect;
  vector[P] period_effect;
  vector[C] cohort_effect;
  vector[F] coefficient;
  real<lower=0> age_sd, period_sd, cohort_sd;
  vector<lower=0>[family == 2 || family == 4] noise_sd;  // only these families have one

  vector[S] level;
  matrix[A, S] age_deviation;
  matrix[P, S] period_deviation;
  matrix[C, S] cohort_deviation;
  real<lower=0> age_deviation_sd, period_deviation_sd, cohort_deviation_sd;
  real<lower=0> level_sd, drift_sd, age_slope_sd;  // between strata
}
transformed parameters {
  vector[N] log_rate = intercept + age_effect[age] + period_effect[period]
                       + at_cells(cohort_effect, cohort, cohort_onward)
                       + level[stratum] + to_vector(age_deviation)[own_age]
                       + to_vector(period_deviation)[own_period]
                       + at_cells(to_vector(cohort_deviation), own_cohort, cohort_onward);
  if (F > 0) log_rate += X * coefficient;
}
model {
  y ~ cells(family, exposure, log_rate[observed], noise_sd);

  intercept ~ normal(intercept_mean, intercept_sd);
  coefficient ~ normal(0, coefficient_sd);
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

  // Each stratum departs from all that in its curves, its level, its net drift and its age slope.
  age_deviation ~ smooth_columns(age_midpoint, age_deviation_sd);
  period_deviation ~ smooth_columns(period_midpoint, period_deviation_sd);
  cohort_deviation ~ smooth_columns(cohort_midpoint, cohort_deviation_sd);
  row_vector[S] period_slopes = slopes(period_deviation, period_midpoint);
  row_vector[S] cohort_slopes = slopes(cohort_deviation, cohort_midpoint);
  level ~ normal(0, level_sd);
  period_slopes + cohort_slopes ~ normal(0, drift_sd);
  slopes(age_deviation, age_midpoint) + period_slopes ~ normal(0, age_slope_sd);
  age_deviation_sd ~ scaled_beta2(age_deviation_precision);
  period_deviation_sd ~ scaled_beta2(period_deviation_precision);
  cohort_deviation_sd ~ scaled_beta2(cohort_deviation_precision);
  level_sd ~ scaled_beta2(level_precision);
  drift_sd ~ scaled_beta2(drift_precision);
  age_slope_sd ~ scaled_beta2(age_slope_precision);

  means(age_deviation) ~ normal(0, constraint_sd);
  means(period_deviation) ~ normal(0, constraint_sd);
  means(cohort_deviation) ~ normal(0, constraint_sd);
  (1 - drift_share) * period_slopes - drift_share * cohort_slopes ~ normal(0, constraint_sd);
}
