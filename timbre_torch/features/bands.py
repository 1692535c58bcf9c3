"""The frequency bands in which a playable instrument is measured and modelled.

Their scale is like the mel scale: even in Hz at the bottom, and in octaves at the top.
"""

import math

import torch
from torch import Tensor

__all__: list[str] = []

NUM_BANDS = 96
TOP_HZ = 16000.0
MAX_PARTIALS = 640  # which reach the top from 25 Hz
RUMBLE_HZ = 100.0  # what lies under this, and under half the pitch, is no part of a level
_CORNER_HZ = 400.0
_STEP = math.log1p(TOP_HZ / _CORNER_HZ) / (NUM_BANDS - 1)


def band_position(hz: Tensor) -> Tensor:
    """The fractional number of the band at each frequency, from 0 at 0 Hz to the last."""
    return ((hz / _CORNER_HZ).log1p() / _STEP).clamp(0, NUM_BANDS - 1)


def band_centres_hz(like: Tensor) -> Tensor:
    """The centres (bands,), with the device and type of `like`."""
    numbers = torch.arange(NUM_BANDS, device=like.device, dtype=like.dtype)
    return _CORNER_HZ * (numbers * _STEP).expm1()


def band_width_hz(hz: Tensor) -> Tensor:
    """How far apart the centres are at each frequency."""
    return (hz + _CORNER_HZ) * _STEP


def interpolate(values: Tensor, position: Tensor) -> Tensor:
    """Interpolate `values` (..., points) at fractional `position` (..., places) among them."""
    below = position.detach().floor().clamp(0, values.shape[-1] - 2)
    index = below.long()
    return values.gather(-1, index).addcmul(values.diff().gather(-1, index), position - below)


def partial_ratios(inharmonicity: Tensor, count: int) -> Tensor:
    """(..., count): each partial's frequency over the first's, for a string of stiffness (...)."""
    numbers = torch.arange(1, count + 1, device=inharmonicity.device, dtype=inharmonicity.dtype)
    stiffness = inharmonicity[..., None]
    return numbers * ((1 + stiffness * numbers.square()) / (1 + stiffness)).sqrt()
