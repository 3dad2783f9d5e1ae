"""Regression on survey respondents."""
