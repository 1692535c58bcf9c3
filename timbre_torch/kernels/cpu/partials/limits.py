"""The limits of a search for tracks. Importing this does not load Numba."""

from typing import NamedTuple

__all__: list[str] = []


class SearchLimits(NamedTuple):
    """Limits on a window's tracks. Steps are between frames, and in Hz."""

    num_frames: int
    max_tracks: int
    max_crossings: int
    """In one step."""
    max_step: float
    max_relative_step: float
    """Added to `max_step`, times the earlier peak's frequency."""
    max_bend: float
    """Of the second difference of frequency."""
    normalise: bool
    beam: int
    """0 for the exhaustive search."""
