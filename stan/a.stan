// Age model: log rate = intercept + a smooth age effect.
functions {
  #include functions/likelihood.stan
  #include functions/smoothing.stan
}
data {
  int<lower=1> N, A;  // cells, ages
  array[N] int<lower=1> age;
  vector[A] age_midpoint;
  int<lower=0, upper=N> M;  // cells that are not missing; 0 samples from the prior
  array[M] int<lower=1, upper=N> observed;
  vector[M] y, exposure;
  int<lower=1, upper=4> family;  // Poisson, negative binomial, binomial, normal
  int<lower=0, upper=2> age_order;  // iid, rw1 or rw2
  vector<lower=0>[3] age_precision, noise_precision;
  real intercept_mean, intercept_sd, slope_sd, constraint_sd;
}
transformed data {
  matrix[rows(tally(y)), 2] counts = tally(y);  // stands for y in a costly sum
  vector[A - 1] age_gap = gaps(age_midpoint);
}
parameters {
  real intercept;
  vector[A] age_effect;
  real<lower=0> age_sd;
  vector<lower=0>[family == 2 || family == 4] noise_sd;  // only these families have one
}
transformed parameters {
  vector[N] log_rate = intercept + age_effect[age];
}
model {
  y ~ tallied_cells(counts, family, exposure, log_rate[observed], noise_sd);

  intercept ~ normal(intercept_mean, intercept_sd);
  age_effect ~ spaced_smooth(age_order, age_gap, age_sd);
  age_sd ~ scaled_beta2(age_precision);
  for (sigma in noise_sd) sigma ~ scaled_beta2(noise_precision);

  mean(age_effect) ~ normal(0, constraint_sd);
  if (age_order == 2)  // rw2 leaves straight lines free
    slope(age_effect, age_midpoint) ~ normal(0, slope_sd);
}
