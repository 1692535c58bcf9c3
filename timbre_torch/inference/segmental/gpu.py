"""The CUDA twin of `plain`: launches the Triton kernels where they fit and are trusted."""

from typing import Any

import torch
from torch import Tensor

from timbre_torch.inference import trial
from timbre_torch.inference.segmental import plain
from timbre_torch.inference.segmental.lattice import Lattice

__all__: list[str] = []

_MAX_LANES = 1 << 14  # of states by ages, or by states

smooth = plain.smooth


def forward(lattice: Lattice, durations: list[int], best: bool) -> tuple[Tensor, Tensor, Tensor]:
    """See `plain.forward`."""
    if ring := _usable_ring(lattice, durations):
        return _forward(lattice, durations, best, ring)
    return plain.forward(lattice, durations, best)


def backtrace(
    lattice: Lattice, durations: list[int], entering: Tensor, leaving: Tensor
) -> tuple[Tensor, Tensor]:
    """See `plain.backtrace`."""
    if ring := _usable_ring(lattice, durations):
        return _backtrace(lattice, durations, entering, leaving, ring)
    return plain.backtrace(lattice, durations, entering, leaving)


def _forward(
    lattice: Lattice, durations: list[int], best: bool, ring: int
) -> tuple[Tensor, Tensor, Tensor]:
    like = lattice.emissions
    entering = like.new_full(like.shape, -torch.inf, dtype=torch.float64)
    leaving = entering.clone()
    score = entering.new_empty(len(like))
    _launch("forward", lattice, durations, (entering, leaving, score), BEST=best, RING=ring)
    return score.to(like.dtype), entering, leaving


def _backtrace(
    lattice: Lattice, durations: list[int], entering: Tensor, leaving: Tensor, ring: int
) -> tuple[Tensor, Tensor]:
    path, chosen = (lattice.lengths.new_full(entering.shape[:2], -1) for _ in range(2))
    _launch("backtrace", lattice, durations, (entering, leaving, path, chosen), RING=ring)
    return path, chosen


def _launch(
    name: str, lattice: Lattice, durations: list[int], results: tuple[Tensor, ...], **fixed: Any
) -> None:
    from timbre_torch.kernels.cuda import segmental as fused

    (batch, time, states), scored = lattice.emissions.shape, lattice.segments.shape[3]
    numbers, block = {value - 1: n for n, value in enumerate(durations)}, trial.block(states)
    choices = lattice.lengths.new_tensor([numbers.get(age, -1) for age in range(fixed["RING"])])
    given = lattice if scored else lattice._replace(segments=lattice.emissions)
    scores = given[1:] if name == "backtrace" else given  # which needs no initial scores
    tensors = (x.contiguous() for x in (*scores, choices, *results))
    sizes = time, states, len(durations), scored
    warps = trial.warps(2 * block * max(block, fixed["RING"]))
    with trial.on_device(lattice.emissions):
        getattr(fused, name)[(batch,)](*tensors, *sizes, **fixed, BLOCK=block, num_warps=warps)


def _usable_ring(lattice: Lattice, durations: list[int]) -> int:
    """How many ages the kernels must follow; 0 if they cannot be used."""
    like, (batch, time, states) = lattice.emissions, lattice.emissions.shape
    block, ring = trial.block(states), trial.block(min(durations[-1], time))
    if not batch or block * max(block, ring) > _MAX_LANES:
        return 0

    def results(forward: Any, backtrace: Any, *more: int) -> list[Tensor]:
        few = sorted({1, 2, min(4, ring)})
        table, frames = (2, states, len(few)), (2, 7, states)
        shapes = (2, states), (2, states, states), table, table, frames, (*frames, len(few))
        lengths = lattice.lengths.new_tensor([7, 4])
        case = Lattice._make([*trial.random_scores(like, *shapes), lengths])
        score, *kept = forward(case, few, True, *more)
        return [score, *backtrace(case, few, *kept, *more), forward(case, few, False, *more)[0]]

    def both() -> tuple[list[Tensor], list[Tensor]]:
        return results(_forward, _backtrace, ring), results(plain.forward, plain.backtrace)

    return ring if trial.trusted("segmental", (like.device, like.dtype, block, ring), both) else 0
