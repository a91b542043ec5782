"""The parts of `compare`: its plan, models, training, statistics and files."""
