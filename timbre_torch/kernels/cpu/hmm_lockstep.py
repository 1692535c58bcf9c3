"""The HMM's forward pass for a large batch on the CPU, with sequences in vector lanes.

No lane is idle however few the states are, and no step sums across lanes. A state's values for a
block of sequences are one vector: state j lies at j * lanes.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import inf, nan

from timbre_torch.kernels.cpu import vector as v
from timbre_torch.kernels.cpu.hmm import fold
from timbre_torch.kernels.cpu.jit import Array, helper, lean_kernel

__all__: list[str] = []


class Sources(NamedTuple):
    """The possible moves into state j are those from edges[j] to edges[j + 1]."""

    edges: Array
    states: Array
    scores: Array
    table: Array
    """Of a dense model, (states, states up to a multiple of 8): the scores for the best path, or
    else exp(scores - top). A sparse one has no rows."""
    top: float
    trusted: float
    """As in `hmm.Moves`."""


@helper
def _exchange(rows: Array, first: int, start: int, stop: int, tile: Array, back: bool) -> None:
    """Copy values `start` to `stop` of a block of `rows` into the `tile`'s vectors, or `back`."""
    size, stride = v.lanes(tile), rows.shape[1] * rows.shape[2]
    whole, states = stop - (stop - start) % size, rows.shape[2]
    for at in range(start, whole, size):
        if back:
            v.transpose(tile, (at - start) * size, size, rows, first * stride + at, stride)
        else:
            v.transpose(rows, first * stride + at, stride, tile, (at - start) * size, size)
    for at in range(whole, stop):
        for k in range(size):
            if back:
                rows[first + k, at // states, at % states] = tile[(at - start) * size + k]
            else:
                tile[(at - start) * size + k] = rows[first + k, at // states, at % states]


@helper
def _gather(belief: Array, moves: Sources, j: int, best: bool) -> Any:
    """The maximum or logsumexp of the moves into state j."""
    size, top, mass = v.lanes(belief), v.full(belief, -inf), v.full(belief, 0)
    first, stop = np.uint64(moves.edges[j]), np.uint64(moves.edges[j + 1])
    for n in range(first, stop):
        top = v.maximum(top, v.load(belief, moves.states[n] * size) + moves.scores[n])
    if best or stop - first == 1 or v.first_lane(top > -inf) == size:
        return top
    for n in range(first, stop):
        mass += v.exp(v.load(belief, moves.states[n] * size) + moves.scores[n] - top)
    return top + v.log(mass)


@helper
def _product(factors: Array, table: Array, out: Array, best: bool) -> None:
    """Eight targets at a time, which fills the pipeline and loads each factor once."""
    size, width = v.lanes(out), table.shape[1]
    for j in range(0, width, 8):
        a = b = c = d = e = f = g = h = v.full(out, -inf if best else 0.0)
        for i in range(len(table)):
            x, at = v.load(factors, i * size), i * width + j
            a = fold(a, x, v.repeated(table, at), best)
            b = fold(b, x, v.repeated(table, at + 1), best)
            c = fold(c, x, v.repeated(table, at + 2), best)
            d = fold(d, x, v.repeated(table, at + 3), best)
            e = fold(e, x, v.repeated(table, at + 4), best)
            f = fold(f, x, v.repeated(table, at + 5), best)
            g = fold(g, x, v.repeated(table, at + 6), best)
            h = fold(h, x, v.repeated(table, at + 7), best)
        for k, sums in enumerate((a, b, c, d, e, f, g, h)):
            v.store(out, (j + k) * size, sums)


@helper
def _advance(belief: Array, chances: Array, moves: Sources, current: Array, best: bool) -> None:
    size, states = v.lanes(belief), len(moves.edges) - 1
    if not len(moves.table):
        for j in range(states):
            v.store(current, j * size, _gather(belief, moves, j, best))
    elif best:
        _product(belief, moves.table, current, True)
    else:
        for j in range(0, states * size, size):
            v.store(chances, j, v.exp(v.load(belief, j)))
        _product(chances, moves.table, current, False)
        for j in range(states):
            mass = v.load(current, j * size)
            if v.first_lane(mass < moves.trusted) < size:
                v.store(current, j * size, _gather(belief, moves, j, False))
            else:
                v.store(current, j * size, v.log(mass) + moves.top)


@helper
def _ending(belief: Array, lane: int, final: Array, best: bool) -> float:
    size, top, mass = v.lanes(belief), -inf, 0.0
    for j in range(len(final)):
        if not final[j] < inf:
            return nan
        top = max(top, belief[j * size + lane] + final[j])
    if best or top == -inf:
        return top
    for j in range(len(final)):
        gap = belief[j * size + lane] + final[j] - top
        mass += math.exp(gap) if gap > -40 else 0
    return top + math.log(mass)


@lean_kernel
def forward(
    initial: Array,
    moves: Sources,
    emissions: Array,
    final: Array,
    lengths: Array,
    best: bool,
    predicted: Array,
    score: Array,
    scratch: Array,
) -> None:
    """Fill `score`, and `predicted` if it has frames, for at least a vector of sequences.

    `scratch` has (3 + lanes) rows of a vector for each state, up to a multiple of 8.
    """
    size, states, keep = v.lanes(scratch), emissions.shape[2], predicted.shape[1] > 0
    row = len(scratch) // (3 + size)
    current, belief, chances = scratch[:row], scratch[row : 2 * row], scratch[2 * row : 3 * row]
    tile = scratch[3 * row :]  # `size` frames, whose emissions give way to their `predicted`
    for block in range(0, len(lengths), size):
        first, longest, due = min(block, len(lengths) - size), 0, 0  # the last block overlaps
        for k in range(size):
            longest = max(longest, lengths[first + k])
            for j in range(states):
                current[j * size + k] = initial[first + k, j]
        total = error = faults = active = v.full(scratch, 0)
        for t in range(longest):
            if t == due:  # some sequences have ended
                due = longest
                for k in range(size):
                    chances[k] = lengths[first + k] > t
                    due = min(due, lengths[first + k]) if chances[k] else due
                active = v.load(chances, 0)
            start, stop = (t - t % size) * states, min(t - t % size + size, longest) * states
            if t % size == 0:
                _exchange(emissions, first, start, stop, tile, False)
            top, frame = v.full(scratch, -inf), t % size * states * size
            for j in range(0, states * size, size):
                before = v.load(current, j)
                value = v.where(active > 0, before + v.load(tile, frame + j), 0)
                top, faults = v.maximum(top, value), v.where(value < inf, faults, nan)
                v.store(belief, j, value)
                v.store(tile, frame + j, before)
            if keep and (t + 1) * states == stop:
                _exchange(predicted, first, start, stop, tile, True)
            shift = v.where(top > -inf, top, 0)
            for j in range(0, states * size, size):
                v.store(belief, j, v.load(belief, j) - shift)
            # Kahan's sum stands in for float64.
            step = shift - error
            error, total = total + step - total - step, total + step
            if t + 1 == due:
                v.store(chances, 0, total + faults)
                v.store(chances, size, error)
                for k in range(size):
                    if lengths[first + k] == due:
                        rest = _ending(belief, k, final[first + k], best) - chances[size + k]
                        score[first + k] = rest + chances[k]
            if t + 1 < longest:
                _advance(belief, chances, moves, current, best)


@lean_kernel
def backtrace(
    moves: Sources, emissions: Array, final: Array, lengths: Array, predicted: Array, path: Array
) -> None:
    """Fill `path`, for states that have few sources each."""
    for b in range(len(lengths)):
        state, top, last = -1, -inf, lengths[b] - 1
        for t in range(last, path.shape[1]):
            path[b, t] = -1
        for j in range(emissions.shape[2]):
            value = np.float64(predicted[b, last, j]) + emissions[b, last, j] + final[b, j]
            state, top = (j, value) if value > top else (state, top)
        for t in range(last, -1, -1):
            path[b, t], top = state, -inf
            if t and state >= 0:
                before, frame = predicted[b, t - 1], emissions[b, t - 1]
                first, stop, state = moves.edges[state], moves.edges[state + 1], -1
                for n in range(np.uint64(first), np.uint64(stop)):
                    i = np.uint64(moves.states[n])
                    value = np.float64(before[i] + frame[i]) + moves.scores[n]
                    state, top = moves.states[n] if value > top else state, max(top, value)
