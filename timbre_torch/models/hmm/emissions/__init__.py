"""The built-in distributions of a frame given its state."""
