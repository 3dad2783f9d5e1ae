// An exact change of variables, from parameters that are close to standard normal to a model's
// coefficients. It alters the geometry that the sampler sees, and not the posterior. The data
// arguments describe a normal approximation (coordinates.py, docs/sampling.md).
// The chains start at its mode, so they may never see a second peak that lies far from it.

/**
 * The log Jacobian, followed by how far each log scale is from its mode. With a positive `bend`,
 * u reaches further down than up.
 */
vector lifted_scales_of(vector u, data vector slope, data vector bend) {
  vector[rows(u)] hypotenuse = sqrt(4 + square(u));
  return append_row(sum(log(slope - bend .* u ./ hypotenuse)),
                    slope .* u - bend .* (hypotenuse - 2));
}

/**
 * Relative change in the precision that each scale supplies, when its log moves by d.
 *
 * @param power 2 for a standard deviation, 1 for a variance, -1 for a precision
 * @param reach the share of a variance that the scale controls: 1, except for overdispersion,
 *   which adds to Poisson noise
 */
vector lifted_change(vector d, data vector power, data vector reach) {
  return inv(1 - reach + reach .* exp(power .* d)) - 1;
}

/**
 * The move from the mode of R coefficients, given the move of all others.
 *
 * Where only the priors identify a direction, a few coefficients depend on each other too strongly
 * to be rescaled one by one, so their joint normal approximation is formed afresh.
 *
 * @param move of the others; for the R themselves, any further force on them
 * @param block positions of the R coefficients
 * @param coupling R x K: their rows of the precision that no smoothing scale controls
 * @param terms (2R + 1) x H: their prior precisions; the pull on them; 1 under a noise scale
 * @return R moves, then the log Jacobian
 */
vector lifted_block(vector z, vector move, vector change, data array[] int block,
                    data matrix coupling, data matrix terms) {
  int R = size(block);
  real weight = 1 + terms[2 * R + 1] * change;
  matrix[R, R] factor = cholesky_decompose(weight * coupling[ : , block]
                                           + diag_matrix(terms[1:R] * (1 + change)));
  vector[R] force = terms[(R + 1):(2 * R)] * change + move[block]
                    - weight * (coupling * move - coupling[ : , block] * move[block]);
  vector[R] whitened = mdivide_left_tri_low(factor, force) + z[block];
  return append_row(mdivide_right_tri_low(whitened', factor)', -sum(log(diagonal(factor))));
}

/**
 * The coefficients, followed by the log Jacobian of the change, up to a constant.
 *
 * @param z a standardised distance along each of K axes
 * @param d each of the H log scales, minus its value at the mode
 * @param mode the coefficients at the mode
 * @param axes K columns: the directions in which they move
 * @param share K x H: the share of each axis's precision that each scale supplies
 * @param pull K x H: how a change in that precision pulls along the axis
 * @param root a square root of the axes' covariance, beside the rest of their dependence on d;
 *   empty where the axes are independent
 * @param block, coupling, block_terms see `lifted_block`; usually empty
 */
vector lifted_coefficients(vector z, vector d, data vector power, data vector reach,
                           data vector mode, data matrix axes, data matrix share, data matrix pull,
                           data matrix root, data array[] int block, data matrix coupling,
                           data matrix block_terms) {
  int K = rows(z), R = size(block);
  vector[rows(d)] change = lifted_change(d, power, reach);
  vector[K] spread = inv(sqrt(1 + share * change));  // each sd, relative to that at the mode
  vector[K] along = rows(root) > 0 ? root * append_row(z, d) : z;
  vector[K] move = spread .* (along + spread .* (pull * change));
  real log_jacobian = sum(log(spread));
  if (R > 0) {
    vector[R + 1] joint = lifted_block(z, move, change, block, coupling, block_terms);
    move[block] = joint[1:R];
    log_jacobian += joint[R + 1];
  }
  return append_row(mode + axes * move, log_jacobian);
}

/**
 * The z of the shared coefficients, stretched for the scales that act on groups, followed by the
 * log Jacobian. Such a scale blurs what the groups say of the shared coefficients, so it adds to a
 * variance, where a prior adds to a precision.
 *
 * @param count how many of the orthonormal `axes` each scale acts along
 * @param share, pull those of its own scale, along each axis
 * @param prior_share, prior_pull those of the shared priors, which `lifted_coefficients` applies
 * @param slack how far a prior that tightens can be met off the axis, which limits its hold there
 */
vector lifted_blur(vector z, vector change, data array[] int count, data matrix axes,
                   data vector share, data vector pull, data matrix prior_share,
                   data matrix prior_pull, data matrix slack) {
  vector[rows(share)] rest = 1 - prior_share * rep_vector(1, rows(change));
  matrix[rows(share), rows(change)] held = rep_matrix(change', rows(share));
  held = held ./ (1 + slack .* rep_matrix(fmax(change, 0)', rows(share)));
  vector[rows(share)] priors = 1 + rows_dot_product(prior_share, held);
  vector[rows(share)] forces = rows_dot_product(prior_pull, held);
  vector[rows(z)] stretched = z;
  real log_jacobian = 0;
  for (k in 1:size(count)) {
    int n = count[k], first = sum(head(count, k)) - n + 1;
    if (n > 0) {
      real growth = inv(1 + change[k]) - 1;
      vector[n] own = segment(share, first, n), prior = segment(priors, first, n);
      vector[n] loss = growth ./ (1 + own ./ segment(rest, first, n) * growth);
      vector[n] variance = prior ./ (prior - own .* loss);
      vector[n] shift = (variance - 1) .* segment(forces, first, n)
                        - variance .* loss .* segment(pull, first, n);
      vector[n] along = block(axes, 1, first, rows(z), n)' * stretched;
      stretched += block(axes, 1, first, rows(z), n)
                   * ((sqrt(variance) - 1) .* along + shift ./ sqrt(prior));
      log_jacobian += sum(log(variance)) / 2;
    }
  }
  return append_row(stretched, log_jacobian);
}

/**
 * Each group's coefficients given the shared ones, followed by the log Jacobian. The arguments
 * are those of `lifted_coefficients`, with the rows of all groups one after another.
 *
 * @param moved the shared coefficients less their mode
 * @param correlated whether a group needs its `root`
 * @param tilt the rest of the dependence on d; empty where there is none
 * @param follow how each axis follows the shared coefficients
 * @param grip the share of that which each scale supplies; empty where none does
 * @param uneven the scale whose reach differs between the axes, or 0
 * @param reach each axis's reach under that scale, relative to the common one
 * @param tied how many of a group's `members` form a block; `follow` gives the force on those
 */
vector lifted_groups(vector z, vector d, vector change, vector moved, data vector mode,
                     data array[] matrix axes, data array[] matrix root,
                     data array[] int correlated, data matrix share, data matrix pull,
                     data matrix tilt, data matrix grip, data matrix follow,
                     data int uneven, data vector reach,
                     data array[] int tied, data array[,] int members,
                     data array[] matrix coupling, data array[] matrix block_terms) {
  int n = rows(z) %/% size(axes);
  vector[rows(z)] along, own;
  for (g in 1:size(axes)) {
    vector[n] part = segment(z, (g - 1) * n + 1, n);
    along[((g - 1) * n + 1):(g * n)] = correlated[g] ? root[g] * part : part;
  }
  if (rows(tilt) > 0) along += tilt * d;
  vector[rows(z)] precision = 1 + share * change, pulled = pull * change;
  vector[rows(z)] force = follow * moved;
  if (uneven > 0) {
    real common = change[uneven];
    vector[rows(z)] more = common ./ (1 + common * (1 - reach)) - common;
    precision += col(share, uneven) .* more;
    pulled += col(pull, uneven) .* more;
    if (rows(grip) > 0) force = force .* (1 + grip * change + col(grip, uneven) .* more);
  } else if (rows(grip) > 0) {
    force = force .* (1 + grip * change);
  }
  vector[rows(z)] spread = inv(sqrt(precision));
  vector[rows(z)] move = spread .* (along + spread .* (force + pulled));
  real log_jacobian = sum(log(spread));
  for (g in 1:size(axes)) {
    vector[n] part = segment(move, (g - 1) * n + 1, n);
    int R = tied[g];
    if (R > 0) {
      vector[R + 1] joint = lifted_block(segment(z, (g - 1) * n + 1, n), part, change,
                                         members[g, 1:R], coupling[g, 1:R],
                                         block_terms[g, 1:(2 * R + 1)]);
      part[members[g, 1:R]] = joint[1:R];
      log_jacobian += joint[R + 1];
    }
    own[((g - 1) * n + 1):(g * n)] = axes[g] * part;
  }
  return append_row(mode + own, log_jacobian);
}
