"""Pitch through time: a small network scores each pitch, and an HMM decodes the scores."""
