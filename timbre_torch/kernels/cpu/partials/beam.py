"""Kernels that choose a window's tracks among the candidates, one group at a time.

A path of the HMM is a set of tracks that share no peak. The search builds such sets a track at a
time, and keeps a beam of the best. While the beam holds them all it finds what Viterbi finds.

A set is held as the `owners` of a group's peaks: owners[places[peak]] is a peak's track, or -1.
"""

import math

import numpy as np

from timbre_torch.kernels.cpu.jit import Array, helper, kernel
from timbre_torch.kernels.cpu.partials import gating
from timbre_torch.kernels.cpu.partials.gating import Triples
from timbre_torch.kernels.cpu.partials.rules import Rules

__all__: list[str] = []

_MAX_SUBSETS = 256  # of tracks, in the sum that normalises a transition


@helper
def _alone(triples: Triples, peak: int, owners: Array, places: Array) -> float:
    """log θ of `peak` as a spurious one, by the straightest of its triples that no track owns."""
    for rank in range(triples.sizes[peak]):
        earliest, middle = triples.earliest[peak, rank], triples.middle[peak, rank]
        if owners[places[earliest]] < 0 and owners[places[middle]] < 0:
            return triples.spurious[peak, rank]
    return 0.0


@helper
def _spurious(triples: Triples, peaks: Array, owners: Array, places: Array) -> float:
    """The summed log θ of those `peaks` that no track owns."""
    total = 0.0
    for peak in peaks:
        total += _alone(triples, peak, owners, places) if owners[places[peak]] < 0 else 0
    return total


@helper
def _claim(path: Array, track: int, owners: Array, places: Array) -> None:
    for peak in path:
        owners[places[peak]] = track


@helper
def _fits(paths: Array, track: int, owners: Array, places: Array, rules: Rules) -> bool:
    """Whether the set of `owners` may take one more track."""
    for peak in paths[track]:
        if owners[places[peak]] >= 0:
            return False
    crossings_are_limited = rules.max_crossings < len(paths) ** 2
    if not crossings_are_limited:
        return True
    for step in range(paths.shape[1] - 1):
        crossings = 0
        for a in range(len(paths)):
            if a == track or owners[places[paths[a, 0]]] == a:
                for b in range(a):
                    if b == track or owners[places[paths[b, 0]]] == b:
                        crossings += gating.crosses(paths[a], paths[b], step)
        if crossings > rules.max_crossings:
            return False
    return True


@helper
def _influenced(triples: Triples, members: Array, marks: Array, places: Array, out: Array) -> int:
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


@kernel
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
            wants[n] |= _bit(triples, members[n], k, owners, places, bits)
    size, sums[0] = 1, 1.0
    for n, peak in enumerate(members):
        alone, old = _alone(triples, peak, owners, places), size
        for k in range(triples.sizes[peak]):
            bit = _bit(triples, peak, k, owners, places, bits)
            if bit:
                log_weight = triples.on_track[peak, k] - alone
                if owners[n] == owners[places[triples.middle[peak, k]]]:
                    total += log_weight
                for m in range(old):
                    if not masks[m] & bit and size < len(masks):
                        masks[size], sums[size] = masks[m] | bit, sums[m] * math.exp(log_weight)
                        size += 1
        same_frame = n + 1 < len(members) and members[n + 1] // width == peak // width
        size = _merge(masks, sums, size, wants[n + 1] if same_frame else 0)
        if size == 1:
            total, sums[0] = total - math.log(sums[0]), 1.0
    return total


@helper
def _merge(masks: Array, sums: Array, count: int, wanted: int) -> int:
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
def _bit(triples: Triples, peak: int, k: int, owners: Array, places: Array, bits: Array) -> int:
    """The bit of the track that triple `k` of `peak` would continue, or 0."""
    track = owners[places[triples.middle[peak, k]]]
    if track < 0 or owners[places[triples.earliest[peak, k]]] != track:
        return 0
    return bits[track]


@kernel
def _choose(
    triples: Triples, paths: Array, own: Array, members: Array, places: Array, rules: Rules
) -> Array:
    """The owners of a group's `members` in the best set of `paths`, whose log θ are `own`."""
    room = min(2 * rules.beam, 1 << min(len(paths), 40))
    owners = np.full((room + 1, len(members)), -1, np.int32)  # a row a set, and one for marks
    scores, sizes = np.zeros(room), np.zeros(room, np.int64)
    rows, count = np.arange(room), 1  # the beam is rows[:count], at first the empty set
    near = np.empty(len(members), np.int64)
    for track, path in enumerate(paths):
        _claim(path, track, owners[room], places)
        touched = near[: _influenced(triples, members, owners[room], places, near)]
        _claim(path, -1, owners[room], places)
        for index in range(count):
            old, new = rows[index], rows[count]
            if sizes[old] < rules.max_tracks and _fits(paths, track, owners[old], places, rules):
                for n in range(len(members)):
                    owners[new, n] = owners[old, n]
                _claim(path, track, owners[new], places)
                before = _spurious(triples, touched, owners[old], places)
                after = _spurious(triples, touched, owners[new], places)
                scores[new], sizes[new] = scores[old] + own[track] - before + after, sizes[old] + 1
                count += 1
        if count > rules.beam:
            _sort(rows[:count], scores)
            count = rules.beam
    _sort(rows[:count], scores)
    if not rules.normalise:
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
def _sort(rows: Array, scores: Array) -> None:
    """Best first, by insertion sort, since they are few and nearly in order."""
    for n in range(1, len(rows)):
        while n and scores[rows[n]] > scores[rows[n - 1]]:
            rows[n], rows[n - 1], n = rows[n - 1], rows[n], n - 1


@kernel
def _select(triples: Triples, paths: Array, scores: Array, odds: Array, rules: Rules) -> Array:
    """The numbers of the `paths` that are the window's tracks."""
    total = len(triples.sizes)
    groups, places = np.empty(total, np.int64), np.empty(total, np.int64)
    gating.group(triples, paths, rules.max_crossings < total**2, groups)
    if rules.max_tracks < len(paths) <= rules.beam:  # the limit ties all groups together
        groups.fill(0)
    members, member_edges = _bucket(groups, total)
    for n, peak in enumerate(members):
        places[peak] = n - member_edges[groups[peak]]
    numbers, edges = _bucket(groups[paths[:, 0]], total)
    chosen, count, owners = np.empty(len(paths), np.int64), 0, np.full(total, -1, np.int32)
    for root in range(total):
        if edges[root] == edges[root + 1]:
            continue
        own = numbers[edges[root] : edges[root + 1]]
        peaks = members[member_edges[root] : member_edges[root + 1]]
        if len(own) == 1:  # the usual case, which needs no search
            gain = scores[own[0]] - _spurious(triples, peaks, owners, places)
            _claim(paths[own[0]], 0, owners, places)
            gain += _spurious(triples, peaks, owners, places)
            _claim(paths[own[0]], -1, owners, places)
            chosen[count], count = own[0], count + (gain > 0)
            continue
        _sort(own, odds)
        best = _choose(triples, paths[own], scores[own], peaks, places, rules)
        for track, number in enumerate(own):
            if best[places[paths[number, 0]]] == track:
                chosen[count], count = number, count + 1
    if count > rules.max_tracks:
        _sort(chosen[:count], odds)
    return chosen[: min(count, rules.max_tracks)]


@kernel
def _bucket(keys: Array, count: int) -> tuple[Array, Array]:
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
def vote(hz: Array, amplitude: Array, criterion: Array, rules: Rules, votes: Array) -> None:
    """Track every window of `hz` and `amplitude` (time, width).

    votes[window, step, place] becomes the place in the next frame to which a peak leads.
    """
    frames, width = rules.num_frames, hz.shape[1]
    shape = frames * width, min(width**2, max(1, rules.beam // 2))
    sizes = np.zeros(frames * width, np.int64)
    earliest, middle = np.empty(shape, np.int64), np.empty(shape, np.int64)
    triples = Triples(sizes, earliest, middle, np.empty(shape), np.empty(shape), np.empty(shape))
    paths = np.empty((width * rules.beam, frames), np.int64)
    scores, odds = np.empty(len(paths)), np.empty(len(paths))
    path, tried = np.empty(frames, np.int64), np.empty(frames, np.int64)
    for stop in range(3, len(hz) + 1):
        gating.slide(triples, hz[stop - 3 : stop], amplitude[stop - 3 : stop], criterion, rules)
        if stop >= frames:
            count = gating.candidates(triples, rules.beam, paths, scores, odds, path, tried)
            for number in _select(triples, paths[:count], scores, odds, rules):
                for step in range(frames - 1):
                    here, there = paths[number, step], paths[number, step + 1]
                    votes[stop - frames, step, here - step * width] = there - (step + 1) * width
