// Survey respondents: predictor = unpenalised coefficients + smooth effects of age, period and
// cohort, each perhaps times a covariate. Respondents who share a predictor are pooled in a cell.
functions {
  #include functions/likelihood.stan
  #include functions/smoothing.stan
}
data {
  int<lower=1> N;  // cells
  int<lower=1, upper=4> family;  // Poisson, negative binomial, binomial, normal
  vector[N] y, weight;  // these five are described at respondents_lpdf
  real<lower=0> within;
  int<lower=0> V;
  vector[V] count, frequency;

  int<lower=1> F;
  matrix[N, F] X;  // a column of ones, then the centred covariates and powers of age
  vector[F] coefficient_mean, coefficient_sd;

  int<lower=0> T, E;  // smooth terms, and their nodes laid end to end
  array[T] int first, nodes;  // where each term starts among them, and how many it has
  vector[E] midpoint;
  array[T, N] int node;
  array[T] vector[N] onward;  // 0, unless the cell lies on the way to the next node
  array[T] vector[N] times;  // 1 for a main effect, a covariate for an interaction
  array[T] int<lower=0, upper=2> order;  // iid, rw1 or rw2
  int<lower=0> H;  // estimated sds: the terms', then the family's own if it has one
  array[T] int<lower=0, upper=H> scale;  // each term's; 0 where its sd is fixed_sd
  vector[T] fixed_sd, constraint_sd;
  array[H] vector<lower=0>[3] precision;
  int<lower=0> S;
  matrix[S, E] slope_priors;  // for rw2: those of apc.stan, each over its sd
}
transformed data {
  vector[E] gap = zeros_vector(E);  // after each node but a term's last
  for (t in 1:T)
    gap[first[t]:(first[t] + nodes[t] - 2)] = gaps(segment(midpoint, first[t], nodes[t]));
}
parameters {
  vector[F] coefficient;
  vector[E] effect;
  vector<lower=0>[H] sds;
}
transformed parameters {
  vector[N] log_rate = X * coefficient;  // log odds, a log mean or a mean
  for (t in 1:T) log_rate += times[t] .* at_cells(effect, node[t], onward[t]);
}
model {
  y ~ respondents(family, weight, within, count, frequency, log_rate,
                  family == 2 || family == 4 ? sds[H] : 0);

  coefficient ~ normal(coefficient_mean, coefficient_sd);
  for (t in 1:T) {
    vector[nodes[t]] own = segment(effect, first[t], nodes[t]);
    own ~ spaced_smooth(order[t], segment(gap, first[t], nodes[t] - 1),
                        scale[t] > 0 ? sds[scale[t]] : fixed_sd[t]);
    mean(own) ~ normal(0, constraint_sd[t]);
  }
  for (h in 1:H) sds[h] ~ scaled_beta2(precision[h]);
  if (S > 0) slope_priors * effect ~ std_normal();
}
