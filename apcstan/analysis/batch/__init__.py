"""Many populations."""
