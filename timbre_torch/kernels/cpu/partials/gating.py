"""Kernels that cut a window's peaks down to candidate tracks, in groups that cannot interact.

A window's peak has the number frame * width + its place in the frame.
"""

import math
from typing import NamedTuple

from timbre_torch.kernels.cpu.jit import Array, helper, subroutine
from timbre_torch.kernels.cpu.partials.limits import SearchLimits

__all__: list[str] = []


class Triples(NamedTuple):
    """For each peak of a window, the allowed pairs of earlier peaks, straightest first.

    `sizes` (frames * width,) counts each peak's triples. The rest are (frames * width, room).
    """

    sizes: Array
    earliest: Array
    middle: Array
    bend: Array
    """The size of the second difference of frequency."""
    on_track: Array
    """log θ of the peak if the three are one partial."""
    spurious: Array
    """log θ of the peak if all three are spurious."""


@helper
def _first_in_reach(hz: Array, later: float, start: int, limits: SearchLimits) -> int:
    """The first place from `start` whose peak is not too far below `later`."""
    while start < len(hz) and hz[start] + _max_step(hz[start], limits) < later:
        start += 1
    return start


@helper
def _max_step(hz: float, limits: SearchLimits) -> float:
    return limits.max_step + limits.max_relative_step * hz


@helper
def _copy(triples: Triples, source: tuple[int, int], target: tuple[int, int], shift: int) -> None:
    """Copy a triple between two (peak, rank), and lower the numbers of its peaks by `shift`."""
    triples.earliest[target] = triples.earliest[source] - shift
    triples.middle[target] = triples.middle[source] - shift
    triples.bend[target] = triples.bend[source]
    triples.on_track[target] = triples.on_track[source]
    triples.spurious[target] = triples.spurious[source]


@helper
def _insert(triples: Triples, peak: int, bend: float) -> int:
    """Make room for a triple with this `bend`. Returns its rank, or -1 if it is not kept."""
    size, room = triples.sizes[peak], triples.bend.shape[1]
    rank = min(size, room - 1)
    if size == room and bend >= triples.bend[peak, rank]:
        return -1
    while rank and triples.bend[peak, rank - 1] > bend:
        _copy(triples, (peak, rank - 1), (peak, rank), 0)
        rank -= 1
    triples.sizes[peak], triples.bend[peak, rank] = min(size + 1, room), bend
    return rank


@subroutine
def slide(
    triples: Triples, hz: Array, amplitude: Array, criterion: Array, limits: SearchLimits
) -> None:
    """Move the window on by a frame. `hz` and `amplitude` (3, width) end with the new one.

    As in the paper, t, r and j are places in the three frames, and `criterion` holds the five
    parameters of eq. 1.
    """
    mu, sigma_f, sigma_a, sigma_fn, sigma_an = criterion
    width = hz.shape[1]
    newest = len(triples.sizes) - width
    for peak in range(2 * width, newest):
        triples.sizes[peak] = triples.sizes[peak + width]
        for rank in range(triples.sizes[peak]):
            _copy(triples, (peak + width, rank), (peak, rank), width)
    first_r = first_t = 0
    for j in range(width):
        peak = newest + j
        triples.sizes[peak] = 0
        first_r = _first_in_reach(hz[1], hz[2, j], first_r, limits)
        first_t = _first_in_reach(hz[0], hz[1, min(first_r, width - 1)], first_t, limits)
        for r in range(first_r, width):
            # Written with `not`, so that the NaN after a frame's last peak ends the loop too.
            if not abs(hz[2, j] - hz[1, r]) <= _max_step(hz[1, r], limits):
                break
            for t in range(_first_in_reach(hz[0], hz[1, r], first_t, limits), width):
                if not abs(hz[1, r] - hz[0, t]) <= _max_step(hz[0, t], limits):
                    break
                bend = abs(hz[2, j] - 2 * hz[1, r] + hz[0, t])
                rank = _insert(triples, peak, bend) if bend <= limits.max_bend else -1
                if rank < 0:
                    continue
                kink = (amplitude[2, j] - 2 * amplitude[1, r] + amplitude[0, t]) / amplitude[2, j]
                theta = 1 - (1 - mu) * math.exp(-((bend / sigma_fn) ** 2))
                theta *= 1 - (1 - mu) * math.exp(-((kink / sigma_an) ** 2))
                triples.earliest[peak, rank] = newest - 2 * width + t
                triples.middle[peak, rank] = newest - width + r
                triples.on_track[peak, rank] = -((bend / sigma_f) ** 2) - (kink / sigma_a) ** 2
                triples.spurious[peak, rank] = math.log(theta)


@subroutine
def list_candidates(
    triples: Triples, most: int, paths: Array, scores: Array, odds: Array, path: Array, tried: Array
) -> int:
    """Fill `paths` (room, frames) with chains of triples that span the window, `most` to a peak.

    The search is depth first, back from the last frame. `scores` (room,) get each chain's summed
    log θ as a track, and `odds` that less its log θ as spurious peaks. `path` and `tried`
    (frames,) are scratch. Returns how many chains there are.
    """
    total, frames, found = len(triples.sizes), paths.shape[1], 0
    for end in range(total - total // frames, total):
        frame, limit = frames - 1, min(found + most, len(paths))
        path[frame], tried[frame] = end, -1
        for _ in range(8 * most * frames):  # a dense tangle must not take unbounded time
            tried[frame] += 1
            peak, rank = path[frame], tried[frame]
            if rank >= triples.sizes[peak]:
                frame += 1
            elif frame == frames - 1 or triples.middle[peak, rank] == path[frame - 1]:
                path[frame - 1] = triples.middle[peak, rank]
                path[frame - 2] = triples.earliest[peak, rank]
                if frame > 2:
                    frame -= 1
                    tried[frame] = -1
                elif found < limit:
                    on_track = spurious = 0.0
                    for n in range(frames):
                        paths[found, n] = path[n]
                        on_track += triples.on_track[path[n], tried[n]] if n > 1 else 0
                        spurious += triples.spurious[path[n], tried[n]] if n > 1 else 0
                    scores[found], odds[found] = on_track, on_track - spurious
                    found += 1
            if frame == frames or found == limit:
                break
    return found


@helper
def _find_root(parents: Array, peak: int) -> int:
    """The peak that stands for a group: "find" of union-find, with path halving."""
    while parents[peak] != peak:
        parents[peak] = parents[parents[peak]]
        peak = parents[peak]
    return peak


@helper
def crosses(path: Array, other: Array, step: int) -> bool:
    """Whether two tracks change order between frame `step` and the next."""
    return (path[step] < other[step]) != (path[step + 1] < other[step + 1])


@subroutine
def group_peaks(triples: Triples, paths: Array, count_crossings: bool, groups: Array) -> None:
    """Give the peaks that share triples, or whose `paths` cross, one number in `groups`."""
    for peak in range(len(groups)):
        groups[peak] = peak
    for peak in range(len(groups)):
        for rank in range(triples.sizes[peak]):
            groups[_find_root(groups, peak)] = _find_root(groups, triples.earliest[peak, rank])
            groups[_find_root(groups, peak)] = _find_root(groups, triples.middle[peak, rank])
    if count_crossings:
        for a in range(len(paths)):
            for b in range(a):
                for step in range(paths.shape[1] - 1):
                    if crosses(paths[a], paths[b], step):
                        groups[_find_root(groups, paths[a, 0])] = _find_root(groups, paths[b, 0])
    for peak in range(len(groups)):
        groups[peak] = _find_root(groups, peak)
