"""Files and frames to `Table`. Knows no model."""
