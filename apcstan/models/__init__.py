"""Data to Stan data to a fit: priors, fitting, diagnostics and storage."""
