"""The curves of pitch and loudness whose shapes the segmental model describes."""

from itertools import pairwise
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.audio.precision import filter_exactly
from timbre_torch.features import safe
from timbre_torch.features.frames import batched_like, resampled_batch
from timbre_torch.features.loudness_model import loudness
from timbre_torch.features.pitch_track import yin

__all__ = ["Contours", "angles", "contours"]

_RATE = 44100
FRAME_RATE = _RATE / 256
_WINDOW_SECONDS = 0.0464
_MAX_APERIODICITY = 0.3
_SILENT = 1 / 50  # of the loudest frame's sones: some 50 dB down
_LEAP_CENTS = 300  # in one frame, which no slide reaches
# A pitch tracker's errors are an octave, a twelfth or two octaves, and brief.
_ERROR_CENTS, _MAX_ERROR_FRAMES = (-2400, -1902, -1200, 1200, 1902, 2400), 70


class Contours(NamedTuple):
    """From `contours`: 46.4 ms windows every 5.8 ms. Missing values and padding are NaN."""

    pitch_cents: Tensor
    """(batch, time), with A4 at 6900; missing where unvoiced or silent."""
    loudness_sones: Tensor
    """(batch, time); missing where silent."""
    lengths: Tensor
    """(batch,) frames."""


def contours(waveform: Tensor, sample_rate: int, lengths: Tensor | None = None) -> Contours:
    """Measure the curves of pitch and loudness, at 172 frames a second.

    Brief octave errors are corrected. Gradients reach the waveform from both curves, with YIN's
    lags and the missing frames held.

    Args:
        waveform: (batch, samples), or (samples,) for results without a batch.
        sample_rate: In Hz.
        lengths: (batch,) samples. The default is all of them.

    Returns:
        `Contours` (batch, time), in cents and in sones, with full scale at 90 dB SPL.

    >>> tone = torch.sin(2 * torch.pi * 440 * torch.arange(8000) / 16000)
    >>> contours(tone, 16000).pitch_cents[40].round()
    tensor(6900.)
    """
    (batch, lengths), hop = resampled_batch(waveform, sample_rate, lengths, _RATE), 1 / FRAME_RATE
    sones = loudness(batch, _RATE, lengths, window_seconds=2048 / _RATE, hop_seconds=hop)
    track = yin(batch, _RATE, lengths, min_hz=38, window_seconds=_WINDOW_SECONDS, hop_seconds=hop)
    sounding = sones > _SILENT * sones.amax(1, keepdim=True)
    cents = 6900 + 1200 * safe.log2(track.f0_hz / 440)
    cents = cents.where(sounding & (track.aperiodicity < _MAX_APERIODICITY), torch.nan)
    cents = cents - torch.stack([_octave_errors(curve) for curve in cents.detach()])
    # Any other leap is a new note, and breaks the curve.
    cents = cents.masked_fill(F.pad(cents.diff().abs() > _LEAP_CENTS, (1, 0)), torch.nan)
    return batched_like(waveform, Contours(cents, sones.where(sounding, torch.nan), track.lengths))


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


def smoothed(curve: Tensor, seconds: float) -> Tensor:
    """The mean (..., time) of the values that are present under a Hann window; NaN if none is."""
    half = round(seconds * FRAME_RATE / 2)

    def convolve(rows: Tensor) -> Tensor:
        window = torch.hann_window(2 * half + 1, False, dtype=rows.dtype, device=rows.device)
        return F.conv1d(rows[:, None], window[None, None], padding=half)

    # The centre cancels. It only keeps the sums small, and so precise.
    present, centre = curve.isfinite(), curve.detach().nanmean(-1, keepdim=True)
    parts = torch.stack([(curve - centre).where(present, 0), present.to(curve)])
    total, weight = filter_exactly(convolve, parts.flatten(0, -2)).view_as(parts)
    return centre + safe.divide(total, weight)


def angles(curve: Tensor, span: float, frame_rate: float = FRAME_RATE) -> Tensor:
    """Turn a curve into the angles of its slope, which `SegmentalModel` takes; with gradients.

    Args:
        curve: (..., time), with NaN where it is missing.
        span: The climb in a second, in the curve's units, that is 45°.
        frame_rate: Frames a second. The default is that of `contours`.

    Returns:
        (..., time) in radians. The first frame, and those at or after a missing value, are NaN.

    >>> angles(torch.tensor([0.0, 0.0, 1.0]), 100, frame_rate=100).rad2deg()
    tensor([nan,  0., 45.])
    """
    change, missing = curve.diff(), curve.diff().isnan()
    slope = change.masked_fill(missing, 0) * (frame_rate / span)
    return F.pad(slope.atan().masked_fill(missing, torch.nan), (1, 0), value=torch.nan)
