"""What makes a source-filter model playable: the full band, noise, timing and vibrato."""
