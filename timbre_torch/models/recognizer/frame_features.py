"""The recogniser's frame features, derived from a profile and scaled to about unit range."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.features import Profile
from timbre_torch.features.batches import length_mask
from timbre_torch.features.harmonic import harmonic_series
from timbre_torch.features.profile import FLOOR_DB, MAX_HZ

__all__: list[str] = []

NUM_FEATURES, NUM_SMOOTH_CEPSTRA = 99, 13
_RANGE_DB = 65  # what lies further under the peak belongs to the recording, not the instrument
_LOUD_DB = -25
_LOWEST, _HIGHEST = -3.0, 2.7  # of the bands, in octaves from 1 kHz


class PartialFeatures(NamedTuple):
    """Groups of frame features, each (batch, time, features). Levels are logarithmic."""

    shares: Tensor
    """The first 16 partials' shares of the frame's power."""
    centred_shares: Tensor
    """The first 12 shares less their means over the note, which no fixed channel changes."""
    deltas: Tensor
    """The deltas of the first 12 partials' levels."""
    envelope: Tensor
    """The partials' level at 20 fixed frequencies."""
    snr: Tensor
    """The signal-to-noise ratios of the first 8 partials."""
    noise: Tensor
    """The noise's level at 6 fixed frequencies."""
    motion: Tensor
    """The level, the pitch, and their deltas."""
    register: Tensor
    """How near the pitch is to 8 fixed ones."""


def partial_features(notes: Profile) -> PartialFeatures:
    """The features of the partials and the noise. The padding is finite but meaningless."""
    valid = length_mask(notes.lengths, notes.cents.shape[1])[..., None]
    levels_db = notes.partials_db, notes.noise_db
    power, noise = ((db.where(valid, FLOOR_DB) * (math.log(10) / 10)).exp() for db in levels_db)
    total = power.sum(2, keepdim=True)
    peak = total.amax(1, keepdim=True)
    floor, loudness = peak * 10 ** (-_RANGE_DB / 10), total / peak
    weights = loudness.sqrt() * valid  # of the frames, in a mean over the note
    weights = weights / weights.sum(1, keepdim=True)
    levels, whole = (power[..., :16] + floor).log(), (total + 100 * floor).log()
    shares, level = levels - whole, (loudness + 1e-5).log()
    cents, voiced = notes.cents[..., None].where(valid, 0), (30 * loudness).clamp_max(1)
    cents = cents - (cents * weights).sum(1, keepdim=True)
    pitch_motion = _signed_log(cents / 5) * voiced, _delta(cents / 1.5) * voiced
    octaves = (harmonic_series(notes.f0_hz, power.shape[2]) / 1000).log2()
    register = _distances(octaves[:, :1], -4.5, 2, 8) / 0.9
    mean_shares = (shares[..., :12] * weights).sum(1, keepdim=True)
    return PartialFeatures(
        shares=shares / 3 + 1.5,
        centred_shares=_signed_log(shares[..., :12] - mean_shares),
        deltas=_delta(4 * levels[..., :12]),
        envelope=((power @ _band_weights(octaves, 20) + floor).log() - whole) / 3 + 1.5,
        snr=(levels[..., :8] - (noise[..., :8] + floor).log()) / 3 - 1.5,
        noise=((noise @ _band_weights(octaves, 6) + floor).log() - whole) / 3 + 2.5,
        motion=torch.cat([level / 3 + 0.7, _delta(5 * level), *pitch_motion], 2),
        register=(2 * (-register.square().clamp_max(20)).exp()).expand(-1, power.shape[1], -1),
    )


def feature_groups(notes: Profile) -> list[Tensor]:
    """All the networks' features, in the groups (batch, time, features) that training drops."""
    groups = list(partial_features(notes))
    valid = length_mask(notes.lengths, notes.cents.shape[1])
    # The cepstra also hear what lies between and under the partials, such as a mallet's knock.
    cepstra = notes.cepstra[..., 1:NUM_SMOOTH_CEPSTRA].repeat_interleave(2, 1)
    cepstra = F.pad(cepstra, (0, 0, 0, valid.shape[1] - cepstra.shape[1]))
    # The group `motion` flattens the wide scoops that tell a voice.
    loud = valid & (notes.partials_db.amax(2) > _LOUD_DB)
    cents = notes.cents.where(loud, 0)
    centre = cents.sum(1, keepdim=True) / loud.sum(1, keepdim=True).clamp_min(1)
    bend = ((cents - centre) / 30).clamp(-4, 4) * loud
    return [*groups, cepstra.where(valid[..., None], 0) / 16, bend[..., None]]


def _band_weights(octaves: Tensor, count: int) -> Tensor:
    """Weights (batch, partials, count) that interpolate partials at `octaves` to fixed bands."""
    away = _distances(octaves, _LOWEST, _HIGHEST, count).abs() * count / (_HIGHEST - _LOWEST)
    measured = (octaves < math.log2(MAX_HZ / 1000)) | (octaves == octaves[:, :1])
    logits = (-2 * away.square().clamp_max(30) - away).where(measured[..., None], -torch.inf)
    weights = logits.softmax(1)
    return weights.where(weights > 1e-9, 0)  # which keeps products from being denormal


def _distances(values: Tensor, first: float, last: float, count: int) -> Tensor:
    """(..., count): `values` (...) less each of `count` evenly spaced points."""
    points = torch.linspace(first, last, count, dtype=values.dtype, device=values.device)
    return values[..., None] - points


def _signed_log(values: Tensor) -> Tensor:
    """Linear near zero and logarithmic far from it."""
    return values.abs().log1p().copysign(values) * 0.9


def _delta(values: Tensor) -> Tensor:
    return _signed_log(values.diff(dim=1, prepend=values[:, :1]))
