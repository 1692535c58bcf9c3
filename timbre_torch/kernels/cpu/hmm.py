"""The HMM's recursions for one group on the CPU, with states in vector lanes.

Beliefs stay logarithms. A banded model sums its diagonals as logarithms too. A dense one
multiplies probabilities, and goes back to logarithms for a state whose sum is too small to trust.
A block of sequences takes each step together, so that one's work fills another's waits.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import inf, nan

from timbre_torch.kernels.cpu import vector as v
from timbre_torch.kernels.cpu.jit import Array, helper, lean_kernel

__all__: list[str] = []

_FLUSH_STEPS = 64  # after which counts move to float64


class Moves(NamedTuple):
    """A group's transitions. Rows are padded to `width`, a whole number of vectors."""

    offsets: Array
    """(diagonals,) of a banded model, falling: target minus source. A dense one has none."""
    scores: Array
    """(steps, diagonals or states, width) log scores. A lane is a target or, backward, a source."""
    weights: Array
    """(steps, states, width): a dense model's exp(scores - top)."""
    top: Array
    """(steps,): the largest score; NaN if any is."""
    trusted: float
    """The least sum of probabilities that is exact, though small terms were dropped."""


class _Rows(NamedTuple):
    """One sequence's scratch in the backward pass, which steps from a later frame to this one."""

    belief: Array
    predicted: Array
    """Of the later frame. It lies in the middle of its row, as `later` does."""
    later: Array
    """The later frame's posterior."""
    posterior: Array
    source: Array
    target: Array
    """In a dense model, the posterior of a move is source[i] * weights[j, i] * target[j]."""
    doubtful: Array


@helper
def _rows(block: Array, k: int) -> _Rows:
    own = block[k]
    return _Rows(own[0], own[1], own[2], own[3], own[4], own[5], own[6])


@helper
def _observe(predicted: Array, frame: Array, belief: Array, at: int, width: int) -> Any:
    """Write predicted + frame, less its maximum, from belief[at]. Returns that maximum, or 0."""
    top, faults = v.full(frame, -inf), v.full(frame, 0)
    for j in range(0, width, v.lanes(frame)):
        value = v.load_within(predicted, j, -inf) + v.load_within(frame, j, -inf)
        top, faults = v.maximum(top, value), v.where(value < inf, faults, 1)
        v.store(belief, at + j, value)
    shift = v.largest(top)
    if shift > -inf:
        for j in range(at, at + width, v.lanes(frame)):
            v.store(belief, j, v.load(belief, j) - shift)
    if v.first_lane(faults > 0) < v.lanes(frame):
        return nan
    return shift if shift > -inf else 0.0


@helper
def fold(so_far: Any, row: Any, factor: Any, best: bool) -> Any:
    """One term more of a product of matrices; in the max-plus algebra if `best`."""
    return v.maximum(so_far, row + factor) if best else so_far + row * factor


@helper
def _product(factors: Array, table: Array, out: Array, best: bool) -> None:
    """out = factors @ table; in the max-plus algebra if `best`."""
    size, width, j = v.lanes(out), table.shape[1], 0
    empty = v.full(out, -inf if best else 0.0)
    while j + 4 * size <= width:
        a = b = c = d = empty
        for i in range(len(table)):
            row, factor = table[i], factors[i]
            a = fold(a, v.load(row, j), factor, best)
            b = fold(b, v.load(row, j + size), factor, best)
            c = fold(c, v.load(row, j + 2 * size), factor, best)
            d = fold(d, v.load(row, j + 3 * size), factor, best)
        v.store(out, j, a)
        v.store(out, j + size, b)
        v.store(out, j + 2 * size, c)
        v.store(out, j + 3 * size, d)
        j += 4 * size
    while j < width:
        a = b = empty
        for i in range(len(table) // 2):
            a = fold(a, v.load(table[2 * i], j), factors[2 * i], best)
            b = fold(b, v.load(table[2 * i + 1], j), factors[2 * i + 1], best)
        if len(table) % 2:
            a = fold(a, v.load(table[len(table) - 1], j), factors[len(table) - 1], best)
        v.store(out, j, v.maximum(a, b) if best else a + b)
        j += size


@helper
def _term(belief: Array, offsets: Array, scores: Array, term: int, j: int) -> Any:
    """The scores of reaching the targets at j along one diagonal, or from one source."""
    width = scores.shape[1]
    if len(offsets):
        return v.load(scores[term], j) + v.load(belief, width + j - offsets[term])
    return v.load(scores[term], j) + belief[width + term]


@helper
def _reduce(belief: Array, offsets: Array, scores: Array, j: int, best: bool) -> Any:
    """The maximum or logsumexp of all terms for the targets at j."""
    top, mass = v.full(belief, -inf), v.full(belief, 0)
    for term in range(len(scores)):
        top = v.maximum(top, _term(belief, offsets, scores, term, j))
    if best or v.first_lane(top > -inf) == v.lanes(belief):
        return top
    for term in range(len(scores)):
        mass += v.exp(_term(belief, offsets, scores, term, j) - top)
    return top + v.log(mass)


@lean_kernel
def forward(
    initial: Array,
    moves: Moves,
    emissions: Array,
    final: Array,
    lengths: Array,
    best: bool,
    predicted: Array,
    score: Array,
    scratch: Array,
) -> None:
    """Fill `predicted` if it has frames, and add to `score`.

    `scratch` is (3, block, 3 * width) of -inf. A belief lies in the middle of its row, so that
    a diagonal can reach past either end.
    """
    offsets, size = moves.offsets, v.lanes(scratch)
    states, width = emissions.shape[2], moves.scores.shape[2]
    currents, beliefs, chances = scratch[0], scratch[1], scratch[2]
    keep, multiply = predicted.shape[1] > 0, not best and len(offsets) == 0
    for first in range(0, len(lengths), len(beliefs)):
        count, longest = min(len(beliefs), len(lengths) - first), 0
        for k in range(count):
            longest = max(longest, lengths[first + k])
            for j in range(0, width, size):
                v.store(currents[k], j, v.load_within(initial[first + k], j, -inf))
        for t in range(longest):
            for k in range(count):
                b, belief = first + k, beliefs[k]
                if t >= lengths[b]:
                    continue
                score[b] += _observe(currents[k], emissions[b, t], belief, width, width)
                for j in range(0, width, size):
                    if keep:
                        v.store_within(predicted[b, t], j, v.load(currents[k], j))
                    if multiply:
                        v.store(chances[k], j, v.exp(v.load(belief, width + j)))
            if t + 1 == longest:
                break
            step = min(t, len(moves.top) - 1)
            scores, weights, top = moves.scores[step], moves.weights[step], moves.top[step]
            for k in range(count):
                current, belief = currents[k], beliefs[k]
                if t + 1 >= lengths[first + k]:
                    continue
                if not top < inf:
                    score[first + k] = nan
                if len(offsets):
                    for j in range(0, width, size):
                        v.store(current, j, _reduce(belief, offsets, scores, j, best))
                elif best:
                    _product(belief[width:], scores, current, True)
                else:
                    _product(chances[k], weights, current, False)
                    for j in range(0, width, size):
                        mass = v.load(current, j)
                        if v.first_lane(mass < moves.trusted) < min(size, states - j):
                            v.store(current, j, _reduce(belief, offsets, scores, j, False))
                        else:
                            v.store(current, j, v.log(mass) + top)
        for k in range(count):
            current = currents[k]
            score[first + k] += _observe(beliefs[k, width:], final[first + k], current, 0, width)
            if not _largest(current, width) > -inf:
                score[first + k] -= inf
            elif not best:
                score[first + k] += np.log(_exponentiate(current, current, width))


@helper
def _largest(row: Array, width: int) -> Any:
    top = v.full(row, -inf)
    for j in range(0, width, v.lanes(row)):
        top = v.maximum(top, v.load(row, j))
    return v.largest(top)


@helper
def _exponentiate(scores: Array, out: Array, width: int) -> Any:
    """Write exp(scores) to `out`. Returns their sum."""
    mass = v.full(out, 0)
    for j in range(0, width, v.lanes(out)):
        value = v.exp(v.load(scores, j))
        v.store(out, j, value)
        mass += value
    return v.total(mass)


@lean_kernel
def backtrace(
    moves: Moves,
    emissions: Array,
    final: Array,
    lengths: Array,
    predicted: Array,
    path: Array,
    scratch: Array,
) -> None:
    """Fill `path`. Each choice is made again from `predicted`, so no pointers are stored."""
    offsets, size = moves.offsets, v.lanes(scratch)
    states, width, beliefs = emissions.shape[2], moves.scores.shape[2], scratch[0]
    for first in range(0, len(lengths), len(beliefs)):
        for t in range(path.shape[1] - 1, -1, -1):
            scores = moves.scores[min(t, len(moves.top) - 1)]
            for b in range(first, min(first + len(beliefs), len(lengths))):
                path[b, t], belief, ends = -1, beliefs[b - first], t + 1 == lengths[b]
                if t >= lengths[b] or not (ends or path[b, t + 1] >= 0):
                    continue
                _observe(predicted[b, t], emissions[b, t], belief, 0, width)
                if len(offsets) and not ends:
                    top = -inf
                    for term in range(len(offsets)):
                        i = path[b, t + 1] - offsets[term]
                        if 0 <= i < states and belief[i] + scores[term, i] > top:
                            top, path[b, t] = belief[i] + scores[term, i], i
                    continue
                onward = final[b] if ends else scores[path[b, t + 1]]
                for j in range(0, width, size):
                    v.store(belief, j, v.load(belief, j) + v.load_within(onward, j, -inf))
                highest = _largest(belief, width)
                for j in range(0, width, size):
                    lane = v.first_lane(v.load(belief, j) == highest)
                    if lane < size and highest > -inf:
                        path[b, t] = j + lane if j + lane < states else -1
                        break


@helper
def _share_banded(offsets: Array, scores: Array, rows: _Rows, weight: float, recent: Array) -> None:
    """Share the later posterior among this frame's states, and add the moves to `recent`."""
    belief, width = rows.belief, scores.shape[1]
    for i in range(0, width, v.lanes(belief)):
        posterior = v.full(belief, 0)
        for term in range(len(offsets)):
            j = width + i + offsets[term]
            later = v.load(rows.later, j)
            if v.first_lane(later > 0) < v.lanes(belief):
                part = v.exp(
                    v.load(belief, i) + v.load(scores[term], i) - v.load(rows.predicted, j)
                )
                pairs = v.where(later > 0, part * later, 0)
                posterior += pairs
                v.store(recent[term], i, v.load(recent[term], i) + pairs * weight)
        v.store(rows.posterior, i, posterior)


@helper
def _share_dense(moves: Moves, step: int, rows: _Rows, weight: float, counts: Array) -> None:
    """As `_share_banded`. Leaves the moves' posterior as two factors, for `_count_dense`."""
    belief, scores, top = rows.belief, moves.scores[step], moves.top[step]
    size, width, doubts = v.lanes(belief), scores.shape[1], False
    for j in range(0, width, size):
        later, mass = v.load(rows.later, width + j), v.exp(v.load(rows.predicted, width + j) - top)
        ratio = v.where(mass > moves.trusted, later / mass, 0)
        doubts |= v.first_lane(v.where(ratio == 0, later, 0) > 0) < size
        v.store(rows.target, j, ratio)
    _product(rows.target, moves.weights[step], rows.posterior, False)
    for i in range(0, width, size):
        chance = v.exp(v.load(belief, i))
        v.store(rows.posterior, i, v.load(rows.posterior, i) * chance)
        v.store(rows.source, i, chance * weight)
    if not doubts:
        return
    for j in range(len(scores)):  # in logarithms, for the targets whose sum is too small to trust
        if rows.target[j] == 0 and rows.later[width + j] > 0:
            for i in range(0, width, size):
                part = v.exp(v.load(belief, i) + v.load(scores[j], i) - rows.predicted[width + j])
                v.store(rows.doubtful, i, part * rows.later[width + j])
                v.store(rows.posterior, i, v.load(rows.posterior, i) + v.load(rows.doubtful, i))
            if len(counts):
                for i in range(width):
                    counts[step, j, i] += weight * rows.doubtful[i]


@helper
def _count_dense(scratch: Array, count: int, recent: Array) -> None:
    """Add the outer products of the factors that `_share_dense` left."""
    for j in range(len(recent)):
        for i in range(0, recent.shape[1], v.lanes(recent)):
            pairs = v.load(recent[j], i)
            for k in range(count):
                rows = _rows(scratch, k)
                pairs += v.load(rows.source, i) * rows.target[j]
            v.store(recent[j], i, pairs)


@lean_kernel
def smooth(
    moves: Moves,
    emissions: Array,
    final: Array,
    lengths: Array,
    predicted: Array,
    weight: Array,
    posteriors: Array,
    counts: Array,
    recent: Array,
    scratch: Array,
) -> None:
    """Fill `posteriors`, and add to `counts`, which is empty or shaped like `moves.scores`.

    `recent` is one step of `counts`, and `scratch` is (block, 7, 3 * width). Both hold zeros.
    """
    offsets, size, width = moves.offsets, v.lanes(scratch), moves.scores.shape[2]
    for first in range(0, len(lengths), len(scratch)):
        count = min(len(scratch), len(lengths) - first)
        for t in range(posteriors.shape[1] - 1, -1, -1):
            step = min(t, len(moves.top) - 1)
            for k in range(count):
                b, rows, mass = first + k, _rows(scratch, k), v.full(scratch, 0)
                belief = rows.belief
                if t + 1 >= lengths[b]:  # no move leaves this frame
                    for j in range(0, width, size):
                        v.store(rows.source, j, mass)
                        v.store(rows.target, j, mass)
                        v.store_within(posteriors[b, t], j, mass)
                if t >= lengths[b]:
                    continue
                _observe(predicted[b, t], emissions[b, t], belief, 0, width)
                if t + 1 == lengths[b]:
                    _observe(belief, final[b], belief, 0, width)
                    _exponentiate(belief, rows.posterior, width)
                elif len(offsets):
                    _share_banded(offsets, moves.scores[step], rows, weight[b], recent)
                else:
                    _share_dense(moves, step, rows, weight[b], counts)
                for j in range(0, width, size):
                    mass += v.load(rows.posterior, j)
                whole = v.total(mass)
                for j in range(0, width, size):
                    posterior = v.load(rows.posterior, j) / whole
                    posterior = v.where(posterior > moves.trusted**2 * 100, posterior, 0)
                    v.store(rows.predicted, width + j, v.load_within(predicted[b, t], j, -inf))
                    v.store(rows.later, width + j, posterior)
                    v.store_within(posteriors[b, t], j, posterior * weight[b])
            if len(counts) and not len(offsets):
                _count_dense(scratch, count, recent)
            if len(counts) and (t % _FLUSH_STEPS == 0 or len(counts) > 1):
                for j in range(len(recent)):
                    for i in range(width):
                        factor = 1 if len(offsets) else moves.weights[step, j, i]
                        counts[step, j, i] += recent[j, i] * factor if recent[j, i] else 0
                        recent[j, i] = 0
