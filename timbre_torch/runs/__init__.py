"""A run from start to end: its folder, trainer, checkpoints and processes."""
