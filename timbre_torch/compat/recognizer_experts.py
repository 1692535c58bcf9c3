"""The superseded recogniser's other experts: HMMs, and a source-filter model under a channel."""

from typing import Any

import torch
from torch import Tensor

from timbre_torch.features import Harmonics, PartialEnvelopes, Profile, partial_envelopes
from timbre_torch.features.batches import length_mask
from timbre_torch.features.harmonic import harmonic_series
from timbre_torch.features.profile import FLOOR_DB
from timbre_torch.models import GaussianEmissions, HiddenMarkovModel, HMMClassifier
from timbre_torch.models.recognizer.frame_features import partial_features
from timbre_torch.models.sourcefilter.model import SourceFilterModel

__all__: list[str] = []

# The channel is a Gaussian process over log frequency: a gain, a smooth curve and a ripple.
_GAIN_DB, _CURVE_DB, _CURVE_OCTAVES, _RIPPLE_DB = 10, 8, 1.5, 6
_MIN_SNR_DB, _MIN_AUDIBLE_DB = 6, -70
NUM_HMM_FEATURES = 29


def hmm_classifier(count: int, num_states: int, num_features: int, seed: int) -> HMMClassifier:
    """An untrained left-to-right HMM for each of `count` instruments."""
    shape: Any = {"num_components": 2, "covariance": "full", "variance_floor": 0.05}
    emissions = [GaussianEmissions(num_states, num_features, **shape) for _ in range(count)]
    chains = [HiddenMarkovModel(each, topology="left-to-right", seed=seed) for each in emissions]
    return HMMClassifier(chains)


def hmm_features(notes: Profile) -> tuple[Tensor, Tensor]:
    """The few features that a Gaussian can learn, in every other frame; and their lengths."""
    groups = partial_features(notes)
    pitch = notes.f0_hz.log()[:, None, None].expand(-1, groups.motion.shape[1], 1)
    lowest_partials = groups.shares[..., :8], groups.deltas[..., :6], groups.snr[..., :4]
    parts = *lowest_partials, groups.noise, groups.motion, pitch
    return torch.cat([part[:, ::2] for part in parts], 2), (notes.lengths + 1) // 2


def envelopes(notes: Profile, num_partials: int) -> PartialEnvelopes:
    """A profile as a source-filter model sees notes."""
    valid = length_mask(notes.lengths, notes.cents.shape[1])[..., None]
    level_db = notes.partials_db[..., :num_partials].where(valid, FLOOR_DB)
    noise_db = notes.noise_db[..., :num_partials]
    clear = level_db > (noise_db + _MIN_SNR_DB).clamp_min(_MIN_AUDIBLE_DB)
    audible = valid & (clear | (level_db == level_db.amax(2, keepdim=True)))
    f0_hz, inharmonicity = notes.f0_hz[:, None].expand_as(notes.cents), 0 * notes.f0_hz
    amplitude, noise = 10 ** (level_db / 20), 10 ** (noise_db / 20)
    partials = Harmonics(amplitude, audible, f0_hz, inharmonicity, notes.lengths, noise)
    return partial_envelopes(partials)


def mean_residuals(model: SourceFilterModel, notes: PartialEnvelopes) -> tuple[Tensor, Tensor]:
    """The mean over time of `model.residuals` (batch, partials, instruments), or 0; and whether
    each partial is ever heard (batch, partials, 1). The model is linear, so the mean goes first."""
    counted, level_db = model._source.observed_partials(notes)
    weights = counted.to(level_db) / counted.sum(1, keepdim=True).clamp_min(1)
    measured = ((notes.partials_db - level_db[..., None]).where(counted, 0) * weights).sum(1)
    basis = weights.mT @ model._source.basis(level_db, notes.release).flatten(2)
    source = torch.einsum("bks,iks->bki", basis, model.source_db.flatten(2))
    hz = harmonic_series(notes.f0_hz, model.num_partials)
    every = torch.arange(len(model.instruments), device=hz.device)
    gain = model.filter(every, hz.flatten().expand(len(every), -1)).T.view(source.shape)
    heard = counted.any(1)[..., None]
    return (measured[..., None] - source - gain) * heard, heard


def marginal_scores(model: SourceFilterModel, notes: Profile) -> Tensor:
    """(batch, instruments): the log density of the partials' mean residuals, less a constant."""
    means, heard = mean_residuals(model, envelopes(notes, model.num_partials))
    octaves = torch.arange(1, model.num_partials + 1, dtype=means.dtype, device=means.device).log2()
    smooth = (-((octaves[:, None] - octaves) / _CURVE_OCTAVES).square() / 2).exp()
    covariance = (_GAIN_DB**2 + _CURVE_DB**2 * smooth) * (heard & heard.mT)
    ripple = _RIPPLE_DB**2 * torch.eye(len(octaves), dtype=means.dtype, device=means.device)
    root = torch.linalg.cholesky_ex(covariance + ripple).L
    return -torch.linalg.solve_triangular(root, means, upper=False).square().sum(1) / 2
