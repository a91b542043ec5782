"""Orbits to coefficients."""
