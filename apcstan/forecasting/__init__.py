"""`Fit` to `Forecast`, and backtests. `forecast` is in methods.py."""
