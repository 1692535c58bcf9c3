"""A gesture in a fixed number of steps: the trend and the oscillation of its pitch and loudness."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.audio.mixed_precision import without_autocast
from timbre_torch.features.batches import length_mask
from timbre_torch.features.curves import FRAME_RATE, SILENCE_RATIO, Contours
from timbre_torch.features.pitch.corrections import remove_outliers
from timbre_torch.features.vibrato import FLUTTER_LAGS, SWING_LAGS, measure_oscillation

__all__: list[str] = []

NUM_STEPS = 24
_FAINT = 1 / 8  # of the peak's sones. Fainter frames count for less, and do not swing
_MIN_VOICED_SHARE = 0.25  # for the gesture to be the voiced part of the sound alone
_EDGE_SHARE = 0.01  # is left out at each end, so that a click does not lengthen the gesture
_TREND_STEPS, _SWING_STEPS, _SWING_SECONDS = 1.5, 2, 0.25  # from a window's middle to its end
_STILL_CENTS, _LEAP_CENTS = 1, 50  # in one frame


class Outline(NamedTuple):
    """All are (batch, steps). A step is an equal share of its own gesture."""

    seconds: Tensor
    """When the step starts, in the recording."""
    voiced: Tensor
    """The share of it that has a pitch. Where that is 0, the pitch's fields mean nothing."""
    pitch_cents: Tensor
    pitch_swing_cents: Tensor
    pitch_span_cents: Tensor
    pitch_rate_hz: Tensor
    pitch_regularity: Tensor
    pitch_abruptness: Tensor
    """0 for a pitch that moves evenly, and more for one that jumps between plateaus."""
    loudness: Tensor
    """In doublings of sones from the peak, as are the swing and the flutter."""
    loudness_swing: Tensor
    loudness_rate_hz: Tensor
    flutter: Tensor
    duration_seconds: Tensor
    """Of the whole gesture."""


def outline(curves: Contours) -> Outline:
    """Find the gesture in each sound, and measure its steps. Gradients hold its start and end."""
    with without_autocast(curves.pitch_cents):
        cents, loudness = gesture_curves(curves)
        start, end = _gesture_extent(cents.isfinite(), loudness.detach())
        frame = torch.arange(cents.shape[1], device=cents.device) + 0.5
        inside = (frame + 0.5 > start) & (frame - 0.5 < end) & (frame < curves.lengths[:, None])
        step = (end - start) / NUM_STEPS
        starts = start + step * torch.arange(NUM_STEPS, device=cents.device)

        def triangles(radius: Tensor) -> Tensor:
            distance = (frame - (starts + step / 2)[..., None]).abs()
            weights = (1 - distance / radius[..., None]).relu() * inside[:, None]
            return weights / weights.sum(2, keepdim=True).clamp_min(1e-12)

        narrow = triangles(_TREND_STEPS * step.clamp_min(1))
        wide = triangles((_SWING_STEPS * step).clamp_min(_SWING_SECONDS * FRAME_RATE))
        level = loudness.clamp_min(SILENCE_RATIO).log2()
        audible = level.where(inside & (loudness > _FAINT), torch.nan)
        cents = cents.where(inside, torch.nan)
        centred = cents - cents.detach().nanmean(1, keepdim=True).nan_to_num()  # for precision
        tremolo = measure_oscillation(audible, wide, SWING_LAGS)
        return Outline(
            starts / FRAME_RATE,
            (narrow * cents.isfinite()[:, None]).sum(2),
            _mean(centred, narrow),
            *measure_oscillation(centred, wide, SWING_LAGS),
            _abruptness(centred, wide),
            _mean(level, narrow),
            tremolo.swing,
            tremolo.rate_hz,
            measure_oscillation(audible, wide, FLUTTER_LAGS).swing,
            ((end - start) / FRAME_RATE).expand_as(starts),
        )


def gesture_curves(curves: Contours) -> tuple[Tensor, Tensor]:
    """The pitch (batch, time) in cents without strays, and the loudness from 0 to 1 at its peak."""
    valid = length_mask(curves.lengths.to(curves.pitch_cents.device), curves.pitch_cents.shape[1])
    sones = curves.loudness_sones.where(valid & curves.loudness_sones.isfinite(), 0)
    loudness = sones / sones.amax(1, keepdim=True).clamp_min(1e-12)
    return remove_outliers(curves.pitch_cents.where(valid, torch.nan), loudness), loudness


def _gesture_extent(voiced: Tensor, loudness: Tensor) -> tuple[Tensor, Tensor]:
    """The start and end (batch, 1) in frames, without a consonant, a breath or silence."""
    weight = (loudness / _FAINT).clamp_max(1).square()
    is_unpitched = (weight * voiced).sum(1) < _MIN_VOICED_SHARE * weight.sum(1)
    weight = weight * (voiced | is_unpitched[:, None])
    shares = weight / weight.sum(1, keepdim=True).clamp_min(1e-12)
    before = shares.cumsum(1) - shares

    def quantile(share: float) -> Tensor:
        return ((share - before) / shares.clamp_min(1e-12)).clamp(0, 1).sum(1, keepdim=True)

    is_silent = weight.sum(1, keepdim=True) == 0
    start, end = (quantile(x).masked_fill(is_silent, 0) for x in (_EDGE_SHARE, 1 - _EDGE_SHARE))
    return start, end.maximum(start + 1)


def _mean(curve: Tensor, windows: Tensor) -> Tensor:
    """Of the values that are present in each window; 0 if none is."""
    present = curve.isfinite()
    terms = torch.stack([curve.where(present, 0), present.to(curve)], 2)
    total, weight = (windows @ terms).unbind(2)
    return total / weight.clamp_min(1e-6)


def _abruptness(cents: Tensor, windows: Tensor) -> Tensor:
    """The log of the mean speed over its squared mean root, which is 0 if the speed is constant."""
    change = F.pad(cents.diff(), (1, 0), value=torch.nan)
    present = change.isfinite()
    speed = change.where(present, 0).abs().clamp_max(_LEAP_CENTS) + _STILL_CENTS
    mean, mean_root = (_mean(x.where(present, torch.nan), windows) for x in (speed, speed.sqrt()))
    return (mean + 1e-6).log() - (mean_root.square() + 1e-6).log()
