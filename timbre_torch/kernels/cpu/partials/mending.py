"""Kernels that grow tracks again from seeds, along the frequencies that their guides predict.

A growing track follows the given links while they agree with the prediction. Where they stray or
end, it takes the piece of track that fits best, which may begin a few frames on. `step` is 1 for
growth forwards in time, and -1 for backwards.
"""

import math
from typing import NamedTuple

from timbre_torch.kernels.cpu.jit import Array, helper, lean_kernel, subroutine
from timbre_torch.kernels.cpu.partials.guides import Guides, add_guide, predict, update_ratios

__all__: list[str] = []

FREE = -1
_FORWARDS, _BACKWARDS = 1, -1

_SEED_SECONDS = 0.023  # to each side of a seed, which give the first ratios
_LOOKAHEAD_SECONDS = 0.029  # of a piece, by which it is judged
_RECALL_SECONDS = 0.35  # of the forward growth, which the backward growth learns from
_GUIDE_SECONDS = 0.23  # the shortest guide
_LEVEL_SECONDS = 0.026  # the memory of a track's amplitude

# The prediction's deviation is at least a bin and this share of the frequency.
_LEAST_SHARE = 0.001
_MAX_ERROR_BINS = 3.0  # guides that fit worse than this are not followed
# In deviations from the prediction: a link needs no search; a piece is tried; a gap takes a peak.
_AGREES, _REACH, _GAP_REACH = 0.5, 2.0, 1.25
_MAX_GAP_RISE = 2.8  # of such a peak's amplitude over the track's

# A piece costs its mean squared miss in deviations, and these.
_MISSING_COST = 4.0  # in place of the miss, in frames that the piece does not reach
_LEVEL_COST = 1.3  # times the squared log of its amplitude over the track's
_LINKED_COST = -2.5  # if the given link leads to it
_MAX_COST = 3.0
_MAX_GAP_SECONDS = 0.058  # a gap's cost grows in proportion, and is `_MAX_COST` at this


class PeakGrid(NamedTuple):
    """Peaks, their given links and their new tracks, each (time, width); and scratch."""

    hz: Array
    amplitude: Array
    onward: Array
    back: Array
    owners: Array
    places: Array
    """(time,): the growing track's peak in each frame, or -1 in a gap."""
    expected_hz: Array
    """(time,): its predicted frequency."""
    deviation_hz: Array
    """(time,): of that prediction."""
    hop_seconds: float
    bin_hz: float


@helper
def _frames(grid: PeakGrid, seconds: float) -> int:
    return max(1, int(seconds / grid.hop_seconds + 0.5))


@helper
def _next_peak(grid: PeakGrid, time: int, place: int, step: int) -> int:
    """The place to which a peak's given link leads, or -1 if there is none or it is taken."""
    following = grid.onward[time, place] if step > 0 else grid.back[time, place]
    return following if following >= 0 and grid.owners[time + step, following] == FREE else -1


@helper
def _predict_frame(grid: PeakGrid, guides: Guides, learner: int, time: int) -> float:
    """Note the prediction for a frame. Returns the variance of the guides' fit."""
    hz, variance = predict(guides, learner, time)
    least = grid.bin_hz + _LEAST_SHARE * hz
    grid.expected_hz[time], grid.deviation_hz[time] = hz, math.sqrt(least**2 + variance)
    return variance


@helper
def _distance(grid: PeakGrid, time: int, place: int) -> float:
    """How far a peak lies from the prediction, in deviations."""
    return abs(grid.hz[time, place] - grid.expected_hz[time]) / grid.deviation_hz[time]


@helper
def _piece_cost(grid: PeakGrid, time: int, place: int, step: int, level: float) -> float:
    """Of going on along the piece of track that starts at a peak."""
    look, count, misses, amplitudes = _frames(grid, _LOOKAHEAD_SECONDS), 0, 0.0, 0.0
    while count < look and place >= 0:
        misses += _distance(grid, time, place) ** 2
        amplitudes += grid.amplitude[time, place]
        time, place, count = time + step, _next_peak(grid, time, place, step), count + 1
    in_frequency = (misses + (look - count) * _MISSING_COST) / look
    return in_frequency + _LEVEL_COST * math.log(amplitudes / count / level) ** 2


@subroutine
def _best_piece(
    grid: PeakGrid, guides: Guides, learner: int, time: int, linked: int, step: int, level: float
) -> tuple[int, int]:
    """The frame and place of the cheapest way on from frame `time`, or else of the given link."""
    room = len(grid.hz) - 1 - time if step > 0 else time
    look, predicted = _frames(grid, _LOOKAHEAD_SECONDS), 1
    least, best_time, best_place = _MAX_COST, time + step, linked
    for hops in range(1, room + 1):
        gap_cost = _MAX_COST * (hops - 1) * grid.hop_seconds / _MAX_GAP_SECONDS
        if gap_cost >= least:
            break
        while predicted < min(hops + look - 1, room):
            predicted += 1
            _predict_frame(grid, guides, learner, time + step * predicted)
        there = time + step * hops
        if hops == 1 and linked >= 0:
            least = min(least, _piece_cost(grid, there, linked, step, level) + _LINKED_COST)
            if least <= 0:  # which no other piece can beat
                break
        expected, reach = grid.expected_hz[there], _REACH * grid.deviation_hz[there]
        for place in range(grid.hz.shape[1]):
            if abs(grid.hz[there, place] - expected) < reach and _is_leftover(grid, there, place):
                cost = _piece_cost(grid, there, place, step, level) + gap_cost
                if cost < least:
                    least, best_time, best_place = cost, there, place
    return best_time, best_place


@helper
def _is_leftover(grid: PeakGrid, time: int, place: int) -> bool:
    """Whether a peak has a given link, and no new track."""
    has_link = grid.onward[time, place] >= 0 or grid.back[time, place] >= 0
    return has_link and grid.owners[time, place] == FREE


@helper
def _gap_peak(grid: PeakGrid, time: int, level: float) -> int:
    """The place of the free peak that is nearest the prediction, if it fits the track; or -1."""
    best, least = -1, _GAP_REACH * grid.deviation_hz[time]
    for place in range(grid.hz.shape[1]):
        distance = abs(grid.hz[time, place] - grid.expected_hz[time])
        free = distance < least and grid.owners[time, place] == FREE
        if free and grid.amplitude[time, place] < _MAX_GAP_RISE * level:
            best, least = place, distance
    return best


@helper
def _take(grid: PeakGrid, time: int, place: int, track: int) -> None:
    grid.places[time] = place
    if place >= 0:
        grid.owners[time, place] = track


@helper
def _learn_peak(
    grid: PeakGrid, guides: Guides, learner: int, time: int, place: int, level: float
) -> None:
    """A peak counts for less as it falls under the track's `level`, since others then bend it."""
    weight = grid.hop_seconds * min(1.0, grid.amplitude[time, place] / level)
    update_ratios(guides, learner, time, grid.hz[time, place], weight)


@subroutine
def _grow(grid: PeakGrid, guides: Guides, learner: int, time: int, step: int, level: float) -> int:
    """Grow a track from its peak in frame `time`. Returns the frame in which it ends."""
    place = grid.places[time]
    track = grid.owners[time, place]
    smoothing = 1 - math.exp(-grid.hop_seconds / _LEVEL_SECONDS)
    while 0 <= time + step < len(grid.hz):
        there, place = time + step, _next_peak(grid, time, place, step)
        guided = _predict_frame(grid, guides, learner, there) < (_MAX_ERROR_BINS * grid.bin_hz) ** 2
        if guided and (place < 0 or _distance(grid, there, place) > _AGREES):
            there, place = _best_piece(grid, guides, learner, time, place, step, level)
        if place < 0:
            break
        for between in range(time + step, there, step):
            _take(grid, between, _gap_peak(grid, between, level), track)
        time = there
        _take(grid, time, place, track)
        _learn_peak(grid, guides, learner, time, place, level)
        level += smoothing * (grid.amplitude[time, place] - level)
    return time


@subroutine
def _learn_around(grid: PeakGrid, guides: Guides, learner: int, time: int, seed: int) -> float:
    """Learn from the free peaks that are linked to a seed. Returns their mean amplitude."""
    reach, first, place = _frames(grid, _SEED_SECONDS), time, seed
    while first > time - reach and _next_peak(grid, first, place, _BACKWARDS) >= 0:
        first, place = first - 1, _next_peak(grid, first, place, _BACKWARDS)
    count, amplitudes = 0, 0.0
    while place >= 0 and first + count <= time + reach:
        _learn_peak(grid, guides, learner, first + count, place, grid.amplitude[time, seed])
        amplitudes += grid.amplitude[first + count, place]
        place, count = _next_peak(grid, first + count, place, _FORWARDS), count + 1
    return amplitudes / count


@helper
def _piece_size(grid: PeakGrid, time: int, seed: int, most: int) -> int:
    """How many free peaks are linked to a seed, up to `most`."""
    size = 1
    for step in (_BACKWARDS, _FORWARDS):
        there, place = time + step, _next_peak(grid, time, seed, step)
        while place >= 0 and size < most:
            there, place, size = there + step, _next_peak(grid, there, place, step), size + 1
    return size


@lean_kernel
def regrow(grid: PeakGrid, guides: Guides, seeds: Array, shortest: int) -> int:
    """Number the tracks from 1 in `grid.owners`, and return the last number.

    `seeds` are flat indices of peaks. Each that still lies on `shortest` free peaks starts a track.
    """
    track = 0
    for index in seeds:
        time, seed = divmod(index, grid.hz.shape[1])
        if grid.owners[time, seed] != FREE or _piece_size(grid, time, seed, shortest) < shortest:
            continue
        track += 1
        forwards, backwards = 2 * track, 2 * track + 1  # each direction learns its own ratios
        level = _learn_around(grid, guides, forwards, time, seed)
        _take(grid, time, seed, track)
        last = _grow(grid, guides, forwards, time, _FORWARDS, level)
        for there in range(min(last, time + _frames(grid, _RECALL_SECONDS)), time, -1):
            if grid.places[there] >= 0:
                _learn_peak(grid, guides, backwards, there, grid.places[there], level)
        _learn_around(grid, guides, backwards, time, seed)
        first = _grow(grid, guides, backwards, time, _BACKWARDS, level)
        if last - first >= _frames(grid, _GUIDE_SECONDS):
            for there in range(first, last + 1):
                if grid.places[there] >= 0:
                    add_guide(guides, there, track, grid.hz[there, grid.places[there]])
    return track


@lean_kernel
def number_leftovers(grid: PeakGrid, track: int) -> int:
    """Make each piece that is left a track, after the number `track`. Returns the last number."""
    for birth in range(len(grid.hz)):
        for first in range(grid.hz.shape[1]):
            if _is_leftover(grid, birth, first):
                track, time, place = track + 1, birth, first
                while place >= 0:
                    grid.owners[time, place] = track
                    time, place = time + 1, _next_peak(grid, time, place, _FORWARDS)
    return track
