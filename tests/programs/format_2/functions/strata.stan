// Functions of a matrix that has a row for each node and a column for each stratum.

/** Where each cell's node and stratum stand in to_vector() of such a matrix with n rows. */
array[] int in_columns(data array[] int node, data array[] int stratum, data int n) {
  array[size(node)] int place;
  for (i in 1:size(node)) {
    place[i] = node[i] + n * (stratum[i] - 1);
  }
  return place;
}

/** Each column is an rw2, as in smooth_lpdf, and all have one sd. */
real smooth_columns_lpdf(matrix effects, data vector midpoint, real sigma) {
  int n = rows(effects), strata = cols(effects);
  vector[n - 1] gap = gaps(midpoint);
  matrix[n - 1, strata] rise = effects[2:n] - effects[1:(n - 1)];
  if (min(gap) == max(gap)) {
    return normal_lupdf(to_vector(rise[2:(n - 1)] - rise[1:(n - 2)]) | 0, sigma);
  }
  matrix[n - 1, strata] gradient = rise ./ rep_matrix(gap, strata);
  matrix[n - 2, strata] width = rep_matrix(sqrt((gap[2:(n - 1)] + gap[1:(n - 2)]) / 2), strata);
  return normal_lupdf(to_vector((gradient[2:(n - 1)] - gradient[1:(n - 2)]) ./ width) | 0, sigma);
}

/** The mean of each column. */
row_vector means(matrix effects) {
  return rep_row_vector(1.0 / rows(effects), rows(effects)) * effects;
}

/** The least-squares slope of each column, per unit of `midpoint`. */
row_vector slopes(matrix effects, data vector midpoint) {
  return ((midpoint - mean(midpoint)) / dot_self(midpoint - mean(midpoint)))' * effects;
}
