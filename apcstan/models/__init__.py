"""`Table` to Stan data to `Posterior` to `Fit`. `fit` is in fitting.py."""
