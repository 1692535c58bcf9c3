"""Kernels that cut a window's peaks down to candidate tracks, in groups that cannot interact.

A window's peak has the number frame * width + its place in the frame.
"""

import math
from typing import NamedTuple

import numpy as np

from timbre_torch.kernels.cpu.jit import helper, lean_kernel
from timbre_torch.models.partials.criterion import Criterion, Rules

__all__: list[str] = []

Array = np.ndarray
EARLIEST, MIDDLE = range(2)
BEND, TRACK, SPURIOUS = range(3)


class Triples(NamedTuple):
    """For each peak of a window, the allowed pairs of earlier peaks, straightest first."""

    sizes: Array
    """(frames * width,)"""
    peaks: Array
    """(frames * width, fan, 2): `EARLIEST` and `MIDDLE`."""
    scores: Array
    """(frames * width, fan, 3): the `BEND`, and log θ as a `TRACK` and as `SPURIOUS`."""


@helper
def _reach(hz: Array, later: float, start: int, rules: Rules) -> int:
    """The first place from `start` whose peak is not too far below `later`."""
    while (
        start < len(hz) and hz[start] + rules.max_step + rules.max_relative_step * hz[start] < later
    ):
        start += 1
    return start


@helper
def _near(earlier: float, later: float, rules: Rules) -> bool:
    return abs(later - earlier) <= rules.max_step + rules.max_relative_step * earlier


@lean_kernel
def slide(triples: Triples, hz: Array, amplitude: Array, c: Criterion, rules: Rules) -> None:
    """Move the window on by a frame. `hz` and `amplitude` (3, width) end with the new one."""
    count, peaks, scores = triples
    width, fan = hz.shape[1], peaks.shape[1]
    for peak in range(2 * width, len(count) - width):
        count[peak] = count[peak + width]
        for n in range(count[peak]):
            for column in range(2):
                peaks[peak, n, column] = peaks[peak + width, n, column] - width
            for column in range(3):
                scores[peak, n, column] = scores[peak + width, n, column]
    last, low, lowest = len(count) - width, 0, 0
    for j in range(width):
        peak, count[last + j] = last + j, 0
        low = _reach(hz[1], hz[2, j], low, rules)
        lowest = _reach(hz[0], hz[1, min(low, width - 1)], lowest, rules)
        for r in range(low, width):
            if not _near(hz[1, r], hz[2, j], rules):
                break
            for t in range(_reach(hz[0], hz[1, r], lowest, rules), width):
                if not _near(hz[0, t], hz[1, r], rules):
                    break
                bend, n = abs(hz[2, j] - 2 * hz[1, r] + hz[0, t]), min(count[peak], fan - 1)
                if bend > rules.max_bend or (count[peak] == fan and bend >= scores[peak, n, BEND]):
                    continue
                while n and scores[peak, n - 1, BEND] > bend:
                    for column in range(3):
                        peaks[peak, n, column % 2] = peaks[peak, n - 1, column % 2]
                        scores[peak, n, column] = scores[peak, n - 1, column]
                    n -= 1
                count[peak] = min(count[peak] + 1, fan)
                kink = (amplitude[2, j] - 2 * amplitude[1, r] + amplitude[0, t]) / amplitude[2, j]
                theta = 1 - (1 - c.mu) * math.exp(-((bend / c.sigma_fn) ** 2))
                theta *= 1 - (1 - c.mu) * math.exp(-((kink / c.sigma_an) ** 2))
                peaks[peak, n, EARLIEST], peaks[peak, n, MIDDLE] = (
                    last - 2 * width + t,
                    last - width + r,
                )
                scores[peak, n, BEND], scores[peak, n, SPURIOUS] = bend, math.log(theta)
                scores[peak, n, TRACK] = -((bend / c.sigma_f) ** 2) - (kink / c.sigma_a) ** 2


@lean_kernel
def candidates(triples: Triples, most: int, paths: Array, merits: Array, scratch: Array) -> int:
    """Fill `paths` (room, frames) with chains of triples that span the window, `most` to a peak.

    `merits` (room, 2) are their summed log θ as a track, and that less their own as spurious
    peaks. `scratch` is (2, frames). Returns how many there are.
    """
    count, peaks, scores = triples
    path, tried, frames = scratch[0], scratch[1], paths.shape[1]
    found = 0
    for end in range(len(count) - len(count) // frames, len(count)):
        k, path[-1], tried[-1], limit = frames - 1, end, -1, min(found + most, len(paths))
        for _ in range(8 * most * frames):
            tried[k] += 1
            if tried[k] >= count[path[k]]:
                k += 1
            elif k == frames - 1 or peaks[path[k], tried[k], MIDDLE] == path[k - 1]:
                path[k - 2], path[k - 1] = (
                    peaks[path[k], tried[k], EARLIEST],
                    peaks[path[k], tried[k], MIDDLE],
                )
                if k > 2:
                    tried[k - 1], k = -1, k - 1
                elif found < limit:
                    own = spurious = 0.0
                    for n in range(frames):
                        paths[found, n] = path[n]
                        own += scores[path[n], tried[n], TRACK] if n > 1 else 0
                        spurious += scores[path[n], tried[n], SPURIOUS] if n > 1 else 0
                    merits[found, 0], merits[found, 1], found = own, own - spurious, found + 1
            if k == frames or found == limit:
                break
    return found


@helper
def _root(parents: Array, peak: int) -> int:
    while parents[peak] != peak:
        parents[peak] = parents[parents[peak]]
        peak = parents[peak]
    return peak


@helper
def crosses(path: Array, other: Array, step: int) -> bool:
    """Whether two tracks change order between frame `step` and the next."""
    return (path[step] < other[step]) != (path[step + 1] < other[step + 1])


@lean_kernel
def group(triples: Triples, paths: Array, count_crossings: bool, groups: Array) -> None:
    """Give the peaks that share triples, or whose `paths` cross, one number in `groups`."""
    for peak in range(len(groups)):
        groups[peak] = peak
    for peak in range(len(groups)):
        for n in range(triples.sizes[peak]):
            for column in range(2):
                groups[_root(groups, peak)] = _root(groups, triples.peaks[peak, n, column])
    for a in range(len(paths) if count_crossings else 0):
        for b in range(a):
            for step in range(paths.shape[1] - 1):
                if crosses(paths[a], paths[b], step):
                    groups[_root(groups, paths[a, 0])] = _root(groups, paths[b, 0])
    for peak in range(len(groups)):
        groups[peak] = _root(groups, peak)
