"""How much a note's pitch, level and partials move while it is held."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from timbre_torch.features.envelope import is_impulsive, relative_level, true_span
from timbre_torch.features.harmonic import Harmonics

__all__: list[str] = []

_FRAME_RATE = 100
_HELD_DB, _RINGING_DB = -12.0, -30.0
_MARGIN_FRAMES, _MIN_FRAMES, _MAX_FRAMES = 5, 30, 250
_DRIFT_HZ, _VIBRATO_HZ, _VIBRATO_WIDTH_HZ = 3.3, (4.0, 8.0), 1.2
_PARTIALS = 12


class Variation(NamedTuple):
    """Vibrato depths are the peak deviation, and drifts the RMS of what is slower."""

    vibrato_hz: Tensor
    vibrato_cents: Tensor
    vibrato_db: Tensor
    pitch_drift_cents: Tensor
    level_drift_db: Tensor
    partial_drift_db: Tensor


@torch.no_grad()
def variation(partials: Harmonics) -> Tensor:
    """The fields (6,) of one note's `Variation`, from frames of 10 ms; NaN for a short note."""
    level_db = relative_level(partials.amplitude)
    first, last = true_span(level_db >= (_RINGING_DB if is_impulsive(level_db) else _HELD_DB))
    start = int(first) + _MARGIN_FRAMES
    held = slice(start, max(start, min(int(last) - _MARGIN_FRAMES, start + _MAX_FRAMES)))
    f0_hz, level_db = partials.f0_hz[held], level_db[held].clamp_min(2 * _RINGING_DB)
    if len(f0_hz) < _MIN_FRAMES:
        return level_db.new_full((len(Variation._fields),), torch.nan)

    mostly_heard = partials.audible[held, :_PARTIALS].float().mean(0) > 0.8
    amplitude = partials.amplitude[held, :_PARTIALS].T[mostly_heard]
    timbre_db = (20 * amplitude.log10() - level_db).clamp_min(-80)
    hz, power = _modulation(torch.stack([1200 * f0_hz.log2(), level_db, *timbre_db]))

    possible = (hz >= _VIBRATO_HZ[0]) & (hz <= _VIBRATO_HZ[1])
    rate_hz = hz[(power[0] * possible).argmax()]
    width_hz = max(_VIBRATO_WIDTH_HZ, _FRAME_RATE / len(f0_hz))  # short notes blur the peak
    is_vibrato = ((hz - rate_hz).abs() <= width_hz) & (hz >= _DRIFT_HZ)
    depths = (2 * (power[:2] * is_vibrato).sum(1)).sqrt() / _smoothing(rate_hz, f0_hz.mean())
    drifts = (power * (hz < _DRIFT_HZ)).sum(1).sqrt()
    timbre_drift = drifts[2:].quantile(0.5) if len(timbre_db) else torch.zeros_like(rate_hz)
    return torch.stack([rate_hz, *depths, *drifts[:2], timbre_drift])


def _modulation(curves: Tensor) -> tuple[Tensor, Tensor]:
    """Frequencies (bins,), and the power at each (curves, bins) of curves without their arch."""
    time = torch.linspace(-1, 1, curves.shape[1]).to(curves)
    arch = torch.linalg.qr(torch.stack([torch.ones_like(time), time, time.square()], 1)).Q
    curves = curves - curves.mean(1, keepdim=True)
    window, size = (math.pi / 2 * time).cos(), 1024
    spectra = torch.fft.rfft((curves - curves @ arch @ arch.T) * window, size)
    power = 2 * spectra.abs().square() / (size * window.square().sum())
    return torch.fft.rfftfreq(size, 1 / _FRAME_RATE).to(curves), power


def _smoothing(rate_hz: Tensor, f0_hz: Tensor) -> Tensor:
    """The share of a vibrato's depth that the window of `harmonics` lets through."""
    spread_seconds = 0.12 * (8 / f0_hz).clamp(0.02, 0.2)  # of a Blackman window's square
    return (-0.5 * (2 * math.pi * rate_hz * spread_seconds).square()).exp()
