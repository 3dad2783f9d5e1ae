"""Fits to answers."""
