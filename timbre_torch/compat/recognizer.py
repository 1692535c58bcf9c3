"""`InstrumentRecognizer`, the released constructor: version 1, and the experts of any version."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from timbre_torch.arguments import unwrap_numpy_scalars
from timbre_torch.compat.moved import ReleasedClass
from timbre_torch.errors import require
from timbre_torch.features import Harmonics, PartialEnvelopes, Profile, partial_envelopes
from timbre_torch.features.batches import as_record, length_mask
from timbre_torch.features.harmonic import harmonic_series
from timbre_torch.features.profile import FLOOR_DB, MAX_HZ, NUM_CEPSTRA, as_profile
from timbre_torch.models import (
    GaussianEmissions,
    HiddenMarkovModel,
    HMMClassifier,
    NoteRecognizer,
    Recognition,
    SourceFilterModel,
)
from timbre_torch.models.recognizer.frame_features import partial_features
from timbre_torch.models.recognizer.recognizer import Ensemble
from timbre_torch.models.settings import rebuild, settings_of

__all__ = ["InstrumentRecognizer"]

_FIRST_WEIGHTS = (0.3, 0.2, 0.5)  # of the experts beside the networks, in version 1
_FIRST_NUM_FEATURES = 86
# In nats a frame: the cepstral expert's greatest penalty, and the width of its gate.
_MAX_PENALTY, _FAMILIAR_WIDTH = 15.0, 4.0
_RANGE_OCTAVES = 0.25  # the scale on which a pitch outside an instrument's range grows unlikely
# The channel is a Gaussian process over log frequency: a gain, a smooth curve and a ripple.
_GAIN_DB, _CURVE_DB, _CURVE_OCTAVES, _RIPPLE_DB = 10, 8, 1.5, 6
_MIN_SNR_DB, _MIN_AUDIBLE_DB = 6, -70
NUM_HMM_FEATURES = 29


class ExpertScores(NamedTuple):
    """Each expert's log scores (batch, instruments); 0 from one that the model lacks.

    The networks' end with "none", and from version 2 with "another instrument" before that.
    """

    network: Tensor
    harmonic: Tensor
    source_filter: Tensor
    cepstral: Tensor


class InstrumentRecognizer(NoteRecognizer, metaclass=ReleasedClass):
    """A `NoteRecognizer` with the options that it has lost.

    Three more experts join the networks if any of them has a weight: HMMs over partials, a
    source-filter model under an unknown channel, and HMMs over cepstra, which are gated by how
    much a note sounds like the training recordings.

    Args:
        instruments: Their names, in the order of the results.
        version: 2, which `model=recognizer` trains, has more features and can reject an unknown
            instrument. 1 has all four experts.
        members: The number of networks in the ensemble.
        width: The hidden size of each.
        network_weight: The weight of the ensemble's log probabilities.
        harmonic_weight, source_filter_weight, cepstral_weight: The other experts' weights. None
            is 0.3, 0.2 and 0.5 in version 1 or where the networks have no weight, and else 0.
        seed: Of the initial parameters.

    >>> model = InstrumentRecognizer(["flute", "oboe"], members=1, width=8)
    >>> tone = torch.sin(2 * torch.pi * 440 * torch.arange(4000) / 16000)
    >>> model.classify(tone, 16000).shape, model.recognise(tone, 16000).none_probability.shape
    (torch.Size([1, 2]), torch.Size([1]))
    """

    # As a `NoteRecognizer` has them, which borrows this class's members.
    version, has_experts = 2, False
    weights: Sequence[float] = (1.0, 0, 0, 0)

    pitch_range: Tensor  # (instruments, 2), in log2 Hz
    familiar_from: Tensor  # the cepstral log-likelihood a frame at which the gate is half open
    # `log_sharpness` is that for unfamiliar notes, and that for familiar ones.

    @unwrap_numpy_scalars
    def __init__(
        self,
        instruments: Sequence[str],
        *,
        version: int = 1,
        members: int = 4,
        width: int = 96,
        network_weight: float = 1.0,
        harmonic_weight: float | None = None,
        source_filter_weight: float | None = None,
        cepstral_weight: float | None = None,
        seed: int = 0,
    ) -> None:
        settings = settings_of(locals())
        super().__init__(instruments, members=members, width=width, seed=seed)
        require(version in (1, 2), f"version must be 1 or 2, not {version}")
        given = harmonic_weight, source_filter_weight, cepstral_weight
        usual = _FIRST_WEIGHTS if version == 1 or network_weight == 0 else (0, 0, 0)
        others = [u if weight is None else weight for weight, u in zip(given, usual, strict=True)]
        self.weights = [network_weight, *others]
        require(min(self.weights) >= 0, "the experts' weights must not be negative")
        self.version, self.has_experts = version, version == 1 or any(others)
        self.settings = settings | {"instruments": self.instruments}
        network = self._modules.pop("network")  # optimisers' states have it after the experts
        if self.has_experts:
            self._add_experts(seed)
        if version == 1:
            network = Ensemble(_FIRST_NUM_FEATURES, len(instruments) + 1, members, width, seed)
            del self.pooled_log_sharpness, self.least_lead
        self.add_module("network", network)

    @property
    def format_version(self) -> int:  # type: ignore[override]
        """That of its file."""
        return 1 if self.version == 1 else 3

    @property
    def supports_rejection(self) -> bool:  # type: ignore[override]
        """Version 1 always names an instrument."""
        return self.version > 1

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"version": 1, "has_experts": True} | state)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any) -> None:
        # The task trains version 2 by default, and a program may load that into the default 1.
        if self.version == 1 and f"{prefix}least_lead" in state_dict:
            later = rebuild(self, version=2).to(self.log_sharpness)
            vars(self).update(vars(later.train(self.training)))
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def _add_experts(self, seed: int) -> None:
        count = len(self.instruments)
        self.source_filter = SourceFilterModel(
            self.instruments,
            num_partials=24,
            max_hz=MAX_HZ,
            filter_octaves=1 / 3,
            level_segments=2,
            dynamics=False,
        )
        self.harmonic = hmm_classifier(count, 3, NUM_HMM_FEATURES, seed)
        self.cepstral = hmm_classifier(count, 4, NUM_CEPSTRA, seed)
        self.register_buffer("pitch_range", torch.tensor([[4.0, 13.0]] * count))

    def _member_logits(self, notes: Profile) -> Tensor:
        if self.version > 1:
            return super()._member_logits(notes)
        return self.network(torch.cat(partial_features(notes), 2), notes.lengths)

    def _open_set_scores(self, notes: Profile) -> tuple[Tensor, Tensor, Tensor]:
        scores = self.opinions(notes)
        log_probabilities, none_probability = self.join(scores)
        other = scores.network[:, :-1].softmax(1)[:, -1] * self.supports_rejection
        return log_probabilities, none_probability, other

    def opinions(self, notes: Profile) -> ExpertScores:
        """Score notes by each expert alone.

        Args:
            notes: From `features.note_profile`.

        Returns:
            The log scores that `join` combines. The HMMs' are in nats a frame.
        """
        notes = as_profile(notes, self.log_sharpness)
        network = self._member_logits(notes).log_softmax(2).mean(0)
        if not self.has_experts:
            nothing = network.new_zeros(len(network), len(self.instruments))
            return ExpertScores(network, nothing, nothing, nothing)
        frames, lengths = hmm_features(notes)
        octaves = notes.f0_hz.log2()[:, None]
        range_penalty = ((octaves - octaves.clamp(*self.pitch_range.T)) / _RANGE_OCTAVES).square()
        return ExpertScores(
            network,
            self.harmonic.log_likelihoods(frames, lengths) / lengths[:, None],
            marginal_scores(self.source_filter, notes) - range_penalty,
            self.cepstral.log_likelihoods(notes.cepstra, lengths) / lengths[:, None],
        )

    def familiarity(self, opinions: ExpertScores) -> Tensor:
        """Measure how like the training recordings each note sounds: the cepstral expert's gate.

        Args:
            opinions: From `opinions`.

        Returns:
            (batch,), from 0 to 1.
        """
        cepstral = _as_batch(opinions, self.log_sharpness.device).cepstral
        return ((cepstral.amax(1) - self.familiar_from) / _FAMILIAR_WIDTH).sigmoid()

    def join(self, opinions: ExpertScores) -> Recognition:
        """Combine the experts' scores by their weights, and calibrate the result.

        Args:
            opinions: From `opinions`.

        Returns:
            The notes' `Recognition`.

        >>> from timbre_torch.features import note_profile
        >>> model = InstrumentRecognizer(["flute", "oboe"], members=1, width=8)
        >>> opinions = model.opinions(note_profile(torch.sin(torch.arange(4000) / 5), 16000))
        >>> model.familiarity(opinions).shape, model.join(opinions).log_probabilities.shape
        (torch.Size([1]), torch.Size([1, 2]))
        """
        network, harmonic, source_filter, cepstral = _as_batch(opinions, self.log_sharpness.device)
        familiar = self.familiarity(opinions)[:, None]
        penalty = (cepstral - cepstral.amax(1, keepdim=True)).clamp_min(-_MAX_PENALTY)
        scores = network[:, : len(self.instruments)], harmonic, source_filter, familiar * penalty
        logits = torch.stack([w * s for w, s in zip(self.weights, scores, strict=True)]).sum(0)
        unfamiliar_end, familiar_end = self.log_sharpness
        sharpness = torch.lerp(unfamiliar_end, familiar_end, familiar.to(familiar_end)).exp()
        return Recognition((sharpness * logits).log_softmax(1), network.softmax(1)[:, -1])


def _as_batch(opinions: ExpertScores, device: torch.device) -> ExpertScores:
    shapes = {"network": "classes"} | dict.fromkeys(ExpertScores._fields[1:], "instruments")
    return ExpertScores._make(torch.atleast_2d(x).to(device) for x in as_record(opinions, shapes))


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
    each partial is ever observed (batch, partials, 1). By linearity, the mean goes first."""
    counted, level_db = model._source.observed_partials(notes)
    weights = counted.to(level_db) / counted.sum(1, keepdim=True).clamp_min(1)
    measured = ((notes.partials_db - level_db[..., None]).where(counted, 0) * weights).sum(1)
    basis = weights.mT @ model._source.basis(level_db, notes.release).flatten(2)
    source = torch.einsum("bks,iks->bki", basis, model.source_db.flatten(2))
    hz = harmonic_series(notes.f0_hz, model.num_partials)
    every = torch.arange(len(model.instruments), device=hz.device)
    gain = model.filter(every, hz.flatten().expand(len(every), -1)).T.view(source.shape)
    observed = counted.any(1)[..., None]
    return (measured[..., None] - source - gain) * observed, observed


def marginal_scores(model: SourceFilterModel, notes: Profile) -> Tensor:
    """(batch, instruments): the log density of the partials' mean residuals, less a constant."""
    means, observed = mean_residuals(model, envelopes(notes, model.num_partials))
    octaves = torch.arange(1, model.num_partials + 1, dtype=means.dtype, device=means.device).log2()
    smooth = (-((octaves[:, None] - octaves) / _CURVE_OCTAVES).square() / 2).exp()
    covariance = (_GAIN_DB**2 + _CURVE_DB**2 * smooth) * (observed & observed.mT)
    ripple = _RIPPLE_DB**2 * torch.eye(len(octaves), dtype=means.dtype, device=means.device)
    root = torch.linalg.cholesky_ex(covariance + ripple).L
    return -torch.linalg.solve_triangular(root, means, upper=False).square().sum(1) / 2
