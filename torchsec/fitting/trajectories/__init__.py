"""Fits to recordings: a first guess, the estimator, and validation."""
