"""From points to landmarks, eigenpairs, their extension and the frame. Internal."""
