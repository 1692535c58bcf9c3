"""Naming the instrument of a whole recording, with any classifier of notes."""
