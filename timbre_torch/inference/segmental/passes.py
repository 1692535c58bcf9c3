"""The segmental passes on the fastest twin for the device, and the log-partition's gradient."""

from typing import Any

import torch
from torch import Tensor

from timbre_torch.inference.hmm.chain import check_lengths
from timbre_torch.inference.logspace import accumulation_dtype, posterior_weight
from timbre_torch.inference.operators import fastest_twin, needs_gradient, twin_operator
from timbre_torch.inference.segmental import plain
from timbre_torch.inference.segmental.lattice import Lattice
from timbre_torch.inference.segmental.plain import Expectations

__all__: list[str] = []


def twin(device: torch.device) -> Any:
    """The module whose `forward`, `smooth` and `backtrace` are the fastest on `device`."""
    return fastest_twin(__package__, device)


def _forward_shapes(lattice: list[Tensor], *_: Any) -> tuple[Tensor, ...]:
    like = Lattice(*lattice).emissions
    kept = (like.new_empty(like.shape, dtype=accumulation_dtype(like.device)) for _ in range(2))
    return like.new_empty(like.shape[0]), *kept


def _smooth_shapes(
    lattice: list[Tensor], durations: list[int], entering: Tensor, leaving: Tensor, keep: bool
) -> list[Tensor]:
    return list(plain.zero_expectations(Lattice(*lattice), entering, len(durations) if keep else 0))


@twin_operator("segmental_forward", fake=_forward_shapes)
def forward(
    lattice: list[Tensor], durations: list[int], best: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """See `plain.forward`."""
    named = Lattice(*lattice)
    check_lengths(named.lengths, named.emissions.shape[1])
    return twin(named.lengths.device).forward(named, durations, best)


@twin_operator("segmental_smooth", fake=_smooth_shapes)
def smooth(
    lattice: list[Tensor], durations: list[int], entering: Tensor, leaving: Tensor, keep: bool
) -> list[Tensor]:
    """See `plain.smooth`."""
    return list(twin(entering.device).smooth(Lattice(*lattice), durations, entering, leaving, keep))


def _backtrace_shapes(lattice: list[Tensor], *_: Any) -> tuple[Tensor, ...]:
    like = Lattice(*lattice).emissions
    return tuple(like.new_empty(like.shape[:2], dtype=torch.long) for _ in range(2))


@twin_operator("segmental_backtrace", fake=_backtrace_shapes)
def backtrace(
    lattice: list[Tensor], durations: list[int], entering: Tensor, leaving: Tensor
) -> tuple[Tensor, Tensor]:
    """See `plain.backtrace`."""
    return twin(entering.device).backtrace(Lattice(*lattice), durations, entering, leaving)


def expectations(lattice: Lattice, durations: list[int], *, keep: bool) -> Expectations:
    """The expectations, through the tensor code if they need a gradient."""
    if needs_gradient(*lattice):
        check_lengths(lattice.lengths, lattice.emissions.shape[1])
        return plain.smooth(lattice, durations, *plain.forward(lattice, durations, False)[1:], keep)
    _, entering, leaving = forward(list(lattice), durations, False)
    return Expectations(*smooth(list(lattice), durations, entering, leaving, keep))


class LogPartition(torch.autograd.Function):
    """The gradient of the log-partition is the posterior of whatever each score stands for."""

    @staticmethod
    def forward(context: Any, durations: list[int], *lattice: Tensor) -> Tensor:
        score, entering, leaving = forward(list(lattice), durations, False)
        context.save_for_backward(score, entering, leaving, *lattice)
        context.durations = durations
        return score

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        score, entering, leaving, *tensors = context.saved_tensors
        lattice, keep = Lattice(*tensors), context.needs_input_grad[-2]  # of the segments
        if needs_gradient(gradient, *lattice):  # for a second derivative
            found = expectations(lattice, context.durations, keep=keep)
        else:
            found = Expectations(*smooth(tensors, context.durations, entering, leaving, keep))
        frames = plain.frame_posteriors(lattice, found)
        counts = found.starts[:, 0], found.transition, found.duration, found.last, frames
        weight = posterior_weight(score, gradient)

        def weighted(count: Tensor) -> Tensor:
            return count.to(score.dtype) * weight.view(-1, *[1] * (count.ndim - 1))

        return None, *map(weighted, counts), weighted(found.segments) if keep else None, None
