"""The paper's greedy search (sections 3.2 to 3.4), as a compiled kernel.

Nodes form a linked list in time, and each state's nodes another. Node and state numbers are those
of the frames they started from, so a group is a range of numbers.
"""

from typing import NamedTuple

import numpy as np
from numpy import inf

from timbre_torch.kernels.cpu.jit import helper, kernel, lean_kernel
from timbre_torch.models.ism.transitions import (
    Array,
    solve_in_place,
    transition_error,
    weight_sums,
    weighted_frames,
)

__all__: list[str] = []

_PARTNERS = 5  # the paper's M
# Columns of `nodes`, `books` and `costs`.
_TIME, _STATE, _BEFORE, _AFTER, _SIBLING = range(5)
_HEAD, _STALE, _SLOT, _PARTNER, _NODE, _STEP = range(6)
_DELETE, _MERGE, _TIDY, _CURVATURE = range(4)


class _Search(NamedTuple):
    sums: Array
    states: Array
    """(T, D)"""
    nodes: Array
    """(T + 1, 5)"""
    books: Array
    """(T, 6): each state's first node or -1, whether its costs are out of date, its row in the
    least squares or -1, its best partner, and its best node to delete (step 0) or to move."""
    costs: Array
    """(T, 4)"""
    slopes: Array
    """(T, D): half the error's gradient by each state."""


def greedy(
    frames: Array, sums: Array, num_states: int, *, grouped: bool
) -> tuple[Array, Array, Array]:
    """States (K, D), node times and node states (N,) for `frames` (T, D) and their running sums."""
    size = len(frames)
    n = np.arange(size + 1)
    nodes = np.stack([n, n.clip(max=size - 1), n - 1, n + 1, np.full_like(n, -1)], 1)
    books = np.full((size, 6), -1)
    books[:, _HEAD] = n[:-1]
    search = _Search(sums, frames.copy(), nodes, books, np.zeros((size, 4)), np.zeros_like(frames))
    groups = 1
    while grouped and size > 2 * num_states * groups:
        groups *= 2
    # A tidying step must gain more than rounding can, or a node might move to and fro for ever.
    least_gain = 1e-13 * float(np.square(frames).sum()) + 1e-300
    _search(search, num_states, groups, num_states if grouped else 1 << 60, least_gain)
    live = nodes[:size][nodes[:size, _STATE] >= 0]
    used, node_states = np.unique(live[:, _STATE], return_inverse=True)
    return search.states[used], live[:, _TIME].copy(), node_states


@helper
def _error(s: _Search, left: int, right: int, start: int, stop: int) -> float:
    first, second = s.states[s.nodes[left, _STATE]], s.states[s.nodes[right, _STATE]]
    return transition_error(s.sums, start, stop, first, second)


@helper
def _is_inner(s: _Search, node: int) -> bool:
    return 0 < node < len(s.states) - 1


@lean_kernel
def _cost_nodes(s: _Search, state: int) -> None:
    """The costs of deleting `state` and of its best node operation, its slope and curvature."""
    nodes, own, slope = s.nodes, s.states[state], s.slopes[state]
    deletion, tidying, curvature = 0.0, inf, 0.0
    for d in range(len(slope)):
        slope[d] = 0
    node = s.books[state, _HEAD]
    several = nodes[node, _SIBLING] >= 0
    while node >= 0:
        left, right, time = nodes[node, _BEFORE], nodes[node, _AFTER], nodes[node, _TIME]
        stop, other = nodes[right, _TIME], s.states[nodes[right, _STATE]]
        a, b, _ = weight_sums(stop - time)
        curvature += a + (2 * b if nodes[right, _STATE] == state else 0)
        for d in range(len(slope)):
            slope[d] += a * own[d] + b * other[d] - weighted_frames(s.sums, time, stop, d)[0]
        start = nodes[left, _TIME] if node else 0
        if node:
            _, b, c = weight_sums(time - start)
            curvature, other = curvature + c, s.states[nodes[left, _STATE]]
            for d in range(len(slope)):
                slope[d] += c * own[d] + b * other[d] - weighted_frames(s.sums, start, time, d)[1]
        if _is_inner(s, node):
            into, onward = _error(s, left, node, start, time), _error(s, node, right, time, stop)
            for step in range(-1, 2):
                if step == 0 and several:
                    cost = _error(s, left, right, start, stop)
                elif step != 0 and start < time + step < stop:
                    cost = _error(s, left, node, start, time + step)
                    cost += _error(s, node, right, time + step, stop)
                else:
                    continue
                if cost - into - onward < tidying:
                    tidying = cost - into - onward
                    s.books[state, _NODE], s.books[state, _STEP] = node, step
            deletion -= onward
            if nodes[left, _STATE] != state:  # the start of a run of this state's nodes
                while nodes[right, _STATE] == state and _is_inner(s, right):
                    right = nodes[right, _AFTER]
                deletion += _error(s, left, right, start, nodes[right, _TIME]) - into
        else:
            deletion = inf
        node = nodes[node, _SIBLING]
    s.costs[state, _DELETE], s.costs[state, _TIDY] = deletion, tidying
    s.costs[state, _CURVATURE] = curvature


@helper
def _merge_cost(s: _Search, state: int, other: int) -> float:
    """The added error if both take the one vector that is best for them."""
    coupling, node = 0.0, s.books[state, _HEAD]
    while node >= 0:
        for neighbour in (s.nodes[node, _BEFORE], s.nodes[node, _AFTER]):
            if neighbour >= 0 and s.nodes[neighbour, _STATE] == other:
                coupling += weight_sums(abs(s.nodes[neighbour, _TIME] - s.nodes[node, _TIME]))[1]
        node = s.nodes[node, _SIBLING]
    mine, theirs, cost = s.costs[state, _CURVATURE], s.costs[other, _CURVATURE], 0.0
    for d in range(s.states.shape[1]):
        gap = s.states[state, d] - s.states[other, d]
        pull = s.slopes[state, d] + s.slopes[other, d] + (theirs + coupling) * gap
        cost += gap * (theirs * gap + 2 * s.slopes[other, d])
        cost -= pull * pull / (mine + theirs + 2 * coupling)
    return cost


@lean_kernel
def _cost_merge(s: _Search, state: int, members: Array, distances: Array) -> None:
    for index, other in enumerate(members):
        distance = inf if other == state else 0.0
        for d in range(s.states.shape[1]):
            distance += (s.states[state, d] - s.states[other, d]) ** 2
        distances[index] = distance
    s.costs[state, _MERGE] = inf
    for _ in range(min(_PARTNERS, len(members) - 1)):
        nearest = 0
        for index in range(len(members)):
            nearest = index if distances[index] < distances[nearest] else nearest
        distances[nearest], cost = inf, _merge_cost(s, state, members[nearest])
        if cost < s.costs[state, _MERGE]:
            s.costs[state, _MERGE], s.books[state, _PARTNER] = cost, members[nearest]


@lean_kernel
def _refit(s: _Search, chosen: Array, matrix: Array, rows: Array) -> None:
    """Eq. 8 for the `chosen` states, whose neighbours' costs go out of date."""
    for slot, state in enumerate(chosen):
        node = s.books[state, _HEAD]
        while node >= 0:
            for neighbour in (s.nodes[node, _BEFORE], s.nodes[node, _AFTER]):
                if neighbour < 0:
                    continue
                here, there = s.nodes[node, _TIME], s.nodes[neighbour, _TIME]
                start, stop, other = min(here, there), max(here, there), s.nodes[neighbour, _STATE]
                a, b, c = weight_sums(stop - start)
                matrix[slot, slot] += a if here < there else c
                free = s.books[other, _SLOT] >= 0
                if free:
                    matrix[slot, s.books[other, _SLOT]] += b
                for d in range(rows.shape[1]):
                    early, late = weighted_frames(s.sums, start, stop, d)
                    rows[slot, d] += early if here < there else late
                    rows[slot, d] -= 0 if free else b * s.states[other, d]
                s.books[other, _STALE] = 1
            node = s.nodes[node, _SIBLING]
    solve_in_place(matrix, rows)
    for slot, state in enumerate(chosen):
        s.books[state, _SLOT], s.books[state, _STALE] = -1, 1
        for d in range(rows.shape[1]):
            s.states[state, d] = rows[slot, d]


@helper
def _choose(s: _Search, state: int, chosen: Array, count: int) -> int:
    if s.books[state, _SLOT] >= 0 or s.books[state, _HEAD] < 0:
        return count
    s.books[state, _SLOT], chosen[count] = count, state
    return count + 1


@helper
def _unlink(s: _Search, node: int, chosen: Array, count: int) -> int:
    left, right = s.nodes[node, _BEFORE], s.nodes[node, _AFTER]
    s.nodes[left, _AFTER], s.nodes[right, _BEFORE], s.nodes[node, _STATE] = right, left, -1
    count = _choose(s, s.nodes[left, _STATE], chosen, count)
    return _choose(s, s.nodes[right, _STATE], chosen, count)


@lean_kernel
def _operate(s: _Search, state: int, operation: int, chosen: Array) -> int:
    """Change the nodes. Returns how many states were `chosen` to be fitted again."""
    nodes, books, count = s.nodes, s.books, 0
    if operation == _DELETE:
        node, books[state, _HEAD] = books[state, _HEAD], -1
        while node >= 0:
            count, node = _unlink(s, node, chosen, count), nodes[node, _SIBLING]
        return count
    node = books[state, _NODE]
    if operation == _MERGE:
        other = books[state, _PARTNER]
        while books[other, _HEAD] >= 0:
            node = books[other, _HEAD]
            books[other, _HEAD], nodes[node, _STATE] = nodes[node, _SIBLING], state
            nodes[node, _SIBLING], books[state, _HEAD] = books[state, _HEAD], node
        nodes[-1, _STATE] = nodes[-2, _STATE]
    elif books[state, _STEP]:
        nodes[node, _TIME] += books[state, _STEP]
    else:
        count, elder = _unlink(s, node, chosen, count), books[state, _HEAD]
        if elder == node:
            books[state, _HEAD] = nodes[node, _SIBLING]
        else:
            while nodes[elder, _SIBLING] != node:
                elder = nodes[elder, _SIBLING]
            nodes[elder, _SIBLING] = nodes[node, _SIBLING]
    return _choose(s, state, chosen, count)


@lean_kernel
def _cheapest(
    s: _Search, members: Array, distances: Array, may_tidy: bool, least_gain: float
) -> tuple[int, int, int]:
    """The state of the best node operation that gains, or -1; and the best way to lose a state."""
    for state in members:
        if s.books[state, _STALE]:
            _cost_nodes(s, state)
    for state in members:
        if s.books[state, _STALE] or s.books[s.books[state, _PARTNER], _STALE]:
            _cost_merge(s, state, members, distances)
    tidiest, gain, victim, operation = -1, least_gain if may_tidy else inf, members[0], _MERGE
    for state in members:
        s.books[state, _STALE] = 0
        if -s.costs[state, _TIDY] > gain:
            tidiest, gain = state, -s.costs[state, _TIDY]
        for kind in (_DELETE, _MERGE):
            if s.costs[state, kind] < s.costs[victim, operation]:
                victim, operation = state, kind
    return tidiest, victim, operation


@kernel
def _search(s: _Search, target: int, groups: int, max_tidying: int, least_gain: float) -> None:
    size = len(s.states)
    members, chosen, distances = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size)
    while groups:
        for group in range(groups):
            count, tidied = 0, 0
            for state in range(size * group // groups, size * (group + 1) // groups):
                if s.books[state, _HEAD] >= 0:
                    members[count], s.books[state, _STALE], count = state, 1, count + 1
            while True:
                may_tidy = tidied < max_tidying
                tidiest, state, operation = _cheapest(
                    s, members[:count], distances, may_tidy, least_gain
                )
                if tidiest >= 0:
                    state, operation, tidied = tidiest, _TIDY, tidied + 1
                elif count > target:
                    gone = state if operation == _DELETE else s.books[state, _PARTNER]
                    count, s.books[gone, _STALE] = count - 1, 1
                    for index in range(count):
                        members[index] = (
                            members[count] if members[index] == gone else members[index]
                        )
                else:
                    break
                free = _operate(s, state, operation, chosen)
                _refit(
                    s, chosen[:free], np.zeros((free, free)), np.zeros((free, s.states.shape[1]))
                )
        groups //= 2
