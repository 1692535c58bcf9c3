"""The recogniser of single notes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from timbre_torch.arguments import ArrayLike, unwrap_numpy_scalars
from timbre_torch.audio.waveforms import as_waveform
from timbre_torch.compat.moved import find_member
from timbre_torch.errors import require
from timbre_torch.features import Profile, note_profile
from timbre_torch.features.profile import as_profile
from timbre_torch.models.recognizer.ensemble import Ensemble
from timbre_torch.models.recognizer.frame_features import NUM_FEATURES, feature_groups
from timbre_torch.models.settings import settings_of

__all__ = ["NoteRecognizer", "Recognition"]


class Recognition(NamedTuple):
    """The result of `NoteRecognizer.recognise`.

    >>> model = NoteRecognizer(["flute", "oboe"], members=1, width=8)
    >>> found = model.recognise(torch.sin(torch.arange(4000) / 5), 16000)
    >>> round(found.log_probabilities.exp().sum().item(), 3), found.none_probability.shape
    (1.0, torch.Size([1]))
    """

    log_probabilities: Tensor
    """(batch, instruments), given that a sound is one of them."""
    none_probability: Tensor
    """(batch,): that it is no note at all, but speech, a drum or noise."""


class NoteRecognizer(nn.Module):
    """Names the instrument of a note, also in recordings unlike those of training.

    `pretrained("recognizer")` is one, and `model=recognizer` trains another. It is an ensemble of
    networks over a note's partials, calibrated by a temperature. Beside the instruments, the
    networks have a class for any other instrument and one for sounds that are no notes.
    `pipelines.identify` uses it on whole recordings.

    Args:
        instruments: Their names, in the order of the results.
        members: The number of networks in the ensemble.
        width: The hidden size of each.
        seed: Of the initial parameters.

    >>> model = NoteRecognizer(["flute", "oboe"], members=1, width=8)
    >>> tone = torch.sin(2 * torch.pi * 440 * torch.arange(4000) / 16000)
    >>> model.classify(tone, 16000).shape, model.recognise(tone, 16000).none_probability.shape
    (torch.Size([1, 2]), torch.Size([1]))
    """

    format_version = 3
    supports_rejection = True  # it may answer "unknown", or with a family

    # The calibration, under the names of its stored keys.
    log_sharpness: Tensor  # (2,): the log inverse temperature, twice
    pooled_log_sharpness: Tensor  # a further one, for the mean of many notes' log probabilities
    least_lead: Tensor  # (2,): a known instrument's least `logit_margin`, for one note and many

    __getattr__ = find_member

    @unwrap_numpy_scalars
    def __init__(
        self, instruments: Sequence[str], *, members: int = 4, width: int = 96, seed: int = 0
    ) -> None:
        self.settings: dict[str, Any] = settings_of(locals())
        super().__init__()
        self.instruments = self.settings["instruments"] = list(self.settings["instruments"])
        require(min(members, width) >= 1, "members and width must be at least 1")
        count = len(self.instruments)
        require(0 < count == len(set(self.instruments)), "instruments must be different names")
        self.network = Ensemble(NUM_FEATURES, count + 2, members, width, seed)
        self.register_buffer("familiar_from", torch.zeros(()))  # unused, but part of the format
        self.register_buffer("log_sharpness", torch.zeros(2))
        self.register_buffer("pooled_log_sharpness", torch.zeros(()))
        self.register_buffer("least_lead", torch.zeros(2))

    @property
    def log_inverse_temperature(self) -> Tensor:
        """The log of the factor on the networks' scores, which is stored as `log_sharpness`."""
        return self.log_sharpness[0]

    def forward(self, notes: Profile) -> Recognition:
        """Recognise notes that are already analysed.

        Args:
            notes: From `features.note_profile`.

        Returns:
            Their `Recognition`.
        """
        log_probabilities, none_probability, _ = self._open_set_scores(notes)
        return Recognition(log_probabilities, none_probability)

    def recognise(
        self, waveform: ArrayLike, sample_rate: int, lengths: ArrayLike | None = None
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
        waveform = as_waveform(waveform, lengths).to(self.log_inverse_temperature)
        return self(note_profile(waveform, sample_rate, lengths))

    def classify(
        self, waveform: ArrayLike, sample_rate: int, lengths: ArrayLike | None = None
    ) -> Tensor:
        """Name each sound's instrument, as `recognise` does.

        Args:
            waveform: (batch, samples); (samples,) is a batch of one.
            sample_rate: In Hz.
            lengths: (batch,) samples. The default is all of them.

        Returns:
            Log probabilities (batch, instruments).
        """
        return self.recognise(waveform, sample_rate, lengths).log_probabilities

    def _member_logits(self, notes: Profile) -> Tensor:
        """(members, batch, classes): the instruments, then any other instrument, then no note."""
        return self.network(torch.cat(feature_groups(notes), 2), notes.lengths)

    def _open_set_scores(self, notes: Profile) -> tuple[Tensor, Tensor, Tensor]:
        """The fields of `Recognition`, and the probability (batch,) of another instrument."""
        logits = self._member_logits(as_profile(notes, self.log_inverse_temperature))
        scores = logits.log_softmax(2).mean(0)
        inverse_temperature = self.log_inverse_temperature.exp()
        log_probabilities = (inverse_temperature * scores[:, :-2]).log_softmax(1)
        return log_probabilities, scores.softmax(1)[:, -1], scores[:, :-1].softmax(1)[:, -1]


def logit_margin(log_probabilities: Tensor) -> Tensor:
    """How far the best instrument's log probability (..., instruments) lies above the mean one.

    This is the max logit of open-set recognition. It is small for an instrument that is unlike all
    that were taught, but not for one that lies between two of them.
    """
    return log_probabilities.amax(-1) - log_probabilities.mean(-1)
