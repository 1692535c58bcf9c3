"""The greedy search of Klapuri, Virtanen and Helén (their sections 3.2 to 3.4), on one sequence.

Nodes and states keep the numbers of the frames that they started from, so a group is a range of
numbers. A transition covers the frames from its first node up to its second, and an extra node at
time T makes one of the last frame. Errors leave out the frames' own energy, which never changes.
"""

from typing import NamedTuple

import numpy as np
from numpy import inf

from timbre_torch.kernels.cpu.ism import weight_sums
from timbre_torch.kernels.cpu.jit import Array, helper, kernel, lean_kernel

__all__: list[str] = []

_PARTNERS = 5  # the paper's M
_NONE = -1
_NODE = np.dtype([("time", int), ("state", int), ("before", int), ("after", int)])
# A state has `size` nodes, all numbered from `first` to `last`. Its costs may be `stale`.
_MEMBERSHIP = [("size", int), ("first", int), ("last", int), ("stale", int)]
# The paper's c_sdel, c_smerge and p_smerge, and the state's diagonal entry of WᵀW.
_COSTS = [("delete_cost", float), ("merge_cost", float), ("partner", int), ("curvature", float)]
# The least c_ndel or c_nmove of its nodes, which node has it, and d_nmove (0 to delete the node).
_NODE_COSTS = [("node_cost", float), ("node", int), ("step", int)]


class _Search(NamedTuple):
    sums: Array
    """(2, T + 1, D): the sums of x(i) and of i x(i) over the frames before each time."""
    nodes: Array
    """(T + 1,) records, as a linked list in time."""
    states: Array
    """(T,) records."""
    vectors: Array
    """(T, D): the paper's S."""
    slopes: Array
    """(T, D): half the error's gradient by each vector."""
    overlaps: Array
    """(T,): one row of WᵀW."""


def greedy(frames: Array, vectors: Array, marks: Array, *, grouped: bool) -> None:
    """Fit `frames` (T, D). Write the states into `vectors` (K, D), and each node's into `marks`."""
    size, index, target = len(frames), np.arange(len(frames) + 1), len(vectors)
    nodes, states = np.zeros(size + 1, _NODE), np.zeros(size, _MEMBERSHIP + _COSTS + _NODE_COSTS)
    nodes["time"], nodes["before"], nodes["after"] = index, index - 1, index + 1
    nodes["state"] = index.clip(max=size - 1)
    states["size"], states["first"], states["last"] = 1, index[:-1], index[:-1]
    sums = np.zeros((2, size + 1, frames.shape[1]))
    sums[:, 1:] = frames.cumsum(0), (frames * index[:-1, None]).cumsum(0)
    search = _Search(sums, nodes, states, frames.copy(), np.zeros(frames.shape), np.zeros(size))
    # An operation must gain more than rounding can, or a node might move to and fro for ever.
    least_gain = 1e-13 * float(np.square(frames).sum()) + 1e-300
    groups = 1
    while grouped and size > 2 * target * groups:
        groups *= 2
    while groups:
        for group in range(groups):
            members = index[size * group // groups : size * (group + 1) // groups]
            _reduce(search, members, target, float(target) if grouped else inf, least_gain)
        groups //= 2
    kept = nodes[:size][nodes["state"][:size] != _NONE]
    used, marks[kept["time"]] = np.unique(kept["state"], return_inverse=True)
    vectors[: len(used)] = search.vectors[used]


@kernel
def _reduce(s: _Search, members: Array, target: int, allowance: float, least_gain: float) -> None:
    """Bring a group down to `target` states, with at most `allowance` operations on nodes."""
    for state in members:
        s.states[state].stale = True
    while True:
        members = np.array([state for state in members if s.states[state].size])
        _update_costs(s, members, np.empty(len(members)))
        by_node = by_deletion = by_merge = members[0]
        for state in members:
            own = s.states[state]
            own.stale = False
            by_node = state if own.node_cost < s.states[by_node].node_cost else by_node
            by_merge = state if own.merge_cost < s.states[by_merge].merge_cost else by_merge
            if own.delete_cost < s.states[by_deletion].delete_cost:
                by_deletion = state
        best = s.states[by_node]
        if allowance and best.node_cost < -least_gain:
            allowance -= 1
            free = _move_node(s, best.node, best.step) if best.step else _delete_node(s, best.node)
        elif len(members) <= target:
            return
        elif s.states[by_deletion].delete_cost <= s.states[by_merge].merge_cost:
            free = _delete_state(s, by_deletion)
        else:
            free = _merge_states(s, by_merge, s.states[by_merge].partner)
        _update_vectors(s, np.array([state for state in set(free) if s.states[state].size]))


# The paper's four operations. Each returns the states whose vectors are then updated.


@kernel
def _delete_state(s: _Search, state: int) -> list[int]:
    free, s.states[state].stale = [state], True
    for node in range(s.states[state].first, s.states[state].last + 1):
        if s.nodes[node].state == state:
            free += _delete_node(s, node)
    return free


@kernel
def _merge_states(s: _Search, state: int, partner: int) -> list[int]:
    kept, gone = s.states[state], s.states[partner]
    for node in range(gone.first, gone.last + 1):
        if s.nodes[node].state == partner:
            s.nodes[node].state = state
    kept.first, kept.last = min(kept.first, gone.first), max(kept.last, gone.last)
    kept.size, gone.size, gone.stale = kept.size + gone.size, 0, True
    return [state]


@kernel
def _delete_node(s: _Search, node: int) -> list[int]:
    gone = s.nodes[node]
    left, right, state = s.nodes[gone.before], s.nodes[gone.after], gone.state
    left.after, right.before, gone.state = gone.after, gone.before, _NONE
    s.states[state].size -= 1
    return [left.state, state, right.state]


@kernel
def _move_node(s: _Search, node: int, step: int) -> list[int]:
    s.nodes[node].time += step
    return [s.nodes[node].state]


@kernel
def _update_vectors(s: _Search, free: Array) -> None:
    """Eq. 8, as the one Newton step that a quadratic needs."""
    matrix = np.empty((len(free), len(free)))
    for row, state in enumerate(free):
        _normal_equation(s, state, free, True)
        for column, other in enumerate(free):
            matrix[row, column] = s.overlaps[other]
    for pivot, other in enumerate(free):  # Gauss-Jordan, because Numba's linalg needs SciPy
        for row, state in enumerate(free):
            if row != pivot and matrix[row, pivot] != 0:
                factor = matrix[row, pivot] / matrix[pivot, pivot]
                _subtract(matrix[row], factor, matrix[pivot])
                _subtract(s.slopes[state], factor, s.slopes[other])
    for row, state in enumerate(free):
        _subtract(s.vectors[state], 1 / matrix[row, row], s.slopes[state])


@helper
def _subtract(row: Array, factor: float, other: Array) -> None:
    for column in range(len(row)):
        row[column] -= factor * other[column]


@lean_kernel
def _normal_equation(s: _Search, state: int, others: Array, changing: bool) -> None:
    """Work out the slope and curvature of `state`, and its overlaps with `others`, itself included.

    If it is `changing`, its costs and those of its neighbours go out of date.
    """
    for other in others:
        s.overlaps[other] = 0
    s.slopes[state] = 0
    for node in range(s.states[state].first, s.states[state].last + 1):
        here = s.nodes[node]
        for neighbour in (here.before, here.after):
            if here.state != state or neighbour == _NONE:
                continue
            there, leaving = s.nodes[neighbour], neighbour > node
            start, stop = min(here.time, there.time), max(here.time, there.time)
            early, cross, late = weight_sums(stop - start)
            own = early if leaving else late
            s.overlaps[state] += own
            s.overlaps[there.state] += cross
            for d in range(s.vectors.shape[1]):
                falling, rising = _ramp_sums(s, start, stop, d)
                fitted = own * s.vectors[state, d] + cross * s.vectors[there.state, d]
                s.slopes[state, d] += fitted - (falling if leaving else rising)
            if changing:
                s.states[state].stale = s.states[there.state].stale = True
    s.states[state].curvature = s.overlaps[state]


@lean_kernel
def _update_costs(s: _Search, members: Array, distances: Array) -> None:
    """Section 3.3. `distances` is room for a number for each of the `members`."""
    for state in members:
        if s.states[state].stale:
            _normal_equation(s, state, members, False)
            _update_node_costs(s, state)
    for state in members:
        if s.states[state].stale or s.states[s.states[state].partner].stale:
            _update_merge_cost(s, state, members, distances)


@helper
def _update_node_costs(s: _Search, state: int) -> None:
    """The costs of deleting `state`, and of deleting or moving one of its nodes."""
    own, end = s.states[state], len(s.states) - 1
    own.node_cost = inf
    own.delete_cost = inf if own.first == 0 or own.last == end else 0  # the ends keep their nodes
    for node in range(max(own.first, 1), min(own.last + 1, end)):
        here = s.nodes[node]
        if here.state != state:
            continue
        left, right = s.nodes[here.before], s.nodes[here.after]
        into, onward = _error(s, left, here), _error(s, here, right)
        for step in range(-1, 2):
            here.time, error = here.time + step, inf
            if step == 0 and own.size > 1:
                error = _error(s, left, right)
            elif step != 0 and left.time < here.time < right.time:
                error = _error(s, left, here) + _error(s, here, right)
            here.time -= step
            if error - into - onward < own.node_cost:
                own.node_cost, own.node, own.step = error - into - onward, node, step
        own.delete_cost -= onward
        if left.state != state:  # one transition would replace this run of the state's nodes
            while right.state == state and right.time < end:
                right = s.nodes[right.after]
            own.delete_cost += _error(s, left, right) - into


@helper
def _update_merge_cost(s: _Search, state: int, members: Array, distances: Array) -> None:
    """The least error added if `state` and a near one take the vector that is best for both."""
    for index, other in enumerate(members):
        distance = inf if other == state else 0.0
        for d in range(s.vectors.shape[1]):
            distance += (s.vectors[state, d] - s.vectors[other, d]) ** 2
        distances[index] = distance
    _normal_equation(s, state, members, False)
    own = s.states[state]
    own.merge_cost = inf
    for _ in range(min(_PARTNERS, len(members) - 1)):
        nearest = distances.argmin()
        distances[nearest], other = inf, members[nearest]
        curvature, overlap, cost = s.states[other].curvature, s.overlaps[other], 0.0
        for d in range(s.vectors.shape[1]):
            # The other takes this state's vector, and then both move together.
            gap = s.vectors[state, d] - s.vectors[other, d]
            slope = s.slopes[state, d] + s.slopes[other, d] + (curvature + overlap) * gap
            cost += gap * (curvature * gap + 2 * s.slopes[other, d])
            cost -= slope * slope / (own.curvature + curvature + 2 * overlap)
        if cost < own.merge_cost:
            own.merge_cost, own.partner = cost, other


@helper
def _error(s: _Search, left: np.record, right: np.record) -> float:
    """The error of the transition between two nodes."""
    early, cross, late = weight_sums(right.time - left.time)
    error = 0.0
    for d in range(s.vectors.shape[1]):
        first, second = s.vectors[left.state, d], s.vectors[right.state, d]
        falling, rising = _ramp_sums(s, left.time, right.time, d)
        error += first * (early * first + 2 * (cross * second - falling))
        error += second * (late * second - 2 * rising)
    return error


@helper
def _ramp_sums(s: _Search, start: int, stop: int, d: int) -> tuple[float, float]:
    """The sums of (1 - w) x and of w x over a transition, for feature `d`."""
    whole = s.sums[0, stop, d] - s.sums[0, start, d]
    rising = (s.sums[1, stop, d] - s.sums[1, start, d] - start * whole) * (1 / (stop - start))
    return whole - rising, rising
