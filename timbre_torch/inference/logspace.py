"""Sums of logarithms in which -inf is an ordinary value, with zero gradient and no NaN."""

import torch
from torch import Tensor

__all__: list[str] = []


def finite_max(scores: Tensor, dim: int) -> Tensor:
    """The largest score, or 0 where all are -inf. `dim` is kept, and no gradient flows."""
    top = scores.detach().amax(dim, keepdim=True)
    return top.masked_fill(top == -torch.inf, 0)


def logsumexp(scores: Tensor, dim: int) -> Tensor:
    """As torch's, but with a gradient of zero where all scores are -inf."""
    top = finite_max(scores, dim)
    mass = (scores - top).exp().sum(dim)
    total = mass.masked_fill(mass == 0, 1).log() + top.squeeze(dim)
    return total.masked_fill(mass == 0, -torch.inf)


def softmax(scores: Tensor, dim: int) -> Tensor:
    """As torch's, but zeros where all scores are -inf."""
    weights = (scores - finite_max(scores, dim)).exp()
    mass = weights.sum(dim, keepdim=True)
    return weights / mass.masked_fill(mass == 0, 1)


def sample_categorical(scores: Tensor, generator: torch.Generator | None) -> Tensor:
    """An index into the last dimension, drawn in proportion to exp(scores)."""
    device = scores.device if generator is None else generator.device
    uniform = torch.rand(scores.shape, generator=generator, device=device, dtype=scores.dtype)
    gumbel = -(-uniform.clamp_min(torch.finfo(scores.dtype).tiny).log()).log()
    return (scores - finite_max(scores, -1) + gumbel.to(scores.device)).argmax(-1)


def posterior_weight(score: Tensor, weight: Tensor) -> Tensor:
    """`weight`, but 0 where `score` is impossible and NaN where it is NaN.

    A NaN in a sequence must show in its results, although the kernels' exp drops it.
    """
    return weight.where(score > -torch.inf, 0).where(~score.isnan(), torch.nan)


def accumulation_dtype(device: torch.device) -> torch.dtype:
    """The type for long sums. Apple's MPS has no float64."""
    return torch.float32 if device.type == "mps" else torch.float64
