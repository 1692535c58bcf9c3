"""Kernels from windows' votes to links, from links to tracks, and from tracks to their points.

Links are (time, width): the place in the next frame to which a peak leads, or -1.
`owners` (time, width) holds each peak's track, or -1. A track has at most one peak in a frame.
"""

import math

import numpy as np

from timbre_torch.kernels.cpu.jit import Array, helper, kernel

__all__: list[str] = []

_OPEN_SIDE_DB = 10.0  # the contrast on a side that has no peak within reach


@kernel
def merge_votes(votes: Array) -> Array:
    """The links on which the windows' `votes` (windows, steps, width) settle.

    A link is decided by the window that has it in the middle, with most to see on both sides. A
    track that this window lacks, as it is born or dies inside it, is taken from the nearest that
    has it.
    """
    windows, steps, width = votes.shape
    links, taken = np.full((windows + steps, width), -1, np.int16), np.zeros(width, np.bool_)
    for time in range(len(links) - 1):
        taken.fill(False)
        for rank in range(steps):
            # From the middle step outwards, to each side in turn.
            step = (steps - 1) // 2 + ((rank + 1) // 2 if rank % 2 else -(rank // 2))
            if not 0 <= time - step < windows:
                continue
            for place in range(width):
                onward = votes[time - step, step, place]
                if onward >= 0 and links[time, place] < 0 and not taken[onward]:
                    links[time, place], taken[onward] = onward, True
    return links


@kernel
def nearest_links(hz: Array, max_step: float, max_relative_step: float) -> Array:
    """McAulay and Quatieri's rule, by which the closest pair of free peaks is always linked."""
    width = hz.shape[1]
    links = np.full(hz.shape, -1, np.int16)
    distances, pairs = np.empty(width * width), np.empty(width * width, np.int64)
    for time in range(len(hz) - 1):
        count, taken = 0, np.zeros(width, np.bool_)
        for i in range(width):
            for j in range(width):
                distances[count], pairs[count] = abs(hz[time + 1, j] - hz[time, i]), i * width + j
                count += distances[count] <= max_step + max_relative_step * hz[time, i]
        for pair in pairs[np.argsort(distances[:count])]:
            if links[time, pair // width] < 0 and not taken[pair % width]:
                links[time, pair // width], taken[pair % width] = pair % width, True
    return links


@kernel
def backward_links(links: Array) -> Array:
    """The place in the frame before from which each peak is reached, or -1."""
    back = np.full(links.shape, -1, np.int16)
    for time in range(len(links) - 1):
        for place in range(links.shape[1]):
            if links[time, place] >= 0:
                back[time + 1, links[time, place]] = place
    return back


@kernel
def linked_tracks(links: Array, shortest: int) -> tuple[Array, Array]:
    """Tracks of at least `shortest` peaks, by birth: their flat indices, and each one's length."""
    back, width, most = backward_links(links), links.shape[1], 0
    for time in range(len(links)):
        for place in range(width):
            most += links[time, place] >= 0 or back[time, place] >= 0
    points, lengths = np.empty(most, np.int64), np.empty(most // 2, np.int64)
    count = tracks = 0
    for birth in range(len(links)):
        for first in range(width):
            if back[birth, first] < 0 <= links[birth, first]:
                time, at = birth, np.int64(first)
                while at >= 0:
                    points[count + time - birth] = time * width + at
                    time, at = time + 1, links[time, at]
                if time - birth >= shortest:
                    lengths[tracks], tracks, count = time - birth, tracks + 1, count + time - birth
    return points[:count], lengths[:tracks].copy()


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
