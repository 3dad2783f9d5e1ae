// An exact change of variables, from parameters that are close to standard normal to a model's
// coefficients. It alters the geometry that the sampler sees, and not the posterior. The data
// arguments describe a normal approximation (docs/sampling.md).

/**
 * Relative change in the precision that each scale supplies, when its log moves by d.
 *
 * @param reach the share of a variance that the scale controls: 1, except for overdispersion,
 *   which adds to Poisson noise
 */
vector precision_change(vector d, data vector reach) {
  return inv(1 - reach + reach .* exp(2 * d)) - 1;
}

/**
 * The move from the mode of R coefficients, given the move of all others.
 *
 * Where only the prior identifies the trend, the terms' slopes depend on each other too strongly
 * to be rescaled one by one, so their joint normal approximation is formed afresh.
 *
 * @param block positions of the R coefficients
 * @param coupling R x K: their rows of the precision that no smoothing scale controls
 * @param terms (2R + 1) x H: their prior precisions; the pull on them; 1 under a noise scale
 * @return R moves, then the log Jacobian
 */
vector block_move(vector z, vector move, vector change, data array[] int block,
                  data matrix coupling, data matrix terms) {
  int R = size(block);
  real weight = 1 + terms[2 * R + 1] * change;
  matrix[R, R] factor = cholesky_decompose(weight * coupling[ : , block]
                                           + diag_matrix(terms[1:R] * (1 + change)));
  vector[R] force = terms[(R + 1):(2 * R)] * change - weight * (coupling * move);
  vector[R] whitened = mdivide_left_tri_low(factor, force) + z[block];
  return append_row(mdivide_right_tri_low(whitened', factor)', -sum(log(diagonal(factor))));
}

/**
 * The intercept and the effects, followed by the log Jacobian of the change, up to a constant.
 *
 * @param z a standardised distance along each of K axes
 * @param d each of the H log scales, minus its value at the mode
 * @param mode the intercept and the effects at the mode
 * @param axes K columns: the directions in which they move
 * @param share K x H: the share of each axis's precision that each scale supplies
 * @param pull K x H: how a change in that precision pulls along the axis
 * @param root a square root of the axes' covariance, beside the rest of their dependence on d;
 *   empty where the axes are independent
 * @param block, coupling, block_terms see `block_move`; usually empty
 */
vector coefficients(vector z, vector d, data vector reach, data vector mode, data matrix axes,
                    data matrix share, data matrix pull, data matrix root, data array[] int block,
                    data matrix coupling, data matrix block_terms) {
  int K = rows(z), R = size(block);
  vector[rows(d)] change = precision_change(d, reach);
  vector[K] spread = inv_sqrt(1 + share * change);  // each sd, relative to that at the mode
  vector[K] along = rows(root) > 0 ? root * append_row(z, d) : z;
  vector[K] move = spread .* (along + spread .* (pull * change));
  real log_jacobian = sum(log(spread));
  if (R > 0) {
    vector[R + 1] joint = block_move(z, move, change, block, coupling, block_terms);
    move[block] = joint[1:R];
    log_jacobian += joint[R + 1];
  }
  return append_row(mode + axes * move, log_jacobian);
}
