// Likelihoods, each up to a constant. Counts are real numbers, since published tables have
// fractional events, which Stan's own count distributions refuse.
#include functions/tally.stan

/** events ~ Poisson(exposure * exp(log_rate)). */
real poisson_rate_lpdf(data vector events, data vector exposure, vector log_rate) {
  return dot_product(events, log_rate) - dot_product(exposure, exp(log_rate));
}

/** events ~ Binomial(trials, inv_logit(log_odds)). */
real binomial_odds_lpdf(data vector events, data vector trials, vector log_odds) {
  return dot_product(events, log_odds) - dot_product(trials, log1p_exp(log_odds));
}

/**
 * The negative binomial shape, sd^-2, held below 1e10. Past that lgamma has too few digits left,
 * and its rounding errors can trap a chain.
 */
real negbin_shape(real overdispersion_sd) {
  return inv(square(overdispersion_sd) + 1e-10);
}

/** events ~ negative binomial: mean mu = exposure * exp(log_rate), variance mu + mu^2 / shape. */
real negbin_rate_lpdf(data vector events, data vector exposure, vector log_rate, real shape) {
  vector[rows(events)] excess = log1p(exposure .* exp(log_rate - log(shape)));
  return sum_log_rising(tally(events), shape) - sum(events) * log(shape)
         + dot_product(events, log_rate) - dot_product(events, excess) - shape * sum(excess);
}

/**
 * Likelihood of a table's observed cells.
 *
 * @param y events; for the normal family, log rates or the outcome
 * @param family 1 Poisson, 2 negative binomial, 3 binomial, 4 normal
 * @param exposure person-years or trials; the normal family ignores it
 * @param log_rate the linear predictor: log odds for the binomial family
 * @param noise_sd overdispersion sd (shape^-1/2) or residual sd; empty for other families
 */
real cells_lpdf(data vector y, data int family, data vector exposure, vector log_rate,
                vector noise_sd) {
  vector[rows(y)] eta = log_rate;  // stanli would pick the cells out again for each use
  if (rows(y) == 0) {
    return 0;
  } else if (family == 1) {
    return poisson_rate_lpdf(y | exposure, eta);
  } else if (family == 2) {
    return negbin_rate_lpdf(y | exposure, eta, negbin_shape(noise_sd[1]));
  } else if (family == 3) {
    return binomial_odds_lpdf(y | exposure, eta);
  } else {
    return normal_lpdf(y | eta, noise_sd[1]);
  }
}

/**
 * Likelihood of survey respondents, pooled in cells that share a predictor. It equals the weighted
 * sum over the respondents themselves.
 *
 * @param y each cell's weighted total; for the normal family, its weighted mean
 * @param weight each cell's total weight: its number of respondents, if they are unweighted
 * @param within the weighted sum of squares about the cells' means, for the normal family
 * @param count, frequency each distinct outcome and its total weight, for the negative binomial,
 *   whose shape the totals alone do not determine
 */
real respondents_lpdf(data vector y, data int family, data vector weight, data real within,
                      data vector count, data vector frequency, vector log_rate, real noise_sd) {
  if (family == 2) {
    real shape = negbin_shape(noise_sd);
    return dot_product(frequency, lgamma(count + shape) - lgamma(shape)) - sum(y) * log(shape)
           + dot_product(y, log_rate)
           - dot_product(y + weight * shape, log1p(exp(log_rate) / shape));
  } else if (family == 4) {
    return -(within + dot_product(weight, square(y - log_rate))) / (2 * square(noise_sd))
           - sum(weight) * log(noise_sd);
  } else if (family == 3) {
    return binomial_odds_lpdf(y | weight, log_rate);
  } else {
    return poisson_rate_lpdf(y | weight, log_rate);
  }
}
