"""Files and frames to `Table`: labels, layouts, grids and checks. Knows no model."""
