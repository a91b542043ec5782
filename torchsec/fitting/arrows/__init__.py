"""Fits to points and the arrows at them, in closed form."""
