"""The CPU twin of `plain`: lays out a chain for the kernels, and shares it among threads."""

import itertools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from timbre_torch.inference.hmm.chain import Chain
from timbre_torch.kernels.cpu import hmm as kernels
from timbre_torch.kernels.cpu import hmm_lockstep as lockstep
from timbre_torch.kernels.cpu.jit import run_jobs
from timbre_torch.kernels.cpu.vector import EXP_CUTOFF, VECTOR_BYTES

__all__: list[str] = []

_BLOCK = 8  # sequences that step together
_JOB_FRAMES = 4000  # fewer are not worth waking a thread
_JOBS_A_THREAD = 2
_FEW_SOURCES = 24  # of a state, which are compared faster one by one than in vectors
_TRUSTED = {32: 1e-10, 64: 1e-76}


def forward(chain: Chain, best: bool, keep: bool) -> tuple[Tensor, Tensor]:
    """See `plain.forward`."""
    initial, transition, emissions, final, lengths = _arrays(*chain)
    shape = (*lengths.shape, emissions.shape[2] if keep else 0, emissions.shape[3])
    predicted, score = np.empty(shape, emissions.dtype), np.zeros(lengths.shape)
    lanes = VECTOR_BYTES // emissions.itemsize
    # With enough sequences and one table of moves, sequences fill the lanes and not states.
    abreast = lengths.shape[1] >= lanes and transition.shape[1] == 1 and (transition < np.inf).all()
    if abreast:
        tables: list[Any] = [_sources(matrix[0], best) for matrix in transition]
        room: tuple[int, ...]
        kernel, room = lockstep.forward, ((3 + lanes) * _padded(shape[3], 8) * lanes,)
    else:
        moves = _Layout(transition, by_source=False)
        kernel, tables, room = kernels.forward, moves.groups, (3, _BLOCK, 3 * moves.width)

    def work(at: tuple[int, slice]) -> None:
        given = initial[at], tables[at[0]], emissions[at], final[at], lengths[at]
        kernel(*given, best, predicted[at], score[at], _filled(room, -np.inf, emissions.dtype))

    run_jobs(work, _jobs(chain, lanes if abreast else 1))
    return torch.from_numpy(score.astype(emissions.dtype)), torch.from_numpy(predicted)


def smooth(chain: Chain, predicted: Tensor, weight: Tensor, count: bool) -> tuple[Tensor, Tensor]:
    """See `plain.smooth`."""
    transition, *by_sequence = _arrays(*chain[1:], predicted, weight)
    moves = _Layout(transition, by_source=True)
    posteriors, jobs = np.empty_like(by_sequence[0]), _jobs(chain)

    def work(at: tuple[int, slice]) -> np.ndarray:
        steps, *table = moves.scores.shape[1:]
        counts = np.zeros((steps if count else 0, *table))
        scratch = moves.filled(table, 0), moves.filled((_BLOCK, 7, 3 * moves.width), 0)
        given = (values[at] for values in by_sequence)
        kernels.smooth(moves.groups[at[0]], *given, posteriors[at], counts, *scratch)
        return counts

    counts = np.zeros_like(transition)
    for (group, _), table in zip(jobs, run_jobs(work, jobs), strict=True):
        if count:
            moves.add(table, counts[group])
    return torch.from_numpy(posteriors), torch.from_numpy(counts)


def backtrace(chain: Chain, predicted: Tensor) -> Tensor:
    """See `plain.backtrace`."""
    transition, *by_sequence = _arrays(*chain[1:], predicted)
    path = np.empty(predicted.shape[:3], np.int64)
    terms = np.count_nonzero(transition != -np.inf) / max(1, len(transition) * transition.shape[3])
    room = []
    if transition.shape[1] == 1 and terms <= _FEW_SOURCES:
        kernel = lockstep.backtrace
        tables: list[Any] = [_sources(matrix[0], True) for matrix in transition]
    else:
        moves = _Layout(transition, by_source=True)
        kernel, tables, room = kernels.backtrace, moves.groups, [(1, _BLOCK, moves.width)]

    def work(at: tuple[int, slice]) -> None:
        scratch = (_filled(shape, 0, transition.dtype) for shape in room)
        kernel(tables[at[0]], *(values[at] for values in by_sequence), path[at], *scratch)

    run_jobs(work, _jobs(chain))
    return torch.from_numpy(path)


class _Layout:
    """The `kernels.Moves` of all groups, with a lane for each source or else for each target."""

    def __init__(self, transition: np.ndarray, *, by_source: bool) -> None:
        self.dtype, self.states = transition.dtype, transition.shape[3]
        bits, lanes = 8 * self.dtype.itemsize, VECTOR_BYTES // self.dtype.itemsize
        self.width = _padded(self.states, lanes)
        self.top = transition.max((2, 3))
        self.top[self.top == -np.inf] = 0
        self.sources, self.targets = np.nonzero((transition > -np.inf).any((0, 1)))
        distance = self.sources - self.targets + self.states
        present = np.bincount(distance, minlength=2 * self.states) > 0
        self.offsets = self.states - np.flatnonzero(present)
        terms = len(self.offsets)
        banded = 0 < terms <= self.states // 2 + 1
        if banded:
            self.terms = (present.cumsum() - 1)[distance]
            self.scores = self.filled((*self.top.shape, terms, self.width), -np.inf)
            lane = self.sources if by_source else self.targets
            self.scores[..., self.terms, lane] = transition[..., self.sources, self.targets]
            self.weights = self.scores
        else:
            self.offsets = self.offsets[:0]
            self.scores = self.filled((*self.top.shape, self.states, self.width), -np.inf)
            self.scores[..., : self.states] = transition.swapaxes(2, 3) if by_source else transition
            self.weights = self.filled(self.scores.shape, 0)
            with np.errstate(invalid="ignore"):
                relative = self.scores - self.top[..., None, None]
            np.exp(relative, out=self.weights, where=relative > EXP_CUTOFF[bits])
        tables = zip(self.scores, self.weights, self.top, strict=True)
        self.groups = [kernels.Moves(self.offsets, *own, _TRUSTED[bits]) for own in tables]

    def add(self, table: np.ndarray, matrices: np.ndarray) -> None:
        """Add a group's `table`, laid out by source, to `matrices` (steps, states, states)."""
        if len(self.offsets):
            matrices[:, self.sources, self.targets] += table[:, self.terms, self.sources]
        else:
            matrices += table[..., : self.states].swapaxes(1, 2)

    def filled(self, shape: Any, value: float) -> np.ndarray:
        return _filled(shape, value, self.dtype)


def _sources(matrix: np.ndarray, best: bool) -> lockstep.Sources:
    """The transitions (states, states) of one group, by target."""
    states, bits = len(matrix), 8 * matrix.itemsize
    targets, sources = np.nonzero(~np.isneginf(matrix.T))
    table, top = np.empty((0, 0), matrix.dtype), 0.0
    if len(sources) > states * (states / 2 if best else max(3, states / 12)):
        table = np.full((states, _padded(states, 8)), -np.inf if best else 0, matrix.dtype)
        if best:
            table[:, :states] = matrix
        else:
            top = float(matrix.max())
            np.exp(matrix - top, out=table[:, :states], where=matrix - top > EXP_CUTOFF[bits])
    edges, scores = targets.searchsorted(np.arange(states + 1)), matrix[sources, targets]
    return lockstep.Sources(edges, sources.copy(), scores, table, top, _TRUSTED[bits])


def _padded(size: int, unit: int) -> int:
    return size + -size % unit


def _filled(shape: Any, value: float, dtype: np.dtype) -> np.ndarray:
    """An array whose vectors do not straddle cache lines."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + VECTOR_BYTES, np.uint8)
    start = -memory.ctypes.data % VECTOR_BYTES
    array = memory[start : start + size].view(dtype).reshape(shape)
    array.fill(value)
    return array


def _arrays(*tensors: Tensor) -> list[np.ndarray]:
    return [np.ascontiguousarray(tensor.numpy(force=True)) for tensor in tensors]


def _jobs(chain: Chain, unit: int = 1) -> list[tuple[int, slice]]:
    """Runs of at least `unit` sequences, each in one group."""
    groups, sequences, time, _ = chain.emissions.shape
    wanted = -(-_JOBS_A_THREAD * torch.get_num_threads() // max(groups, 1))
    parts = max(1, min(wanted, sequences // unit, sequences * time // _JOB_FRAMES))
    edges = [sequences // unit * part // parts * unit for part in range(parts)] + [sequences]
    return [(g, slice(*pair)) for g in range(groups) for pair in itertools.pairwise(edges)]
