"""Correcting pitch contours: octave errors, hum or hiss that was taken for a tone, and gaps."""

from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor

__all__: list[str] = []

LEAP_CENTS = 300  # in one frame: no slide is so fast, so it ends a run of pitch
_FAR_CENTS, _NEAR_CENTS, _FOLDED_CENTS = 1700, 700, 400
# Hum lies under this range and the hiss of consonants over it, so such pitch counts for less.
_LOWEST_CENTS, _HIGHEST_CENTS, _OUTSIDE_WEIGHT = 3500, 9900, 0.1
_SAMPLES = 64  # of the pitch, spread by loudness. A running median takes half of them
_MAX_GAP_FRAMES = 5
# YIN's errors are an octave, a twelfth or two octaves, and brief.
_ERROR_CENTS, _MAX_ERROR_FRAMES = (-2400, -1902, -1200, 1200, 1902, 2400), 70


def remove_outliers(cents: Tensor, sones: Tensor) -> Tensor:
    """The curves `cents` (batch, time) without outlying runs, and with brief gaps filled.

    A run of pitch is an outlier if none of it comes near the median pitch, weighted by loudness.
    It is moved by an octave if that brings it near, and else it is missing. `sones` holds no NaN.
    """
    detached = cents.detach()
    samples, _ = _sample_by_loudness(detached, sones.detach())
    is_kept = _in_a_run_with((detached - _median(samples)[:, None]).abs() < _FAR_CENTS, detached)
    detached = detached.where(is_kept, torch.nan)

    samples, nearest = _sample_by_loudness(detached, sones.detach())
    windows = F.pad(samples, (_SAMPLES // 4,) * 2, value=torch.nan).unfold(1, _SAMPLES // 2 + 1, 1)
    deviation = detached - _median(windows).gather(1, nearest)
    is_right = _in_a_run_with(deviation.abs() < _NEAR_CENTS, detached)
    is_octave = (deviation.abs() - 1200).abs() < _FOLDED_CENTS
    shift = (1200 * deviation.sign()).where(is_octave & ~is_right, 0)
    return fill_gaps((cents - shift).where(is_kept & (is_right | is_octave), torch.nan))


def fill_gaps(curve: Tensor, max_gap: int = _MAX_GAP_FRAMES) -> Tensor:
    """`curve` (batch, time), with straight lines across gaps of under `max_gap` frames."""
    present, size = curve.isfinite(), curve.shape[1]
    frame = torch.arange(size, device=curve.device)
    before = frame.where(present, -size - max_gap).cummax(1).values
    after = frame.where(present, 2 * size + max_gap).flip(1).cummin(1).values.flip(1)
    values = curve.where(present, 0)
    first, last = (values.gather(1, place.clamp(0, size - 1)) for place in (before, after))
    share = (frame - before) / (after - before).clamp_min(1)
    return first.lerp(last, share.to(curve)).where(after - before <= max_gap, torch.nan)


def find_octave_errors(cents: Tensor) -> Tensor:
    """(time,): the error in each short stretch that leaps by one of `_ERROR_CENTS` and returns."""
    errors = torch.zeros_like(cents)
    frames = cents.isfinite().nonzero()[:, 0]
    steps = cents[frames].diff()
    leaps = (steps.abs() > LEAP_CENTS).nonzero()[:, 0]
    pairs = pairwise(zip(frames[leaps + 1].tolist(), steps[leaps].tolist(), strict=True))
    for (start, away), (stop, back) in pairs:
        error = min(_ERROR_CENTS, key=lambda interval: abs(interval - away))
        if max(abs(away - error), abs(back + error)) < 150 and stop - start < _MAX_ERROR_FRAMES:
            errors[start:stop] = error
            next(pairs, None)  # the leap back starts no new stretch
    return errors


def _sample_by_loudness(cents: Tensor, sones: Tensor) -> tuple[Tensor, Tensor]:
    """The pitch (batch, samples) at equal shares of the loudness, and each frame's sample."""
    is_usual = (cents > _LOWEST_CENTS) & (cents < _HIGHEST_CENTS)
    weight = sones.where(is_usual, _OUTSIDE_WEIGHT * sones) * cents.isfinite()
    share = weight.cumsum(1) / weight.sum(1, keepdim=True).clamp_min(1e-12)
    wanted = (torch.arange(_SAMPLES, device=cents.device) + 0.5) / _SAMPLES
    frames = torch.searchsorted(share, wanted.to(share).repeat(len(share), 1))
    samples = cents.gather(1, frames.clamp_max(cents.shape[1] - 1))
    return samples, (share * _SAMPLES).long().clamp_max(_SAMPLES - 1)


def _median(values: Tensor) -> Tensor:
    """Along the last dimension, without NaN. Torch's own is not deterministic on a GPU."""
    middle = values.isfinite().sum(-1, keepdim=True) // 2
    return values.sort(-1).values.gather(-1, middle)[..., 0]


def _in_a_run_with(marked: Tensor, cents: Tensor) -> Tensor:
    """Which frames (batch, time) are joined to a `marked` one without a gap or a leap."""
    frame = torch.arange(cents.shape[1], device=cents.device)

    def follows(marked: Tensor, cents: Tensor) -> Tensor:
        goes_on = F.pad(cents.diff().abs() < LEAP_CENTS, (1, 0))
        run_start = frame.where(~goes_on, 0).cummax(1).values
        return frame.where(marked, -1).cummax(1).values >= run_start

    return follows(marked, cents) | follows(marked.flip(1), cents.flip(1)).flip(1)
