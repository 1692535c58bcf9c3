"""Kernels that choose a window's tracks among the candidates, one group at a time.

A path of the HMM is a set of tracks that share no peak. The search builds such sets a track at a
time, and keeps a beam of the best. While the beam holds them all it finds what Viterbi finds.

A set is held as the `owners` of a group's peaks: owners[places[peak]] is a peak's track, or -1.
"""

import math
from typing import Any

import numpy as np

from timbre_torch.kernels.cpu.jit import Array, allocating_subroutine, helper, kernel
from timbre_torch.kernels.cpu.partials import gating
from timbre_torch.kernels.cpu.partials.gating import Triples
from timbre_torch.kernels.cpu.partials.limits import SearchLimits

__all__: list[str] = []

_MAX_SUBSETS = 256  # of tracks, in the sum that normalises a transition


@helper
def _spurious_score(triples: Triples, peak: int, owners: Array, places: Array) -> float:
    """log θ of `peak` as a spurious one, by the straightest of its triples that no track owns."""
    for rank in range(triples.sizes[peak]):
        earliest, middle = triples.earliest[peak, rank], triples.middle[peak, rank]
        if owners[places[earliest]] < 0 and owners[places[middle]] < 0:
            return triples.spurious[peak, rank]
    return 0.0


@helper
def _sum_spurious(triples: Triples, peaks: Array, owners: Array, places: Array) -> float:
    """The summed log θ of those `peaks` that no track owns."""
    total = 0.0
    for peak in peaks:
        total += _spurious_score(triples, peak, owners, places) if owners[places[peak]] < 0 else 0
    return total


@helper
def _claim(path: Array, track: int, owners: Array, places: Array) -> None:
    for peak in path:
        owners[places[peak]] = track


@helper
def _fits(paths: Array, track: int, owners: Array, places: Array, limits: SearchLimits) -> bool:
    """Whether the set of `owners` may take one more track."""
    for peak in paths[track]:
        if owners[places[peak]] >= 0:
            return False
    crossings_are_limited = limits.max_crossings < len(paths) ** 2
    if not crossings_are_limited:
        return True
    for step in range(paths.shape[1] - 1):
        crossings = 0
        for a in range(len(paths)):
            if a == track or owners[places[paths[a, 0]]] == a:
                for b in range(a):
                    if b == track or owners[places[paths[b, 0]]] == b:
                        crossings += gating.crosses(paths[a], paths[b], step)
        if crossings > limits.max_crossings:
            return False
    return True


@helper
def _list_affected(
    triples: Triples, members: Array, marks: Array, places: Array, out: Array
) -> int:
    """List the peaks that are marked or have a marked peak in a triple. Returns how many."""
    count = 0
    for peak in members:
        touched = marks[places[peak]] >= 0
        for rank in range(triples.sizes[peak]):
            touched |= marks[places[triples.earliest[peak, rank]]] >= 0
            touched |= marks[places[triples.middle[peak, rank]]] >= 0
        out[count] = peak
        count += touched
    return count


@allocating_subroutine
def _log_alpha(
    triples: Triples, paths: Array, members: Array, owners: Array, places: Array, width: int
) -> float:
    """The summed log of a set's normalised transitions.

    The sum runs over every way for the tracks to go on or to end. It is built a peak at a time,
    for each subset of the tracks that are already taken and that a later peak could want.
    """
    total, wants = 0.0, np.zeros(len(members) + 1, np.int64)
    masks, sums = np.zeros(_MAX_SUBSETS, np.int64), np.zeros(_MAX_SUBSETS)
    bits = np.zeros(len(paths), np.int64)
    for n, peak in enumerate(members):
        if peak < width and owners[n] >= 0:
            bits[owners[n]] = 1 << (n % 63)
    for n in range(len(members) - 1, -1, -1):
        same_frame = n + 1 < len(members) and members[n + 1] // width == members[n] // width
        wants[n] = wants[n + 1] if same_frame else 0
        for k in range(triples.sizes[members[n]]):
            wants[n] |= _bit_of(triples, members[n], k, owners, places, bits)
    size, sums[0] = 1, 1.0
    for n, peak in enumerate(members):
        alone, old = _spurious_score(triples, peak, owners, places), size
        for k in range(triples.sizes[peak]):
            bit = _bit_of(triples, peak, k, owners, places, bits)
            if bit:
                log_weight = triples.on_track[peak, k] - alone
                if owners[n] == owners[places[triples.middle[peak, k]]]:
                    total += log_weight
                for m in range(old):
                    if not masks[m] & bit and size < len(masks):
                        masks[size], sums[size] = masks[m] | bit, sums[m] * math.exp(log_weight)
                        size += 1
        same_frame = n + 1 < len(members) and members[n + 1] // width == peak // width
        size = _merge_subsets(masks, sums, size, wants[n + 1] if same_frame else 0)
        if size == 1:
            total, sums[0] = total - math.log(sums[0]), 1.0
    return total


@helper
def _merge_subsets(masks: Array, sums: Array, count: int, wanted: int) -> int:
    """Add up the subsets that differ only outside `wanted`. Returns how many are left."""
    size = 0
    for m in range(count):
        mask, weight, at = masks[m] & wanted, sums[m], 0
        while at < size and masks[at] != mask:
            at += 1
        if at == size:
            masks[at], sums[at], size = mask, 0.0, size + 1
        sums[at] += weight
    return size


@helper
def _bit_of(triples: Triples, peak: int, k: int, owners: Array, places: Array, bits: Array) -> int:
    """The bit of the track that triple `k` of `peak` would continue, or 0."""
    track = owners[places[triples.middle[peak, k]]]
    if track < 0 or owners[places[triples.earliest[peak, k]]] != track:
        return 0
    return bits[track]


@allocating_subroutine
def _choose_set(
    triples: Triples, group: Any, limits: SearchLimits, normalise: bool | None
) -> Array:
    """The owners of a group's `members` in the best set of its `paths`, whose log θ are `own`."""
    paths, own, members, places = group
    room = min(2 * limits.beam, 1 << min(len(paths), 40))
    owners = np.full((room + 1, len(members)), -1, np.int32)  # a row a set, and one for marks
    scores, sizes = np.zeros(room), np.zeros(room, np.int64)
    rows, count = np.arange(room), 1  # the beam is rows[:count], at first the empty set
    affected = np.empty(len(members), np.int64)
    for track, path in enumerate(paths):
        _claim(path, track, owners[room], places)
        touched = affected[: _list_affected(triples, members, owners[room], places, affected)]
        _claim(path, -1, owners[room], places)
        for index in range(count):
            old, new = rows[index], rows[count]
            if sizes[old] < limits.max_tracks and _fits(paths, track, owners[old], places, limits):
                for n in range(len(members)):
                    owners[new, n] = owners[old, n]
                _claim(path, track, owners[new], places)
                before = _sum_spurious(triples, touched, owners[old], places)
                after = _sum_spurious(triples, touched, owners[new], places)
                scores[new], sizes[new] = scores[old] + own[track] - before + after, sizes[old] + 1
                count += 1
        if count > limits.beam:
            _sort_by_score(rows[:count], scores)
            count = limits.beam
    _sort_by_score(rows[:count], scores)
    if normalise is None:
        return owners[rows[0]]
    # Each number of tracks is stood for by its likeliest set, and the best of those wins.
    width, likelihoods = len(places) // paths.shape[1], np.full(room, np.nan)
    for row in rows[:count]:
        beaten = False
        for rival in rows[:count]:
            if rival != row and sizes[rival] == sizes[row] and not beaten:
                for k in (row, rival):
                    if np.isnan(likelihoods[k]):
                        value = _log_alpha(triples, paths, members, owners[k], places, width)
                        likelihoods[k] = value
                beaten = likelihoods[rival] > likelihoods[row]
        if not beaten:
            return owners[row]
    return owners[rows[0]]


@helper
def _sort_by_score(rows: Array, scores: Array) -> None:
    """Best first, by insertion sort, since they are few and nearly in order."""
    for n in range(1, len(rows)):
        while n and scores[rows[n]] > scores[rows[n - 1]]:
            rows[n], rows[n - 1], n = rows[n - 1], rows[n], n - 1


@allocating_subroutine
def _select_tracks(
    triples: Triples, candidates: Any, limits: SearchLimits, normalise: bool | None
) -> Array:
    """The numbers of the window's tracks among the paths from `gating.list_candidates`."""
    (paths, scores, odds), total = candidates, len(triples.sizes)
    groups, places = np.empty(total, np.int64), np.empty(total, np.int64)
    gating.group_peaks(triples, paths, limits.max_crossings < total**2, groups)
    if limits.max_tracks < len(paths) <= limits.beam:  # the limit ties all groups together
        groups.fill(0)
    members, member_edges = _counting_sort(groups, total)
    for n, peak in enumerate(members):
        places[peak] = n - member_edges[groups[peak]]
    numbers, edges = _counting_sort(groups[paths[:, 0]], total)
    chosen, count, owners = np.empty(len(paths), np.int64), 0, np.full(total, -1, np.int32)
    for root in range(total):
        if edges[root] == edges[root + 1]:
            continue
        own = numbers[edges[root] : edges[root + 1]]
        peaks = members[member_edges[root] : member_edges[root + 1]]
        if len(own) == 1:  # the usual case, which needs no search
            gain = scores[own[0]] - _sum_spurious(triples, peaks, owners, places)
            _claim(paths[own[0]], 0, owners, places)
            gain += _sum_spurious(triples, peaks, owners, places)
            _claim(paths[own[0]], -1, owners, places)
            chosen[count], count = own[0], count + (gain > 0)
            continue
        _sort_by_score(own, odds)
        best = _choose_set(triples, (paths[own], scores[own], peaks, places), limits, normalise)
        for track, number in enumerate(own):
            if best[places[paths[number, 0]]] == track:
                chosen[count], count = number, count + 1
    if count > limits.max_tracks:
        _sort_by_score(chosen[:count], odds)
    return chosen[: min(count, limits.max_tracks)]


@allocating_subroutine
def _counting_sort(keys: Array, count: int) -> tuple[Array, Array]:
    """A counting sort: the indices in order of their keys, and where each key's start."""
    edges, order = np.zeros(count + 2, np.int64), np.empty(len(keys), np.int64)
    for key in keys:
        edges[key + 2] += 1
    for key in range(2, count + 2):
        edges[key] += edges[key - 1]
    for index, key in enumerate(keys):
        order[edges[key + 1]] = index
        edges[key + 1] += 1
    return order, edges


@kernel
def vote(
    peaks: Array, criterion: Array, limits: SearchLimits, normalise: Any, votes: Array
) -> None:
    """Track every window of `peaks` (2, time, width), which holds frequencies and amplitudes.

    votes[window, step, place] becomes the place in the next frame to which a peak leads.
    `normalise` is True or None, for which Numba compiles none of the normalising.
    """
    frames, hz, amplitude, width = limits.num_frames, peaks[0], peaks[1], peaks.shape[2]
    shape = frames * width, min(width**2, max(1, limits.beam // 2))
    sizes = np.zeros(frames * width, np.int64)
    earliest, middle = np.empty(shape, np.int64), np.empty(shape, np.int64)
    triples = Triples(sizes, earliest, middle, np.empty(shape), np.empty(shape), np.empty(shape))
    paths = np.empty((width * limits.beam, frames), np.int64)
    scores, odds = np.empty(len(paths)), np.empty(len(paths))
    path, tried = np.empty(frames, np.int64), np.empty(frames, np.int64)
    for stop in range(3, len(hz) + 1):
        gating.slide(triples, hz[stop - 3 : stop], amplitude[stop - 3 : stop], criterion, limits)
        if stop >= frames:
            count = gating.list_candidates(triples, limits.beam, paths, scores, odds, path, tried)
            for number in _select_tracks(triples, (paths[:count], scores, odds), limits, normalise):
                for step in range(frames - 1):
                    here, there = paths[number, step], paths[number, step + 1]
                    votes[stop - frames, step, here - step * width] = there - (step + 1) * width
