"""A kernel that measures how far tracks stand above the peaks beside them.

Noise fills the spectrum with peaks of like heights, so a track through it hardly stands out.
"""

import math

import numpy as np

from timbre_torch.kernels.cpu.jit import Array, helper, kernel

__all__: list[str] = []

_OPEN_SIDE_DB = 10.0  # the contrast on a side that has no peak within reach


@helper
def _side_db(hz: Array, amplitude: Array, place: int, other: int, reach_hz: float) -> float:
    """A peak's level over that of the one beside it in its frame."""
    if 0 <= other < len(hz) and abs(hz[other] - hz[place]) < reach_hz:
        return 20 * math.log10(amplitude[place] / amplitude[other])
    return _OPEN_SIDE_DB


@kernel
def contrasts_db(hz: Array, amplitude: Array, owners: Array, tracks: int, reach_hz: float) -> Array:
    """The mean contrast (tracks,) of the peaks that `owners` (time, width) gives to each track."""
    sums, sizes = np.zeros(tracks), np.zeros(tracks)
    for time in range(len(owners)):
        for place, track in enumerate(owners[time]):
            if track >= 0:
                below = _side_db(hz[time], amplitude[time], place, place - 1, reach_hz)
                above = _side_db(hz[time], amplitude[time], place, place + 1, reach_hz)
                sums[track] += max(below, above)  # another partial may run along one side
                sizes[track] += 1
    for track in range(tracks):
        sums[track] /= max(1.0, sizes[track])
    return sums
