"""Forecasts, and tests of them against the past."""
