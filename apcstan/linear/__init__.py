"""Linear algebra in NumPy: designs, likelihoods and the Laplace approximation. Knows no engine."""
