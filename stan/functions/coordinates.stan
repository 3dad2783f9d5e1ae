/**
 * Turn near-standard-normal parameters into the model's coefficients.
 *
 * This is an exact change of variables, so it alters the geometry that the sampler sees and
 * not the posterior. The data arguments describe a normal approximation to the posterior
 * (apcstan/linear/coordinates.py). A poor approximation costs speed, never correctness.
 *
 * @param z K standardised coefficients
 * @param shrinkage result of `shrinkage`
 * @param d each log scale minus its value at the mode
 * @param change result of `precision_change`
 * @param mode coefficients at the mode
 * @param pull K x H: how a change in each precision pulls on each coefficient
 * @param tilt K x H: the remaining linear dependence of the mode on d
 * @param root K x K: a square root of the covariance at the mode
 * @return K coefficients; the log Jacobian is sum(log(shrinkage)) / 2 plus a constant
 */
vector coefficients(vector z, vector shrinkage, vector d, vector change, data vector mode,
                    data matrix pull, data matrix tilt, data matrix root) {
  return mode + shrinkage .* (pull * change) + sqrt(shrinkage) .* (tilt * d + root * z);
}

/**
 * Relative change in the precision that each scale supplies, when its log moves by d.
 *
 * @param d each log scale minus its value at the mode
 * @param reach the share of a variance that the scale controls: 1, except for overdispersion,
 *   which adds to Poisson noise
 */
vector precision_change(vector d, data vector reach) {
  return inv(1 - reach + reach .* exp(2 * d)) - 1;
}

/**
 * Each coefficient's variance relative to its variance at the mode.
 *
 * @param change result of `precision_change`
 * @param share K x H: the share of each coefficient's precision that each scale supplies
 */
vector shrinkage(vector change, data matrix share) {
  return inv(1 + share * change);
}
