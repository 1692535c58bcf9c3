"""Kernels that measure tracks of numbered peaks, and give them a point in every frame.

`owners` (time, width) holds each peak's track, or -1. A track has at most one peak in a frame.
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
    """The mean contrast (tracks,) of the peaks that `owners` (time, width) gives to each track.

    Noise fills the spectrum with peaks of like heights, so a track through it hardly stands out.
    """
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


@kernel
def track_spans(owners: Array, tracks: int) -> tuple[Array, Array, Array]:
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
