"""Slow random movement."""

import torch
from torch import Tensor

from timbre_torch.models.sourcefilter.playable.phases import smoothstep
from timbre_torch.models.synthesis import draws

__all__: list[str] = []

_KNOT_FRAMES = 28  # which keeps it under about 3 Hz
_RMS = (26 / 35) ** 0.5  # of smooth steps between standard normal knots


def slow_noise(seeds: Tensor, stream: int, first: int, frames: int, count: int) -> Tensor:
    """`count` curves (batch, frames, count) of RMS 1, from frame `first` on.

    Those of one seed (batch,) in different `stream`s are independent.
    """
    device = seeds.device
    lowest, highest = first // _KNOT_FRAMES, (first + frames) // _KNOT_FRAMES + 1
    knot = torch.arange(lowest, highest + 1, device=device)[:, None]
    values = draws.normal(seeds[:, None, None], stream, knot, torch.arange(count, device=device))
    frame = torch.arange(first, first + frames, device=device)
    before = frame // _KNOT_FRAMES - lowest
    share = smoothstep((frame % _KNOT_FRAMES).to(values) / _KNOT_FRAMES)[:, None]
    return torch.lerp(values[:, before], values[:, before + 1], share) / _RMS
