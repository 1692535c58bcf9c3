"""The curves of pitch and level with which an instrument plays a note.

A model that has no `playable` parts has only its `contour`: an attack, a decay and a release.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from timbre_torch.errors import require
from timbre_torch.features.batches import length_mask
from timbre_torch.features.full_band import HOP_SECONDS
from timbre_torch.features.vibrato import Variation
from timbre_torch.models.sourcefilter.controls import SILENT_F0_HZ, drift_curves, smoothstep
from timbre_torch.models.sourcefilter.playable.parts import USUAL_DB_BY_DYNAMIC, Playable
from timbre_torch.models.synthesis import rng

__all__ = ["NoteCurves"]

_MIN_FRAMES = 3
_MAX_DYNAMIC = 3  # one that is estimated from a note's level may pass 1
_PLAIN_EDGE_DB = -30.0  # the level from and to which a plain contour's times were measured
_PLAIN_PEAK_DB = -20.0
_USUAL_VIBRATO_HZ = 5.5
_VIBRATO_ONSET_SECONDS = 0.3
_RATE_DRIFT, _DEPTH_DRIFT = 0.04, 0.12  # RMS shares
_CURVE_STREAM, _VIBRATO_STREAM = -4, -5  # of random numbers


class NoteCurves(NamedTuple):
    """Notes every 10 ms, from `SourceFilterModel.note_curves`, in the order that `render` takes.

    >>> from timbre_torch.models import SourceFilterModel
    >>> model = SourceFilterModel(["flute"], num_partials=4)
    >>> curves = model.note_curves("flute", [440.0, 660.0], seconds=[0.2, 0.1])
    >>> curves.lengths, model.render("flute", *curves, sample_rate=16000).shape
    (tensor([20, 10]), torch.Size([2, 3200]))
    """

    f0_hz: Tensor
    """(batch, time)."""
    level_db: Tensor
    """(batch, time), against a full-scale sinusoid; -inf in padding."""
    lengths: Tensor
    """(batch,) frames."""


class Modulation(NamedTuple):
    """The seeds (batch,), the vibrato, where None is drawn from training, and a factor on drift."""

    seeds: Tensor
    vibrato_cents: float | None
    vibrato_hz: float | None
    drift: float


def shape_notes(
    index: Tensor,
    f0_hz: Tensor,
    seconds: Tensor,
    dynamic: Tensor,
    modulation: Modulation,
    playable: Playable | None,
    contour: Tensor,
    dynamic_range: Tensor,
) -> NoteCurves:
    """The curves of notes (batch,), from the model's three attributes that are given last."""
    is_rest = f0_hz.isnan()[:, None]
    f0_hz, dynamic = f0_hz[:, None].masked_fill(is_rest, SILENT_F0_HZ), dynamic[:, None]
    for name, values in (("f0_hz", f0_hz), ("seconds", seconds)):
        require(((values > 0) & values.isfinite()).all(), f"{name} must be positive and finite")
    require(dynamic.abs().max() <= _MAX_DYNAMIC, "dynamic must be from 0 to 1: velocity / 128")

    lengths = (seconds / HOP_SECONDS).round().long().clamp_min(_MIN_FRAMES)
    time = torch.arange(int(lengths.max()), device=f0_hz.device).to(f0_hz) * HOP_SECONDS
    valid = length_mask(lengths, len(time))
    above_mean = dynamic - dynamic_range[index, 1:2]
    if playable is None:
        level_db = _plain_contour(contour[index], time, seconds[:, None])
        peak_db = _PLAIN_PEAK_DB + USUAL_DB_BY_DYNAMIC * above_mean
        variation = Variation(*time.new_zeros(len(Variation._fields), len(index), 1))
    else:
        pitch, marking = playable.coordinates(index, f0_hz, dynamic, dynamic_range)
        last_seconds = (lengths - 1).to(time) * HOP_SECONDS
        level_db = playable.contour(index, time, last_seconds, pitch[:, 0], marking[:, 0])
        peak_db = playable.by_pitch(playable.peak_db, index, f0_hz)
        peak_db = peak_db + playable.peak_db_by_dynamic[index, None] * above_mean
        variation = playable.draw_variation(index, modulation.seeds)
    cents, decibels = _vibrato_and_drift(variation, time, valid, modulation)
    f0_hz = (f0_hz * (cents / 1200).exp2()).masked_fill(is_rest, torch.nan)
    level_db = (level_db + peak_db + decibels).where(valid & ~is_rest, -torch.inf)
    return NoteCurves(f0_hz, level_db, lengths)


def _plain_contour(contour: Tensor, time: Tensor, seconds: Tensor) -> Tensor:
    """The level (batch, time) of a model that is not `playable`, from its three numbers."""
    attack, decay, release = contour[..., None].unbind(1)
    attack = attack.clamp_min(HOP_SECONDS).minimum(seconds / 4)
    # Twice the measured release takes the note down 60 dB.
    release = (2 * release.clamp_min(2 * HOP_SECONDS)).minimum(seconds / 3)
    rise = _PLAIN_EDGE_DB * (1 - time / attack).clamp_min(0).square()
    fall = 2 * _PLAIN_EDGE_DB * (1 - (seconds - time) / release).clamp_min(0)
    return rise - decay * (time - attack).clamp_min(0) + fall


def _vibrato_and_drift(
    variation: Variation, time: Tensor, valid: Tensor, modulation: Modulation
) -> tuple[Tensor, Tensor]:
    """Their sum (batch, time), in cents and in dB."""
    seeds = modulation.seeds
    drift = drift_curves(seeds, _CURVE_STREAM, 0, len(time), 4).to(time) * modulation.drift
    drift = drift * valid[..., None]
    # With no mean, so that the note stays in tune.
    drift = drift - drift.sum(1, keepdim=True) / valid.sum(1)[:, None, None]
    pitch, level, rate, depth = drift.unbind(2)

    rate_hz = variation.vibrato_hz.where(variation.vibrato_hz > 0, _USUAL_VIBRATO_HZ)
    if modulation.vibrato_hz is not None:
        rate_hz = torch.full_like(rate_hz, modulation.vibrato_hz)
    cycles = (rate_hz * (1 + _RATE_DRIFT * rate) * HOP_SECONDS).cumsum(1)
    cycles = cycles + rng.uniform(seeds[:, None], _VIBRATO_STREAM).to(time)
    vibrato = (2 * math.pi * cycles).sin() * (1 + _DEPTH_DRIFT * depth)
    vibrato = vibrato * smoothstep(time / _VIBRATO_ONSET_SECONDS)

    depth_cents, depth_db = variation.vibrato_cents, variation.vibrato_db
    if modulation.vibrato_cents is not None:
        share = modulation.vibrato_cents / depth_cents.clamp_min(1e-3)
        depth_cents = torch.full_like(depth_cents, modulation.vibrato_cents)
        depth_db = depth_db * share.clamp_max(1)
    cents = depth_cents * vibrato + variation.pitch_drift_cents * pitch
    return cents, depth_db * vibrato + variation.level_drift_db * level
