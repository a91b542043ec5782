"""Arrows to coefficients."""
