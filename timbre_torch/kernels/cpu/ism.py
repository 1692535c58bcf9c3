"""The dynamic program for an interpolating state model's nodes, on one sequence.

Running sums give a transition's gain in time that does not grow with its length. A vector holds
the transitions from one start to consecutive stops.
"""

import numpy as np
from numpy import inf

from timbre_torch.kernels.cpu import vector as v
from timbre_torch.kernels.cpu.jit import Array, helper, kernel
from timbre_torch.kernels.cpu.simd import VECTOR_BYTES

__all__: list[str] = []

_LANES = VECTOR_BYTES // 8


@helper
def weight_sums(length: int) -> tuple[float, float, float]:
    """The sums of (1 - w)², (1 - w) w and w² over a transition, without its last node's frame."""
    squares = (length - 1) * (2 * length - 1) / (6 * length)
    return 1 + squares, (length - 1) / 2 - squares, squares


@kernel
def best_nodes(products: Array, gram: Array, price: float, longest: int, marks: Array) -> None:
    """Write the state of each node into `marks` (time,). See `inference.ism.plain`."""
    time, count = products.shape
    sums, timed_sums = np.zeros((count, time + _LANES)), np.zeros((count, time + _LANES))
    for t in range(time - 1):
        for k in range(count):
            sums[k, t + 1] = sums[k, t] + 2 * products[t, k]
            timed_sums[k, t + 1] = timed_sums[k, t] + 2 * t * products[t, k]
    longest = min(longest, time - 1)
    early, cross, late, inverse, node_price = np.zeros((5, longest + _LANES))  # by length
    for length in range(1, longest + _LANES):
        early[length], cross[length], late[length] = weight_sums(length)
        inverse[length], node_price[length] = 1 / length, price if length <= longest else inf
    # For a node in each state at each time: the best gain so far, and the time of the node before.
    gains, origins = np.full(sums.shape, -inf), np.zeros(sums.shape)
    gains[:, 0] = 0
    leaving, arriving = np.empty(count * _LANES), np.empty(count * _LANES)

    def score_ends(start: int, length: int) -> None:
        """What each state adds to the gain as a transition's first state, and as its second."""
        stop, scale = start + length, v.load(inverse, length)
        first_weight, second_weight = v.load(early, length), v.load(late, length)
        for k in range(count):
            whole = v.load(sums[k], stop) - sums[k, start]
            timed = v.load(timed_sums[k], stop) - timed_sums[k, start]
            rising, square = (timed - whole * start) * scale, gram[k, k]
            v.store(leaving, k * _LANES, whole - rising - first_weight * square + gains[k, start])
            v.store(arriving, k * _LANES, rising - second_weight * square)

    for start in range(time - 1):
        for length in range(1, min(longest + 1, time - start), _LANES):
            score_ends(start, length)
            stop, overlap = start + length, v.load(cross, length) * 2
            for j in range(count):
                gain, best = v.full(gram, -inf), v.load(gains[j], stop)
                for i in range(count):
                    gain = v.maximum(gain, v.load(leaving, i * _LANES) - overlap * gram[j, i])
                gain += v.load(arriving, j * _LANES) - v.load(node_price, length)
                origin = v.where(gain > best, v.full(gram, start), v.load(origins[j], stop))
                v.store(gains[j], stop, v.maximum(gain, best))
                v.store(origins[j], stop, origin)

    stop = time - 1
    marks[stop] = np.argmax(gains[:, stop] + 2 * products[stop] - np.diag(gram))
    while stop > 0:
        start = int(origins[marks[stop], stop])
        score_ends(start, stop - start)
        marks[start] = np.argmax(leaving[::_LANES] - 2 * cross[stop - start] * gram[marks[stop]])
        stop = start
