"""The recogniser: a weighted product of four experts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from timbre_torch.errors import require
from timbre_torch.features import Profile, note_profile
from timbre_torch.features.profile import MAX_HZ
from timbre_torch.models.hmm.classifier import HMMClassifier
from timbre_torch.models.hmm.gaussian import GaussianEmissions
from timbre_torch.models.hmm.model import HiddenMarkovModel
from timbre_torch.models.recognizer.channel import marginal_scores
from timbre_torch.models.recognizer.cues import NUM_HMM_CUES, frame_cues, hmm_cues
from timbre_torch.models.recognizer.network import Committee
from timbre_torch.models.sourcefilter.model import SourceFilterModel
from timbre_torch.models.storage import settings_of

__all__ = ["InstrumentRecognizer", "Recognition"]

_NUM_CEPSTRA = 37
# In nats a frame: the cepstral expert's greatest penalty, and the width of its gate.
_MAX_PENALTY, _FAMILIAR_WIDTH = 15.0, 4.0
_RANGE_OCTAVES = 0.25  # the scale on which a pitch outside an instrument's range grows unlikely


class Recognition(NamedTuple):
    """The result of `InstrumentRecognizer.recognise`."""

    log_probabilities: Tensor
    """(batch, instruments), given that a sound is one of them."""
    none_probability: Tensor
    """(batch,): that it is no note at all, but speech, a drum or noise."""


class Opinions(NamedTuple):
    """Each expert's log scores (batch, instruments); the network's have "none" as well."""

    network: Tensor
    harmonic: Tensor
    source_filter: Tensor
    cepstral: Tensor


class InstrumentRecognizer(nn.Module):
    """Names the instrument of a note, also in recordings unlike those of training.

    `model=recognizer` trains it. It is a weighted product of four experts. Three are made invariant
    to the recording: an ensemble of networks and HMMs, both over a note's partials, and a
    source-filter model under an unknown channel. The fourth, HMMs over cepstra, is gated by how
    much a note sounds like the training recordings.

    Args:
        instruments: Their names, in the order of the results.
        members: The number of networks in the ensemble.
        width: The hidden size of each.
        network_weight: The weight of the ensemble's log probabilities.
        harmonic_weight: The weight of the HMMs over partials.
        source_filter_weight: The weight of the source-filter model.
        cepstral_weight: The weight of the HMMs over cepstra, with their gate fully open.
        seed: Of the initial parameters.

    >>> model = InstrumentRecognizer(["flute", "oboe"], members=1, width=8)
    >>> tone = torch.sin(2 * torch.pi * 440 * torch.arange(4000) / 16000)
    >>> model.classify(tone, 16000).shape, model.recognise(tone, 16000).none_probability.shape
    (torch.Size([1, 2]), torch.Size([1]))
    """

    pitch_range: Tensor  # (instruments, 2), in log2 Hz
    familiar_from: Tensor  # the cepstral log-likelihood a frame at which the gate is half open
    log_sharpness: Tensor  # the log inverse temperature for unfamiliar notes, and for familiar ones

    def __init__(
        self,
        instruments: Sequence[str],
        *,
        members: int = 4,
        width: int = 96,
        network_weight: float = 1.0,
        harmonic_weight: float = 0.3,
        source_filter_weight: float = 0.2,
        cepstral_weight: float = 0.5,
        seed: int = 0,
    ) -> None:
        settings = settings_of(locals())
        super().__init__()
        self.weights = [network_weight, harmonic_weight, source_filter_weight, cepstral_weight]
        require(min(members, width) >= 1, "members and width must be at least 1")
        require(min(self.weights) >= 0, "the experts' weights must not be negative")
        self.source_filter = SourceFilterModel(
            instruments,
            num_partials=24,
            max_hz=MAX_HZ,
            filter_octaves=1 / 3,
            level_segments=2,
            dynamics=False,
        )
        self.instruments, count = list(instruments), len(instruments)
        self.settings: dict[str, Any] = settings | {"instruments": self.instruments}
        self.network = Committee(count + 1, members, width, seed)
        self.harmonic = _classifier(count, 3, NUM_HMM_CUES, seed)
        self.cepstral = _classifier(count, 4, _NUM_CEPSTRA, seed)
        self.register_buffer("pitch_range", torch.tensor([[4.0, 13.0]] * count))
        self.register_buffer("familiar_from", torch.zeros(()))
        self.register_buffer("log_sharpness", torch.zeros(2))

    def forward(self, notes: Profile) -> Recognition:
        """Recognise notes that are already analysed.

        Args:
            notes: From `features.note_profile`, on the model's device.

        Returns:
            Their `Recognition`.
        """
        return self.join(self.opinions(notes))

    def recognise(
        self, waveform: Tensor, sample_rate: int, lengths: Tensor | None = None
    ) -> Recognition:
        """Name each sound's instrument, and say whether it is a note at all.

        Gradients reach the waveform, with the choices of `features.note_profile` held.

        Args:
            waveform: (batch, samples); (samples,) is a batch of one.
            sample_rate: In Hz.
            lengths: (batch,) samples. The default is all of them.

        Returns:
            Their `Recognition`, on the model's device.
        """
        return self(note_profile(waveform.to(self.pitch_range), sample_rate, lengths))

    def classify(self, waveform: Tensor, sample_rate: int, lengths: Tensor | None = None) -> Tensor:
        """Name each sound's instrument, as `recognise` does.

        Args:
            waveform: (batch, samples); (samples,) is a batch of one.
            sample_rate: In Hz.
            lengths: (batch,) samples. The default is all of them.

        Returns:
            Log probabilities (batch, instruments).
        """
        return self.recognise(waveform, sample_rate, lengths).log_probabilities

    def opinions(self, notes: Profile) -> Opinions:
        """Score notes by each expert alone.

        Args:
            notes: From `features.note_profile`.

        Returns:
            The log scores that `join` combines. The HMMs' are in nats a frame.
        """
        notes = notes._replace(lengths=notes.lengths.to(notes.cents.device))
        cues, octaves = frame_cues(notes), notes.f0_hz.log2()[:, None]
        frames, lengths = hmm_cues(cues, notes)
        outside = octaves - octaves.clamp(*self.pitch_range.T)
        return Opinions(
            self.network(torch.cat(cues, 2), notes.lengths).log_softmax(2).mean(0),
            self.harmonic.log_likelihoods(frames, lengths) / lengths[:, None],
            marginal_scores(self.source_filter, notes) - (outside / _RANGE_OCTAVES).square(),
            self.cepstral.log_likelihoods(notes.cepstra, lengths) / lengths[:, None],
        )

    def familiarity(self, opinions: Opinions) -> Tensor:
        """Measure how like the training recordings each note sounds: the cepstral expert's gate.

        Args:
            opinions: From `opinions`.

        Returns:
            (batch,), from 0 to 1.
        """
        return ((opinions.cepstral.amax(1) - self.familiar_from) / _FAMILIAR_WIDTH).sigmoid()

    def join(self, opinions: Opinions) -> Recognition:
        """Combine the experts' scores by their weights, and calibrate the result.

        Args:
            opinions: From `opinions`.

        Returns:
            The notes' `Recognition`.
        """
        network, harmonic, source_filter, cepstral = opinions
        familiar = self.familiarity(opinions)[:, None]
        penalty = (cepstral - cepstral.amax(1, keepdim=True)).clamp_min(-_MAX_PENALTY)
        scores = network[:, :-1], harmonic, source_filter, familiar * penalty
        logits = torch.stack([w * s for w, s in zip(self.weights, scores, strict=True)]).sum(0)
        sharpness = torch.lerp(self.log_sharpness[0], self.log_sharpness[1], familiar).exp()
        return Recognition((sharpness * logits).log_softmax(1), network.softmax(1)[:, -1])


def _classifier(count: int, num_states: int, num_features: int, seed: int) -> HMMClassifier:
    shape: Any = {"num_components": 2, "covariance": "full", "variance_floor": 0.05}
    emissions = [GaussianEmissions(num_states, num_features, **shape) for _ in range(count)]
    chains = [HiddenMarkovModel(each, topology="left-to-right", seed=seed) for each in emissions]
    return HMMClassifier(chains)
