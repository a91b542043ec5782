"""From arrows or trajectories to coefficients, and the choice of settings. Internal."""
