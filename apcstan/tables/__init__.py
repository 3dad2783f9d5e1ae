"""The types of the data: `Table`, `Stack`, `Grid` and `Covariates`. Knows no file and no model."""
