"""Kernels for the best nodes given the states, and the best states given the nodes."""

import numpy as np
from numpy import inf

from timbre_torch.kernels.cpu import vector as v
from timbre_torch.kernels.cpu.jit import helper, kernel
from timbre_torch.models.ism.transitions import (
    Array,
    solve_in_place,
    transition_error,
    weight_sums,
    weighted_frames,
)

__all__: list[str] = []

_PAD = 8  # a vector of float64 before time 0


@helper
def _ends(tables: Array, weights: Array, square: float, stop: int, at: int, lane: int) -> tuple:
    """What one state adds to the gain of transitions to `stop`, as their first and their second.

    A vector holds the starts from `at`, whose lengths' `weights` are at `lane`.
    """
    whole = v.full(tables, tables[0, stop]) - v.load(tables[0], at)
    late = v.full(tables, tables[1, stop]) - v.load(tables[1], at) - whole * v.load(tables[2], at)
    late *= v.load(weights[3], lane)
    first = v.load(tables[3], at) + (whole - late) - v.load(weights[0], lane) * square
    return first, late - v.load(weights[2], lane) * square


@kernel
def best_nodes(sums: Array, states: Array, price: float, longest: int) -> tuple[Array, Array]:
    """The node times and states with the least error plus `price` for each node."""
    size, count = len(sums) - 1, len(states)
    longest = min(longest, size - 1)
    reach = -(-longest // _PAD) * _PAD
    weights = np.zeros((4, reach))  # by falling length
    for lane in range(reach):
        weights[0, lane], weights[1, lane], weights[2, lane] = weight_sums(reach - lane)
        weights[3, lane] = 1 / (reach - lane)
    barred = np.zeros(reach)
    for lane in range(reach - longest):
        barred[lane] = -inf
    # For each state: twice its products with the running sums, the time, and the best gain so far.
    tables, gram = np.zeros((count, 4, _PAD + size + 1)), np.zeros((count, count))
    for k in range(count):
        for t in range(_PAD):
            tables[k, 3, t] = -inf
        for t in range(size + 1):
            whole = timed = 0.0
            for d in range(states.shape[1]):
                whole, timed = (
                    whole + sums[t, 0, d] * states[k, d],
                    timed + sums[t, 1, d] * states[k, d],
                )
            tables[k, 0, _PAD + t], tables[k, 1, _PAD + t], tables[k, 2, _PAD + t] = (
                2 * whole,
                2 * timed,
                t,
            )
        for j in range(count):
            for d in range(states.shape[1]):
                gram[k, j] += states[k, d] * states[j, d]
    _fill(tables, weights, barred, gram, price)

    times, chosen = np.empty(size, np.int64), np.empty(size, np.int64)
    n, top = size - 1, -inf
    for k in range(count):
        gain = tables[k, 3, _PAD + n] - transition_error(sums, n, size, states[k], states[k])
        if gain > top:
            top, times[n], chosen[n] = gain, n, k
    while times[n] > 0:
        stop, j, top = _PAD + times[n], chosen[n], -inf
        n -= 1
        for lane in range(max(0, (reach - times[n + 1]) // _PAD * _PAD), reach, _PAD):
            at = stop - reach + lane
            second = _ends(tables[j], weights, gram[j, j], stop, at, lane)[1] + v.load(barred, lane)
            for i in range(count):
                gains = _ends(tables[i], weights, gram[i, i], stop, at, lane)[0] + second
                gains -= v.load(weights[1], lane) * (2 * gram[i, j])
                if v.largest(gains) > top:
                    top = v.largest(gains)
                    times[n], chosen[n] = at + v.first_lane(gains == top) - _PAD, i
    return times[n:].copy(), chosen[n:].copy()


@kernel
def _fill(tables: Array, weights: Array, barred: Array, gram: Array, price: float) -> None:
    count, reach = len(gram), weights.shape[1]
    scratch = np.empty((3, count * _PAD))
    firsts, seconds, tops = scratch[0], scratch[1], scratch[2]
    for stop in range(_PAD + 1, tables.shape[2] - 1):
        for j in range(count):
            v.store(tops, j * _PAD, v.full(tops, -inf))
        for lane in range(max(0, (reach - stop + _PAD) // _PAD * _PAD), reach, _PAD):
            for k in range(count):
                first, second = _ends(
                    tables[k], weights, gram[k, k], stop, stop - reach + lane, lane
                )
                v.store(firsts, k * _PAD, first)
                v.store(seconds, k * _PAD, second + v.load(barred, lane))
            cross = v.load(weights[1], lane) * 2
            for j in range(count):
                top = v.full(tops, -inf)
                for i in range(count):
                    top = v.maximum(top, v.load(firsts, i * _PAD) - cross * gram[j, i])
                top = v.maximum(top + v.load(seconds, j * _PAD), v.load(tops, j * _PAD))
                v.store(tops, j * _PAD, top)
        for j in range(count):
            tables[j, 3, stop] = v.largest(v.load(tops, j * _PAD)) - price


@kernel
def best_states(sums: Array, states: Array, times: Array, chosen: Array) -> tuple[Array, float]:
    """Eq. 5, and the error less the frames' energy. A state with no node keeps its vector."""
    count, last = len(states), len(times) - 1
    matrix, rows = np.zeros((count, count)), np.zeros(states.shape)
    for n in range(last + 1):
        i, j = chosen[n], chosen[min(n + 1, last)]
        start, stop = times[n], times[n + 1] if n < last else times[n] + 1
        a, b, c = weight_sums(stop - start)
        matrix[i, i] += a
        matrix[i, j] += b
        matrix[j, i] += b
        matrix[j, j] += c
        for d in range(states.shape[1]):
            early, late = weighted_frames(sums, start, stop, d)
            rows[i, d] += early
            rows[j, d] += late
    solution, unused = rows.copy(), np.diag(matrix) == 0
    for k in range(count):
        matrix[k, k] += unused[k]
    solve_in_place(matrix, solution)
    error = 0.0
    for k in range(count):
        for d in range(states.shape[1]):
            error -= solution[k, d] * rows[k, d]
            solution[k, d] = states[k, d] if unused[k] else solution[k, d]
    return solution, error
