"""What the HMM's kernels are given."""

from typing import NamedTuple

import numpy as np

from timbre_torch.kernels.cpu.jit import Array, helper
from timbre_torch.kernels.cpu.simd import VECTOR_BYTES

__all__: list[str] = []


class Batch(NamedTuple):
    """A `Chain` in contiguous arrays, with the sequences of all groups in one dimension."""

    initial: Array
    """(sequences, states)."""
    transition: Array
    """(groups, steps, states, states)."""
    emissions: Array
    """(sequences, time, states)."""
    final: Array
    """(sequences, states)."""
    lengths: Array
    """(sequences,)."""


@helper
def group_of(batch: Batch, row: int) -> int:
    """The group whose transitions a sequence takes."""
    return row // (len(batch.lengths) // len(batch.transition))


@helper
def block_size(batch: Batch, rows: Array, first: int, most: int) -> int:
    """How many of the `rows` from the `first` on can step together, up to the `most`."""
    count, most = 1, min(most, len(rows) - first)
    while count < most and group_of(batch, rows[first + count]) == group_of(batch, rows[first]):
        count += 1
    return count


def pad_size(states: int, dtype: np.dtype) -> tuple[int, int]:
    """The lanes of a vector, and `states` up to a whole number of vectors."""
    lanes = VECTOR_BYTES // dtype.itemsize
    return lanes, states + -states % lanes


def allocate(rows: int, size: int, dtype: np.dtype, *, cleared: bool = False) -> Array:
    """An array (rows, size) whose vectors do not straddle cache lines."""
    memory = (np.zeros if cleared else np.empty)(rows * size + VECTOR_BYTES, dtype)
    start = -memory.ctypes.data % VECTOR_BYTES // dtype.itemsize
    return memory[start : start + rows * size].reshape(rows, size)
