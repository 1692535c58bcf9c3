"""Cutting a solo recording into notes: a network scores frames, and a segmental decoder cuts."""
