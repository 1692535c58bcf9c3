"""The pitch contour by YIN, for the segmental paper's set-up and for runs that trained on it."""

from itertools import pairwise

import torch
from torch import Tensor

from timbre_torch.features import safe
from timbre_torch.features.frames import Framing
from timbre_torch.features.pitch_track import HIGHEST_HZ, dip_depths, lag_range, yin_frames

__all__: list[str] = []

_LOWEST_HZ, _WINDOW_SECONDS = 38, 0.0464
_THRESHOLD, _MAX_APERIODICITY = 0.1, 0.3
_LEAP_CENTS = 300
# A pitch tracker's errors are an octave, a twelfth or two octaves, and brief.
_ERROR_CENTS, _MAX_ERROR_FRAMES = (-2400, -1902, -1200, 1200, 1902, 2400), 70


def yin_cents(framing: Framing, sample_rate: int, sounding: Tensor) -> Tensor:
    """The pitch (batch, time) of the `sounding` frames, without brief octave errors; else NaN."""
    lags, window = (
        lag_range(sample_rate, _LOWEST_HZ, HIGHEST_HZ),
        round(_WINDOW_SECONDS * sample_rate),
    )
    track = yin_frames(framing, sample_rate, lags, window, _THRESHOLD, dip_depths)
    cents = 6900 + 1200 * safe.log2(track.f0_hz / 440)
    cents = cents.where(sounding & (track.aperiodicity < _MAX_APERIODICITY), torch.nan)
    return cents - torch.stack([_octave_errors(curve) for curve in cents.detach()])


def _octave_errors(cents: Tensor) -> Tensor:
    """(time,): the error in each short stretch that leaps by one of `_ERROR_CENTS` and returns."""
    errors = torch.zeros_like(cents)
    frames = cents.isfinite().nonzero()[:, 0]
    steps = cents[frames].diff()
    leaps = (steps.abs() > _LEAP_CENTS).nonzero()[:, 0]
    pairs = pairwise(zip(frames[leaps + 1].tolist(), steps[leaps].tolist(), strict=True))
    for (start, away), (stop, back) in pairs:
        error = min(_ERROR_CENTS, key=lambda interval: abs(interval - away))
        if max(abs(away - error), abs(back + error)) < 150 and stop - start < _MAX_ERROR_FRAMES:
            errors[start:stop] = error
            next(pairs, None)  # the leap back starts no new stretch
    return errors
