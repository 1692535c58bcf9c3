"""The CPU twin of `plain`: hands a chain to the kernels, and shares it among threads."""

import numpy as np
import torch
from torch import Tensor

from timbre_torch.inference.hmm import plain
from timbre_torch.inference.hmm.chain import Chain
from timbre_torch.kernels.cpu.hmm import backward, packed
from timbre_torch.kernels.cpu.hmm import forward as sum_product
from timbre_torch.kernels.cpu.hmm import viterbi as max_product
from timbre_torch.kernels.cpu.hmm.batch import Batch
from timbre_torch.kernels.cpu.hmm.layout import empty_layout
from timbre_torch.kernels.cpu.jit import run_jobs
from timbre_torch.kernels.cpu.simd import VECTOR_BYTES

__all__: list[str] = []

_JOB_NANOSECONDS = 500_000  # less work is not worth waking a thread

backtrace = plain.backtrace  # only streams need it apart from `viterbi`, for a few frames at a time


def forward(chain: Chain, best: bool, keep: bool) -> tuple[Tensor, Tensor]:
    """See `plain.forward`."""
    score, _, predicted = _run(_as_batch(chain), best=best, trace=False, keep=keep)
    return _by_group(score, chain), _by_group(predicted, chain)


def viterbi(chain: Chain) -> tuple[Tensor, Tensor]:
    """See `plain.viterbi`."""
    score, path, _ = _run(_as_batch(chain), best=True, trace=True, keep=False)
    return _by_group(score, chain), _by_group(path, chain)


def fast_path(scores: list[Tensor], lengths: Tensor | None, best: bool) -> list[Tensor] | None:
    """See `passes.fast_path`. The `scores` are initial, transition, emissions and perhaps final."""
    emissions = scores[2]
    if emissions.ndim != 3 or emissions.dtype not in (torch.float32, torch.float64):
        return None
    sequences, time, states = emissions.shape
    shapes = (states,), (states, states), emissions.shape, (states,)
    pairs = zip(scores, shapes, strict=False)
    if not all(part.shape == shape and part.dtype == emissions.dtype for part, shape in pairs):
        return None
    if lengths is not None and (lengths.shape != (sequences,) or lengths.dtype != torch.int64):
        return None
    counts = np.full(sequences, time) if lengths is None else _array(lengths)
    if not emissions.numel() or (lengths is not None and (counts.min() < 1 or counts.max() > time)):
        return None
    initial, transition, frames, *final = map(_array, scores)
    starts = initial[None].repeat(sequences, 0)
    ends = final[0][None].repeat(sequences, 0) if final else np.zeros_like(starts)
    batch = Batch(starts, transition[None, None], frames, ends, counts)
    found = _run(batch, best=best, trace=best, keep=False)
    return [torch.from_numpy(part) for part in found[: 1 + best]]


def smooth(chain: Chain, predicted: Tensor, weight: Tensor, count: bool) -> tuple[Tensor, Tensor]:
    """See `plain.smooth`."""
    batch = _as_batch(chain._replace(transition=chain.transition.mT))
    states, dtype = batch.emissions.shape[2], batch.emissions.dtype
    kept, given = _by_sequence(predicted), _by_sequence(weight)
    finite = np.isfinite(given)
    unit = np.abs(given[finite]).max(initial=0) or 1  # so that counts neither overflow nor vanish
    weights = np.stack([given, np.where(finite, given / unit, 0)])
    posteriors, jobs = np.empty_like(kept), _jobs(batch)
    # Jobs share a table of counts unless they share a group.
    tables = 1 if _splits_by_group(batch, len(jobs)) else len(jobs)
    counts = np.zeros((tables, len(batch.transition) * count, *batch.transition.shape[1:]))

    def work(job: int) -> None:
        layout, rows = empty_layout(states, dtype), jobs[job]
        block = sum_product.empty_block(len(rows), states, dtype)
        room = layout, block, backward.empty_tally(layout, states)
        backward.smooth(batch, rows, *room, kept, weights, posteriors, counts[job % tables])

    run_jobs(work, range(len(jobs)))
    total = np.zeros_like(batch.transition)
    if count and jobs:
        np.multiply(counts.sum(0).swapaxes(2, 3), unit, out=total, casting="same_kind")
        total[~finite.reshape(chain.lengths.shape).all(1)] = np.nan
    return _by_group(posteriors, chain), torch.from_numpy(total)


def _run(batch: Batch, *, best: bool, trace: bool, keep: bool) -> tuple[np.ndarray, ...]:
    """The score of all paths or the `best`; that path if we `trace`; `predicted` if we `keep`."""
    (sequences, time, states), dtype = batch.emissions.shape, batch.emissions.dtype
    score, path = np.empty(sequences), np.empty((sequences, time * trace), np.int64)
    predicted = np.empty((sequences, time, states * keep), dtype)
    in_one_vector = states * dtype.itemsize <= VECTOR_BYTES and batch.transition.shape[1] == 1
    packs = in_one_vector and (not best or (trace and states <= packed.MAX_PATH_STATES))

    def work(rows: np.ndarray) -> None:
        if packs and best and states == 2:
            max_product.two_states(batch, rows, score, path)
        elif packs:
            pack = packed.empty_pack(len(rows), time * trace, states, dtype)
            packed.run(batch, rows, pack, score, path, predicted)
        elif best:
            room = empty_layout(states, dtype), max_product.empty_trellis(time, states, dtype)
            max_product.viterbi(batch, rows, *room, score, path, predicted)
        else:
            block = sum_product.empty_block(len(rows), states, dtype)
            sum_product.forward(batch, rows, empty_layout(states, dtype), block, score, predicted)

    run_jobs(work, _jobs(batch))
    return score.astype(dtype), path, predicted.reshape(sequences, time * keep, states)


def _jobs(batch: Batch) -> list[np.ndarray]:
    """The sequences of each thread: group by group, and within a group the longest first."""
    (sequences, time, states), groups = batch.emissions.shape, len(batch.transition)
    if sequences <= 1:
        return [np.zeros(1, np.int64)] * sequences
    order = (-batch.lengths).reshape(groups, -1).argsort(1, "stable")
    if groups > 1:
        order += np.arange(0, sequences, sequences // groups)[:, None]
    nanoseconds = sequences * time * (4 * states + states**2 // 30)  # roughly, if dense
    parts = max(1, min(torch.get_num_threads(), sequences, nanoseconds // _JOB_NANOSECONDS))
    if _splits_by_group(batch, parts):
        return [order[part::parts].flatten() for part in range(parts)]
    return [order.ravel()[part::parts].copy() for part in range(parts)]


def _splits_by_group(batch: Batch, parts: int) -> bool:
    """Whether whole groups share out evenly enough among so many jobs."""
    groups = len(batch.transition)
    return groups >= 4 * parts or groups % max(parts, 1) == 0


def _as_batch(chain: Chain) -> Batch:
    initial, transition, emissions, final, lengths = chain
    by_sequence = _by_sequence(emissions), _by_sequence(final), _by_sequence(lengths)
    return Batch(_by_sequence(initial), _array(transition), *by_sequence)


def _array(values: Tensor) -> np.ndarray:
    return np.ascontiguousarray(values.numpy(force=values.requires_grad or not values.is_cpu))


def _by_sequence(values: Tensor) -> np.ndarray:
    """From (groups, sequences, ...) to a contiguous array with one dimension for both."""
    groups, sequences, *rest = values.shape
    return _array(values).reshape(groups * sequences, *rest)


def _by_group(values: np.ndarray, chain: Chain) -> Tensor:
    return torch.from_numpy(values.reshape(*chain.lengths.shape, *values.shape[1:]))
