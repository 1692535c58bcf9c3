"""Setting parameters from EM's statistics or from a user's values."""

import torch
from torch import Tensor

from timbre_torch.errors import require

__all__: list[str] = []

Statistics = dict[str, Tensor]
"""Sums over sequences, so those of several batches or processes simply add up."""


@torch.no_grad()
def update(parameter: Tensor, value: Tensor, seen: Tensor | None = None) -> None:
    """Set `parameter` in the rows that data were `seen` for, unless it is frozen."""
    if parameter.requires_grad:
        value = value.to(parameter)
        if seen is not None:
            value = value.where(seen.view(*seen.shape, *[1] * (value.ndim - seen.ndim)), parameter)
        parameter.copy_(value)


def update_logits(logits: Tensor, counts: Tensor) -> None:
    """Set each row that has any `counts` to their log proportions."""
    total = counts.sum(-1, keepdim=True)
    update(logits, (counts / total).log(), total > 0)


def pseudo_count_prior(log_probabilities: Tensor, smoothing: float) -> Tensor:
    """The log prior under which EM adds `smoothing` to every count."""
    return smoothing * log_probabilities.nan_to_num(neginf=0).sum()


def given(name: str, value: Tensor, like: Tensor) -> Tensor:
    """A user's finite `value`, in the shape and type of `like`. Dimensions of one may be absent."""
    value = torch.as_tensor(value, dtype=like.dtype, device=like.device)
    fits = value.squeeze().shape == like.squeeze().shape
    require(fits, f"{name} must be {tuple(like.shape)}, not {tuple(value.shape)}")
    require(value.isfinite().all(), f"{name} holds NaN or infinite values")
    return value.reshape(like.shape)


@torch.no_grad()
def set_probabilities(name: str, logits: Tensor, probabilities: Tensor | None) -> None:
    """Set `logits` from a user's rows of probabilities, if there are any."""
    if probabilities is not None:
        values = given(name, probabilities, logits)
        are_probabilities = (values >= 0).all() and ((values.sum(-1) - 1).abs() < 1e-3).all()
        require(are_probabilities, f"{name} must be probabilities whose rows sum to 1")
        logits.copy_(values.log())


def random_logits(*shape: int, seed: int) -> Tensor:
    """The logs of weights from 0.5 to 1.5, which break the symmetry among states."""
    return (0.5 + torch.rand(shape, generator=torch.Generator().manual_seed(seed))).log()


def require_counts(**counts: int) -> None:
    """Refuse any of the named sizes that is under 1."""
    for name, count in counts.items():
        require(count >= 1, f"{name} must be at least 1, not {count}")


def part(statistics: Statistics, prefix: str) -> Statistics:
    """The entries under `prefix`, without it."""
    names = [name for name in statistics if name.startswith(prefix)]
    return {name.removeprefix(prefix): statistics[name] for name in names}
