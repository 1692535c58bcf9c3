"""Random numbers that depend only on a seed and a place.

A generator's numbers depend on what it drew before. These are the same in a batch and alone, in a
whole sound and in a piece of it, and on every device.
"""

import torch
from torch import Tensor

from timbre_torch.arguments import ArrayLike, as_integers, shape_error

__all__: list[str] = []

Seed = int | ArrayLike
"""Whole numbers (batch,), or one number, from which the rows count up."""

_MASK = 0xFFFFFFFF
_ODD_MULTIPLIERS = (0x7FEB352D, 0x2C1B3C6D)  # under 2³¹, so that products fit in int64
_BITS = 23  # so that float32 holds every draw, strictly between 0 and 1


def row_seeds(seed: Seed, batch: int, device: torch.device) -> Tensor:
    """Each row's seed (batch,)."""
    if isinstance(seed, int | float):  # which may be too large for a tensor
        seed = int(seed) & _MASK
    seeds = as_integers("seed", seed, device)
    if seeds.ndim == 0:
        return (seeds & _MASK) + torch.arange(batch, device=device)
    if seeds.shape != (batch,):
        raise shape_error("seed", seeds, f"a whole number or {batch} of them")
    return seeds


def uniform(seeds: Tensor, *place: Tensor | int) -> Tensor:
    """A float32 number between 0 and 1 for each seed and `place`, which are broadcast."""
    state = _hash((seeds + 1) & _MASK)
    for number in place:
        state = _hash((state * 3 + number + 1) & _MASK)
    return ((state >> (32 - _BITS)) + 0.5) / 2**_BITS


def normal(seeds: Tensor, *place: Tensor | int) -> Tensor:
    """As `uniform`, from a standard normal distribution."""
    return torch.special.ndtri(uniform(seeds, *place))


def _hash(state: Tensor) -> Tensor:
    """A multiply-xorshift hash of 32-bit numbers."""
    for multiplier in _ODD_MULTIPLIERS:
        state = ((state ^ (state >> 16)) * multiplier) & _MASK
    return state ^ (state >> 15)
