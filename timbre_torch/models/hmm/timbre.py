"""An HMM classifier of instruments, with its analysis."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from timbre_torch.arguments import as_floats, float_dtype_of, shape_error, to_builtin
from timbre_torch.errors import require, require_choice
from timbre_torch.features.batches import resample_batch
from timbre_torch.features.cepstra import FRONT_END_RATE, FRONT_ENDS
from timbre_torch.features.mel import Frames
from timbre_torch.models.codebook import Codebook
from timbre_torch.models.hmm.classifier import HMMClassifier
from timbre_torch.models.hmm.emissions.categorical import CategoricalEmissions
from timbre_torch.models.hmm.emissions.gaussian import GaussianEmissions
from timbre_torch.models.hmm.model import HiddenMarkovModel
from timbre_torch.models.hmm.parameters import Topology
from timbre_torch.models.hmm.sequences import SequenceBatch
from timbre_torch.models.settings import settings_of

__all__ = ["TimbreClassifier"]


class TimbreClassifier(HMMClassifier):
    """What `model=hmm` trains: an HMM for each instrument, over standardised features.

    Args:
        instruments: The names of the classes.
        features: The analysis: "mel", or the "paper"'s.
        emissions: "gaussian", or discrete over one "codebook" or over "codebooks" for each class.
        num_states, topology, max_skip: As for `HiddenMarkovModel`.
        num_components, covariance, variance_floor: As for `GaussianEmissions`.
        num_codewords: The size of a codebook.
        seed: For the random tables that the models start with.

    >>> note = torch.sin(torch.arange(4000) / 5)
    >>> TimbreClassifier(["flute", "oboe"]).classify(note, 16000).shape
    torch.Size([1, 2])
    """

    feature_mean: Tensor
    feature_scale: Tensor

    def __init__(
        self,
        instruments: Sequence[str],
        *,
        features: Literal["mel", "paper"] = "mel",
        emissions: Literal["gaussian", "codebook", "codebooks"] = "gaussian",
        num_states: int = 4,
        topology: Topology = "left-to-right",
        max_skip: int = 0,
        num_components: int = 2,
        covariance: Literal["diagonal", "full", "spherical", "tied"] = "full",
        variance_floor: float = 0.05,
        num_codewords: int = 73,
        seed: int = 0,
    ) -> None:
        settings = settings_of(locals())
        advice = f"instruments must be a list of names, such as [{instruments!r}], and not one name"
        require(not isinstance(instruments, str), advice)
        instruments = to_builtin(list(instruments))
        require_choice("features", features, FRONT_ENDS)
        require_choice("emissions", emissions, ("gaussian", "codebook", "codebooks"))
        size = FRONT_ENDS[features].num_features
        shared = Codebook(num_codewords, size)

        def make_emissions() -> nn.Module:
            if emissions == "gaussian":
                shape: Any = {"num_components": num_components, "covariance": covariance}
                return GaussianEmissions(num_states, size, variance_floor=variance_floor, **shape)
            codebook = shared if emissions == "codebook" else Codebook(num_codewords, size)
            return CategoricalEmissions(num_states, num_codewords, codebook=codebook, seed=seed)

        chain: Any = {"topology": topology, "max_skip": max_skip, "seed": seed}
        super().__init__([HiddenMarkovModel(make_emissions(), **chain) for _ in instruments])
        self.instruments, self.features = list(instruments), features
        self.settings: dict[str, Any] = settings | {"instruments": self.instruments}
        self.register_buffer("feature_mean", torch.zeros(size))
        self.register_buffer("feature_scale", torch.ones(size))

    def analyse(self, waveform: Tensor, sample_rate: int, lengths: Tensor | None = None) -> Frames:
        """Compute the features that `forward` takes.

        Args:
            waveform: Notes (batch, samples), or one (samples,), without leading silence.
            sample_rate: In Hz.
            lengths: (batch,) samples; by default all.

        Returns:
            The features (batch, time, num_features), and their lengths (batch,) in frames.
        """
        batch, lengths = resample_batch(waveform, sample_rate, lengths, FRONT_END_RATE)
        return FRONT_ENDS[self.features].analyse(batch, FRONT_END_RATE, lengths)

    def classify(self, waveform: Tensor, sample_rate: int, lengths: Tensor | None = None) -> Tensor:
        """Name the instrument of each note.

        Args:
            waveform: Notes (batch, samples), or one (samples,), without leading silence.
            sample_rate: In Hz.
            lengths: (batch,) samples; by default all.

        Returns:
            Log probabilities (batch, instruments).
        """
        return self(*self.analyse(waveform, sample_rate, lengths))

    def standardise(self, features: Tensor) -> Tensor:
        """Shift and scale features as the HMMs and codebooks see them.

        Args:
            features: (..., num_features), from `analyse`.

        Returns:
            The same shape, with the training notes' mean and spread taken out.

        >>> model = TimbreClassifier(["flute", "oboe"])
        >>> features, lengths = model.analyse(torch.sin(torch.arange(4000) / 5), 16000)
        >>> model.standardise(features).shape
        torch.Size([1, 11, 37])
        """
        like = self.feature_mean
        features = as_floats("features", features, like.device, float_dtype_of(like))
        if features.shape[-1:] != self.feature_mean.shape:
            raise shape_error("features", features, f"(..., {len(like)}), from `analyse`")
        return (features - self.feature_mean) / self.feature_scale

    def _preprocess(self, batch: SequenceBatch) -> SequenceBatch:
        return batch._replace(observations=self.standardise(batch.observations))
