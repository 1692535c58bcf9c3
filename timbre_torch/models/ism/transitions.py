"""The squared error of a transition, in time that does not grow with its length.

A transition covers the frames from its first node up to its second. A last node at time T, which
no frame sees, lets the final frame be one too. Errors leave out the frames' own energy.
"""

import numpy as np

from timbre_torch.kernels.cpu.jit import helper

__all__: list[str] = []

Array = np.ndarray


def running_sums(frames: Array) -> Array:
    """(T + 1, 2, D): the sums of x(i) and of i x(i) over the frames before each time."""
    terms = np.stack([frames, frames * np.arange(len(frames))[:, None]], 1)
    return np.concatenate([np.zeros_like(terms[:1]), terms.cumsum(0)])


@helper
def weight_sums(length: int) -> tuple[float, float, float]:
    """The sums of (1 - w)², (1 - w) w and w² over a transition."""
    squares = (length - 1) * (2 * length - 1) / (6 * length)
    return 1 + squares, (length - 1) / 2 - squares, squares


@helper
def weighted_frames(sums: Array, start: int, stop: int, d: int) -> tuple[float, float]:
    """The sums of (1 - w) x and of w x for feature `d`."""
    whole = sums[stop, 0, d] - sums[start, 0, d]
    late = (sums[stop, 1, d] - sums[start, 1, d] - start * whole) * (1 / (stop - start))
    return whole - late, late


@helper
def transition_error(sums: Array, start: int, stop: int, first: Array, second: Array) -> float:
    """The error of moving from the state vector `first` to `second`."""
    a, b, c = weight_sums(stop - start)
    error = 0.0
    for d in range(len(first)):
        early, late = weighted_frames(sums, start, stop, d)
        error += first[d] * (a * first[d] + 2 * (b * second[d] - early))
        error += second[d] * (c * second[d] - 2 * late)
    return error


@helper
def solve_in_place(matrix: Array, rows: Array) -> None:
    """Replace `rows` by the solution of matrix @ x = rows, for a positive definite `matrix`."""
    for i in range(len(rows)):
        for j in range(len(rows)):
            if j != i and matrix[j, i] != 0:
                factor = matrix[j, i] / matrix[i, i]
                for k in range(i, len(rows)):
                    matrix[j, k] -= factor * matrix[i, k]
                for d in range(rows.shape[1]):
                    rows[j, d] -= factor * rows[i, d]
    for i in range(len(rows)):
        for d in range(rows.shape[1]):
            rows[i, d] /= matrix[i, i]
