"""The CPU twin of `plain`: one kernel call for each sequence, shared among threads."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from timbre_torch.inference.segmental.lattice import Lattice
from timbre_torch.inference.segmental.plain import Expectations, zero_expectations
from timbre_torch.kernels.cpu import segmental as kernels
from timbre_torch.kernels.cpu.jit import run_jobs

__all__: list[str] = []


def forward(lattice: Lattice, durations: list[int], best: bool) -> tuple[Tensor, Tensor, Tensor]:
    """See `plain.forward`."""
    entering, leaving = (np.full(lattice.emissions.shape, -np.inf) for _ in range(2))
    score = np.empty(len(entering))

    def work(row: int, sequence: kernels.Sequence, scratch: np.ndarray) -> None:
        running = np.empty(sequence.emissions.shape[::-1])
        score[row] = kernels.forward(sequence, best, entering[row], leaving[row], running, scratch)

    _for_each_sequence(lattice, durations, work)
    dtype = lattice.initial.dtype
    return torch.from_numpy(score).to(dtype), torch.from_numpy(entering), torch.from_numpy(leaving)


def smooth(
    lattice: Lattice, durations: list[int], entering: Tensor, leaving: Tensor, keep: bool
) -> Expectations:
    """See `plain.smooth`."""
    result = zero_expectations(lattice, entering, len(durations) if keep else 0)
    arrays = [part.numpy(force=True) for part in (entering, leaving, *result)]

    def work(row: int, sequence: kernels.Sequence, scratch: np.ndarray) -> None:
        entered, left, *out = (array[row] for array in arrays)
        kernels.smooth(sequence, entered, left, tuple(out), scratch)

    _for_each_sequence(lattice, durations, work)
    return result


def backtrace(
    lattice: Lattice, durations: list[int], entering: Tensor, leaving: Tensor
) -> tuple[Tensor, Tensor]:
    """See `plain.backtrace`."""
    path, choices = (torch.full(entering.shape[:2], -1, device="cpu") for _ in range(2))
    arrays = [part.numpy(force=True) for part in (entering, leaving, path, choices)]

    def work(row: int, sequence: kernels.Sequence, scratch: np.ndarray) -> None:
        kernels.backtrace(sequence, *(array[row] for array in arrays), scratch)

    _for_each_sequence(lattice, durations, work)
    return path, choices


def _for_each_sequence(lattice: Lattice, durations: list[int], work: Callable[..., None]) -> None:
    """Call `work(row, sequence, scratch)` for each sequence."""
    *tables, emissions, segments, lengths = (part.numpy(force=True) for part in lattice)
    frames = np.array(durations)

    def run(row: int) -> None:
        length = lengths[row]
        small = [table[row] for table in tables] + [emissions[row, :length]]
        parts = [np.array(part, np.float64, order="C") for part in small]
        own = np.ascontiguousarray(segments[row, :length])
        sequence = kernels.Sequence._make([*parts, own, frames])
        work(row, sequence, np.empty((2, max(min(length, frames[-1]), emissions.shape[2]))))

    run_jobs(run, range(len(lengths)))
