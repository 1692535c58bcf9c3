"""The recogniser of single notes, and its ensemble of small networks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from timbre_torch.arguments import ArrayLike, unwrap_numpy_scalars
from timbre_torch.audio.waveforms import as_waveform
from timbre_torch.compat.moved import find_member
from timbre_torch.errors import require
from timbre_torch.features import Profile, note_profile
from timbre_torch.features.batches import length_mask
from timbre_torch.features.profile import as_profile
from timbre_torch.models.recognizer.frame_features import NUM_FEATURES, feature_groups
from timbre_torch.models.settings import settings_of

__all__ = ["NoteRecognizer", "Recognition"]

_DILATIONS = (1, 3)  # of the convolutions, in pairs of frames
_DROPOUT = 0.1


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


class Ensemble(nn.Module):
    """An ensemble of networks that are initialised differently and run side by side.

    Each has residual blocks of dilated convolution over time. Global mean and max pooling then
    give every frame the whole note as context, and a mean over the frames feeds the output layer.
    """

    def __init__(
        self, num_features: int, num_classes: int, members: int, width: int, seed: int
    ) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(seed)
        self.entry = _StackedLinear(members, 2 * num_features, width, generator)
        blocks = [_StackedLinear(members, 3 * width, width, generator) for _ in _DILATIONS]
        self.blocks = nn.ModuleList(blocks)
        self.own = _StackedLinear(members, width, width, generator)
        self.context = _StackedLinear(members, 2 * width, width, generator)
        self.vote = _StackedLinear(members, width, num_classes, generator)

    def hidden_matrices(self) -> list[nn.Parameter]:
        """The weights (members, inputs, outputs) of all layers but the last."""
        layers = [each for each in self.modules() if isinstance(each, _StackedLinear)]
        return [layer.weight for layer in layers if layer is not self.vote]

    def forward(
        self, features: Tensor, lengths: Tensor, dropout: torch.Generator | None = None
    ) -> Tensor:
        """Logits (members, batch, classes) from `features` (batch, time, features).

        `dropout` is a CPU generator, which turns dropout on.
        """
        features = features * length_mask(lengths, features.shape[1])[..., None]
        even = F.pad(features, (0, 0, 0, features.shape[1] % 2))
        pairs = even.reshape(len(features), -1, 2 * features.shape[2])
        counts, time = (lengths[:, None] + 1) // 2, pairs.shape[1]
        valid = length_mask(counts[:, 0], time)[..., None].to(features)
        hidden = F.gelu(self.entry(pairs.expand(len(self.entry.weight), -1, -1, -1)))
        for block, step in zip(self.blocks, _DILATIONS, strict=True):
            padded = F.pad(F.layer_norm(hidden, hidden.shape[3:]) * valid, (0, 0, step, step))
            taps = [padded[:, :, k * step : k * step + time] for k in range(3)]
            hidden = hidden + F.gelu(block(torch.cat(taps, 3)))
        hidden = F.layer_norm(hidden, hidden.shape[3:]) * valid
        pooled = torch.cat([hidden.sum(2) / counts, hidden.max(2).values.clamp_min(0)], 2)
        hidden = F.gelu(self.own(hidden) + self.context(_dropout(pooled, dropout))[:, :, None])
        return self.vote(_dropout((hidden * valid).sum(2) / counts, dropout))


def _dropout(values: Tensor, generator: torch.Generator | None) -> Tensor:
    """Dropout from a generator, which torch's own does not take; none without one."""
    if generator is None:
        return values
    kept = torch.rand(values.shape, generator=generator) > _DROPOUT
    return values * kept.to(values) / (1 - _DROPOUT)


class _StackedLinear(nn.Module):
    """A linear layer for each member."""

    def __init__(self, members: int, inputs: int, outputs: int, generator: torch.Generator) -> None:
        super().__init__()
        weight = 2 * torch.rand(members, inputs, outputs, generator=generator) - 1
        self.weight = nn.Parameter(weight / inputs**0.5)
        self.bias = nn.Parameter(torch.zeros(members, 1, outputs))

    def forward(self, values: Tensor) -> Tensor:
        rows = self.bias.baddbmm(values.flatten(1, -2), self.weight)
        return rows.unflatten(1, values.shape[1:-1])
