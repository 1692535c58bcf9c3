"""The best path of each sequence.

The pass forward keeps each frame's scores and no pointers, which would double its work. The pass
back then makes one choice again at each frame.
"""

from typing import Any

import numpy as np
from numpy import inf, nan

from timbre_torch.kernels.cpu import vector as v
from timbre_torch.kernels.cpu.hmm.batch import Batch, group_of, pad_size
from timbre_torch.kernels.cpu.hmm.layout import Layout, Plan, arrange_for_maxima, source_values
from timbre_torch.kernels.cpu.jit import Array, helper, lean_kernel, subroutine

__all__: list[str] = []

_DRIFT = 32.0  # nats from 0 at which the best score moves into the total, which is in float64
_CENTRE_FRAMES = 256  # of `two_states`, after which the better score is brought back to 0


def empty_trellis(time: int, states: int, dtype: np.dtype) -> Array:
    """Room for a sequence's scores, frame after frame, with a vector to spare at either end.

    A vector may reach into the frames beside its own, where any value is harmless: it is added to
    an impossible move.
    """
    lanes, _ = pad_size(states, dtype)
    return np.empty(time * states + 2 * lanes, dtype)


@lean_kernel
def viterbi(
    batch: Batch,
    rows: Array,
    layout: Layout,
    trellis: Array,
    score: Array,
    path: Array,
    predicted: Array,
) -> None:
    """For the sequences in `rows`, fill `score`, and `path` and `predicted` unless empty."""
    size, states, steps = v.lanes(trellis), batch.emissions.shape[2], batch.transition.shape[1]
    plan, arranged = Plan(True, False, False, trellis.dtype.type(0)), -1
    for row in rows:
        group, length = group_of(batch, row), batch.lengths[row]
        frames, kept, top = batch.emissions[row, :length], predicted[row], v.full(trellis, -inf)
        for j in range(0, states, size):
            top = _emit(trellis, frames, kept, j, v.load_within(batch.initial[row], j, -inf), top)
        total, t = _recentre(trellis, 0, states, top), 1
        while t < length:
            if steps > 1 or group != arranged:
                plan, arranged = arrange_for_maxima(batch.transition[group, t - 1], layout), group
            stop = t + 1 if steps > 1 else length
            total += _advance(layout, plan.diagonal, trellis, frames, kept, t, stop)
            total, t = total if plan.valid else nan, stop
        state, best, last = -1, -inf, size + (length - 1) * states
        for j in range(states):
            ending = np.float64(trellis[last + j]) + batch.final[row, j]
            total = total if ending < inf else nan
            if ending > best:
                state, best = j, ending
        score[row] = total + best
        for t in range(path.shape[1]):
            path[row, t] = -1
        if path.shape[1] and total + best > -inf:
            _backtrace(batch.transition[group], layout, plan, trellis, state, path[row, :length])


@subroutine
def _advance(
    layout: Layout,
    diagonal: bool,
    trellis: Array,
    frames: Array,
    kept: Array,
    start: int,
    stop: int,
) -> float:
    """Fill the trellis from frame `start` to `stop`. Returns what was taken out of the scores."""
    size, states, total = v.lanes(frames), frames.shape[1], 0.0
    for t in range(start, stop):
        top = v.full(frames, -inf)
        for panel in range(len(layout.edges) - 1):
            reached = _best_move(layout, diagonal, trellis, size + (t - 1) * states, panel)
            top = _emit(trellis, frames, kept, t * states + panel * size, reached, top)
        total += _recentre(trellis, t * states, states, top)
    return total


@helper
def _best_move(layout: Layout, diagonal: bool, trellis: Array, start: int, panel: int) -> Any:
    """The best score of reaching each state of a panel, from the frame that lies at `start`."""
    term, stop = v.item(layout.edges, panel), v.item(layout.edges, panel + 1)
    best = v.full(trellis, -inf)
    if term + 8 <= stop:  # four maxima at a time, so that none waits for the last
        second = third = fourth = best
        while term + 4 <= stop:
            best = v.maximum(_move(layout, diagonal, trellis, start, term), best)
            second = v.maximum(_move(layout, diagonal, trellis, start, term + 1), second)
            third = v.maximum(_move(layout, diagonal, trellis, start, term + 2), third)
            fourth = v.maximum(_move(layout, diagonal, trellis, start, term + 3), fourth)
            term = v.opaque(term + 4)
        best = v.maximum(v.maximum(best, second), v.maximum(third, fourth))
    while term < stop:
        best = v.maximum(_move(layout, diagonal, trellis, start, term), best)
        term = v.opaque(term + 1)
    return best


@helper
def _move(layout: Layout, diagonal: bool, trellis: Array, start: int, term: int) -> Any:
    before = source_values(trellis, start, layout, term, diagonal)
    return before + v.load(layout.scores, term * v.lanes(trellis))


@helper
def _emit(trellis: Array, frames: Array, kept: Array, at: int, reached: Any, top: Any) -> Any:
    """Score the states that lie `at` in the frames. Returns the `top` so far, with inf for NaN."""
    if kept.size:
        v.store_within(kept, at, reached)
    # Lanes past the last state read the next frame, which is harmless: they cannot be reached.
    value = reached + v.load_within(frames, at, -inf)
    v.store(trellis, v.lanes(trellis) + at, value)
    return v.maximum(top, v.minimum(value, v.full(frames, inf)))


@helper
def _recentre(trellis: Array, at: int, states: int, top: Any) -> float:
    """Take the best of the `top` scores out of the frame `at`, if that has drifted from 0.

    Returns what was taken out; NaN if it is +inf.
    """
    # As a branch that is seldom taken, this is not among what the next frame waits for.
    if v.every(top < _DRIFT) and not v.every(top < -_DRIFT):
        return 0.0
    size, shift = v.lanes(trellis), v.largest(top)
    if shift > -inf:
        for j in range(size + at, size + at + states, size):
            v.store(trellis, j, v.load(trellis, j) - shift)
    return shift if shift < inf else nan


@subroutine
def _backtrace(
    matrices: Array, layout: Layout, plan: Plan, trellis: Array, state: int, path: Array
) -> None:
    """Fill the `path` back from its last `state`. Of equal sources, the lowest is taken."""
    size, states = v.lanes(trellis), matrices.shape[1]
    for t in range(len(path) - 1, 0, -1):
        path[t], best, start = state, trellis.dtype.type(-inf), size + (t - 1) * states
        panel, lane, target = state // size, state % size, state
        if len(matrices) > 1:  # `layout` holds only the last step
            for source in range(states):
                score = trellis[start + source] + matrices[t - 1, source, target]
                state, best = (source, score) if score > best else (state, best)
            continue
        term, offset = v.item(layout.edges, panel), lane * plan.diagonal
        while term < v.item(layout.edges, panel + 1):
            source = v.item(layout.sources, term) + offset
            score = v.item(trellis, start + source) + v.item(layout.scores, term * size + lane)
            state, best = source if score > best else state, score if score > best else best
            term = v.opaque(term + 1)
    path[0] = state


@lean_kernel
def two_states(batch: Batch, rows: Array, score: Array, path: Array) -> None:
    """As `viterbi`, for two states and one matrix in each group, as in a decision on voicing.

    There plain numbers are faster than vectors.
    """
    for row in rows:
        length, frames, states = batch.lengths[row], batch.emissions[row], path[row]
        moves, final = batch.transition[group_of(batch, row), 0], batch.final[row]
        stay_low, rise = np.float64(moves[0, 0]), np.float64(moves[0, 1])
        fall, stay_high = np.float64(moves[1, 0]), np.float64(moves[1, 1])
        low = np.float64(batch.initial[row, 0]) + frames[0, 0]
        high = np.float64(batch.initial[row, 1]) + frames[0, 1]
        # A sum is under +inf unless one of its terms is NaN or +inf.
        valid = low + high < inf and (length == 1 or stay_low + rise + fall + stay_high < inf)
        total = 0.0
        for start in range(1, length, _CENTRE_FRAMES):
            shift = max(low, high) if max(low, high) > -inf else 0.0
            low, high, total = low - shift, high - shift, total + shift
            for t in range(start, min(start + _CENTRE_FRAMES, length)):
                stayed, fell, rose, held = low + stay_low, high + fall, low + rise, high + stay_high
                states[np.uint64(t)] = (fell > stayed) + 2 * (held > rose)  # each state's source
                low = (fell if fell > stayed else stayed) + v.item(frames, 2 * t)
                high = (held if held > rose else rose) + v.item(frames, 2 * t + 1)
                valid &= low + high < inf
        low, high = low + final[0], high + final[1]
        score[row] = total + max(low, high) if valid and low + high < inf else nan
        length, state = length if score[row] > -inf else 0, int(high > low)
        for t in range(length, len(states)):
            states[t] = -1
        for t in range(length - 1, -1, -1):
            sources, states[np.uint64(t)] = v.item(states, t), state
            state = sources >> state & 1
