"""Kernels from numbered peaks to tracks that have a point in every frame of their lives.

`owners` (time, width) holds each peak's track, or -1. A track has at most one peak in a frame.
"""

import math

import numpy as np

from timbre_torch.kernels.cpu.jit import Array, helper, kernel

__all__: list[str] = []


@kernel
def lives(owners: Array, tracks: int) -> tuple[Array, Array, Array]:
    """Each track's first frame, its length in frames and its number of peaks."""
    births, lengths = np.zeros(tracks, np.int64), np.zeros(tracks, np.int64)
    sizes = np.zeros(tracks, np.int64)
    for time in range(len(owners)):
        for track in owners[time]:
            if track >= 0:
                if not sizes[track]:
                    births[track] = time
                lengths[track] = time - births[track] + 1
                sizes[track] += 1
    return births, lengths, sizes


@helper
def _interpolate(points: Array, first: int, last: int, hop_seconds: float) -> None:
    """Make up the points between two, with a phase that meets both."""
    hz, amplitude, phase = points[0], points[1], points[2]
    span, turn = last - first, 2 * math.pi * hop_seconds
    miss = phase[last] - phase[first] - turn * span * (hz[first] + hz[last]) / 2
    miss = (miss + math.pi) % (2 * math.pi) - math.pi
    for n in range(1, span):
        share = n / span
        hz[first + n] = (1 - share) * hz[first] + share * hz[last]
        amplitude[first + n] = (1 - share) * amplitude[first] + share * amplitude[last]
        angle = phase[first] + turn * n * (hz[first] + hz[first + n]) / 2 + share * miss
        phase[first + n] = (angle + math.pi) % (2 * math.pi) - math.pi


@kernel
def write_points(
    owners: Array,
    peaks: tuple[Array, Array, Array],
    starts: Array,
    births: Array,
    hop_seconds: float,
    points: Array,
) -> None:
    """Fill `points` (3, points) with frequencies, amplitudes and phases, as in `peaks`.

    A track's first point has its place in `starts`, which is -1 to leave the track out.
    """
    latest = starts.copy()
    for time in range(len(owners)):
        for place, track in enumerate(owners[time]):
            if track >= 0 and starts[track] >= 0:
                point = starts[track] + time - births[track]
                for row in range(3):
                    points[row, point] = peaks[row][time, place]
                if point > latest[track] + 1:
                    _interpolate(points, latest[track], point, hop_seconds)
                latest[track] = point
