"""Data augmentation: notes as other microphones and players would give them."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.features.mel import dct
from timbre_torch.features.profile import (
    CEPSTRA_BANDS,
    CEPSTRA_MAX_HZ,
    FLOOR_DB,
    HOP,
    NUM_PARTIALS,
    RATE,
    Profile,
)
from timbre_torch.models.recognizer.frame_features import NUM_SMOOTH_CEPSTRA

__all__: list[str] = []

_RIPPLES = 6  # cosines over log frequency, in a smooth channel
_DROPPED_SHARE = 0.1


def augment_profiles(notes: Profile, generator: torch.Generator, strength: float = 1.0) -> Profile:
    """`notes` through a random channel, with other noise, vibrato and swell."""
    count, frames = notes.cents.shape

    def uniform(*shape: int) -> Tensor:
        return torch.rand(count, *shape or (1,), generator=generator).to(notes.cents)

    def normal(*shape: int) -> Tensor:
        return torch.randn(count, *shape or (1,), generator=generator).to(notes.cents)

    partials_hz = notes.f0_hz[:, None] * torch.arange(1, NUM_PARTIALS + 1).to(notes.cents)
    # One channel colours the partials and the bands of the cepstra.
    octaves = (torch.cat([partials_hz, _band_hz(partials_hz).expand(count, -1)], 1) / 1000).log2()
    amount = 2 * strength * uniform() * (uniform() > 0.15)
    turns = torch.arange(1, _RIPPLES + 1).to(octaves)
    waves = (0.7 * turns * octaves[..., None] + 2 * torch.pi * uniform(1, _RIPPLES)).cos()
    ripple = (2.5 * normal(1, _RIPPLES) / turns.sqrt() * waves).sum(2)
    tilt = 2 * normal() * octaves
    codec = (uniform() < 0.1) * 24 * (octaves - 1.5 - 1.5 * uniform()).clamp_min(0)
    small_microphone = (uniform() < 0.15) * 12 * (-octaves - 1.5 - 2 * uniform()).clamp_min(0)
    channel = amount * (ripple + tilt) - codec - small_microphone
    octaves, channel, bands_db = octaves[:, :NUM_PARTIALS], *channel.tensor_split([NUM_PARTIALS], 1)

    time = torch.arange(frames).to(octaves) * HOP / RATE
    vibrato = (2 * torch.pi * ((4.5 + 2.5 * uniform()) * time + uniform())).sin()
    vibrato *= (3 * uniform() * time + uniform()).clamp_max(1) * uniform() * (uniform() < 0.25)
    swell = (4 * uniform() * time + 2 * torch.pi * uniform()).cos()[..., None]
    both = channel[:, None] + swell * (2 * normal() + 0.6 * normal() * octaves)[:, None]
    partials_db = notes.partials_db + both + (2 * amount * normal(NUM_PARTIALS))[:, None]
    partials_db += vibrato[..., None] * (normal(1, 1) + normal(1, NUM_PARTIALS))
    noise_db = notes.noise_db + both + (3 * amount * normal())[:, None]
    hiss_db = (-100 + 42 * uniform())[..., None]
    floor_db = hiss_db + 2 * normal(frames, NUM_PARTIALS + 1)
    partials_db = _power_sum_db(partials_db, floor_db[..., 1:])
    noise_db = _power_sum_db(noise_db, floor_db[..., :-1])
    present = notes.partials_db > FLOOR_DB
    return notes._replace(
        partials_db=partials_db.where(present, FLOOR_DB),
        noise_db=noise_db.where(present, FLOOR_DB),
        cents=notes.cents * (0.3 * normal()).exp() + 20 * vibrato,
        f0_hz=notes.f0_hz * (normal()[:, 0] / 12).exp2(),
        cepstra=_filter_cepstra(notes.cepstra, bands_db, hiss_db),
    )


def drop_feature_groups(groups: list[Tensor], generator: torch.Generator) -> list[Tensor]:
    """Dropout of whole groups of features (batch, time, features), so that no one decides."""
    kept = torch.rand(len(groups), len(groups[0]), 1, 1, generator=generator) > _DROPPED_SHARE
    return [group * own for group, own in zip(groups, kept.to(groups[0]), strict=True)]


def _band_hz(like: Tensor) -> Tensor:
    """The centres (bands,) of the mel bands behind the cepstra."""
    mel = torch.linspace(0, math.log1p(CEPSTRA_MAX_HZ / 700), CEPSTRA_BANDS + 2)[1:-1]
    return (700 * mel.expm1()).to(like)


def _filter_cepstra(cepstra: Tensor, channel_db: Tensor, hiss_db: Tensor) -> Tensor:
    """`cepstra` through a channel (batch, bands) and over a floor of noise. The deltas stay."""
    smooth, deltas = cepstra.tensor_split([NUM_SMOOTH_CEPSTRA], 2)
    basis = dct(torch.eye(CEPSTRA_BANDS).to(cepstra), NUM_SMOOTH_CEPSTRA)
    level_db = _power_sum_db(smooth @ basis.T + channel_db[:, None], hiss_db)
    return torch.cat([level_db @ basis, deltas], 2)


def _power_sum_db(level_db: Tensor, other_db: Tensor) -> Tensor:
    """The level of two sounds together."""
    return other_db + F.softplus(level_db - other_db, math.log(10) / 10)
