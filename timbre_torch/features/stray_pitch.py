"""Pitch that is not the player's: hum, a hiss that was taken for a tone, and octave errors."""

import torch
import torch.nn.functional as F
from torch import Tensor

__all__: list[str] = []

_LEAP_CENTS = 300  # in one frame, which ends a run of pitch
_FAR_CENTS, _NEAR_CENTS, _FOLDED_CENTS = 1700, 700, 400
# Hum lies under this range and the hiss of consonants over it, so such pitch counts for less.
_LOWEST_CENTS, _HIGHEST_CENTS, _OUTSIDE_WEIGHT = 3500, 9900, 0.1
_SAMPLES = 64  # of the pitch, spread by loudness. A running median takes half of them
_MAX_GAP_FRAMES = 5


def without_strays(cents: Tensor, sones: Tensor) -> Tensor:
    """The curves `cents` (batch, time) without stray runs, and with brief gaps bridged.

    A run of pitch is stray if none of it comes near the pitch that most of the loudness has. It is
    moved by an octave if that brings it home, and else it is missing. `sones` holds no NaN.
    """
    held = cents.detach()
    samples, _ = _spread_by_loudness(held, sones.detach())
    is_kept = _in_a_run_with((held - _median(samples)[:, None]).abs() < _FAR_CENTS, held)
    held = held.where(is_kept, torch.nan)

    samples, nearest = _spread_by_loudness(held, sones.detach())
    windows = F.pad(samples, (_SAMPLES // 4,) * 2, value=torch.nan).unfold(1, _SAMPLES // 2 + 1, 1)
    deviation = held - _median(windows).gather(1, nearest)
    is_right = _in_a_run_with(deviation.abs() < _NEAR_CENTS, held)
    is_octave = (deviation.abs() - 1200).abs() < _FOLDED_CENTS
    shift = (1200 * deviation.sign()).where(is_octave & ~is_right, 0)
    return bridged((cents - shift).where(is_kept & (is_right | is_octave), torch.nan))


def bridged(curve: Tensor, max_gap: int = _MAX_GAP_FRAMES) -> Tensor:
    """`curve` (batch, time), with straight lines across gaps of under `max_gap` frames."""
    present, size = curve.isfinite(), curve.shape[1]
    frame = torch.arange(size, device=curve.device)
    before = frame.where(present, -size - max_gap).cummax(1).values
    after = frame.where(present, 2 * size + max_gap).flip(1).cummin(1).values.flip(1)
    values = curve.where(present, 0)
    first, last = (values.gather(1, place.clamp(0, size - 1)) for place in (before, after))
    share = (frame - before) / (after - before).clamp_min(1)
    return first.lerp(last, share.to(curve)).where(after - before <= max_gap, torch.nan)


def _spread_by_loudness(cents: Tensor, sones: Tensor) -> tuple[Tensor, Tensor]:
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
        goes_on = F.pad(cents.diff().abs() < _LEAP_CENTS, (1, 0))
        run_start = frame.where(~goes_on, 0).cummax(1).values
        return frame.where(marked, -1).cummax(1).values >= run_start

    return follows(marked, cents) | follows(marked.flip(1), cents.flip(1)).flip(1)
