"""How far, how fast and how regularly a curve swings, whatever its trend and its steps."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.features.curves import FRAME_RATE

__all__: list[str] = []

# Half periods in frames: 29 to 17 Hz, as in flutter-tonguing, and then 14 to 1.2 Hz.
FLUTTER_LAGS = (3, 4, 5)
SWING_LAGS = (6, 8, 10, 12, 14, 17, 20, 24, 29, 35, 42, 51, 62, 75)
SWING_PER_AMPLITUDE = 4 / torch.pi  # of a sinusoid
_MIN_CYCLES = 2.5  # in the whole curve. Fewer are a shape, and no oscillation
_EDGE_WEIGHT = 0.15  # of a swing of 0, which stands in where few frames have both neighbours
_LEAST_DUTY = 0.4
_RATE_SHARPNESS = 6


class Oscillation(NamedTuple):
    """All are (batch, windows)."""

    swing: Tensor
    """In the curve's units: the interval of an even trill, and 1.27 amplitudes of a sinusoid."""
    span: Tensor
    """The same while it swings, so that a trill's short upper notes give their whole interval."""
    rate_hz: Tensor
    regularity: Tensor
    """About 0 for noise, and over 0.4 for a vibrato or a trill."""


def oscillation(curve: Tensor, windows: Tensor, lags: tuple[int, ...]) -> Oscillation:
    """The strongest oscillation of `curve` (batch, time) whose half period is one of `lags`.

    A frame swings by how far it lies outside both of its neighbours at a lag. That is nothing on a
    slide or a step. `windows` (batch, windows, time) sum to 1 over time; NaN is a missing value.
    """
    present = curve.isfinite()
    values, margin = curve.where(present, 0), (lags[-1], lags[-1])
    padded, padded_present = F.pad(values, margin), F.pad(present, margin)
    num_frames, terms = present.sum(1, keepdim=True), []
    for lag in lags:
        before, after = (slice(at, at + curve.shape[1]) for at in (lags[-1] - lag, lags[-1] + lag))
        usable = present & padded_present[:, before] & padded_present[:, after]
        usable = usable & (num_frames >= 2 * _MIN_CYCLES * lag)
        bulge = (values - (padded[:, before] + padded[:, after]) / 2).abs()
        drift = (padded[:, before] - padded[:, after]).abs()
        contrast = (bulge - drift) / (bulge + drift + 1e-3)
        swing = (bulge - drift / 2).relu() * usable
        terms += [swing, (swing + 1e-6).sqrt(), contrast * usable, usable.to(values)]
    *sums, weight = (windows @ torch.stack(terms, 2)).unflatten(2, (-1, 4)).unbind(3)
    swing, root, contrast = (total / (weight + _EDGE_WEIGHT) for total in sums)
    # The root's square over the swing is the share of the frames that swing.
    span = swing / (root.square() / (swing + 1e-4)).clamp_min(_LEAST_DUTY)

    log_lags = curve.new_tensor(lags).log()
    # An odd multiple of the half period swings as much, so a lag counts by its lead over far
    # shorter ones.
    is_far_shorter = log_lags < log_lags[:, None] - math.log(2.2)
    lead = (swing - (swing[:, :, None] * is_far_shorter).amax(3)).relu()
    shares = (_RATE_SHARPNESS * (lead + 1e-4).log()).softmax(2)
    rate_hz = FRAME_RATE / 2 / (shares * log_lags).sum(2).exp()
    return Oscillation(swing.amax(2), (shares * span).sum(2), rate_hz, contrast.amax(2))
