"""Classifying sequences by which of several HMMs explains them best."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from timbre_torch.errors import require
from timbre_torch.inference import hmm_log_likelihood
from timbre_torch.models.hmm import parameters
from timbre_torch.models.hmm.baum_welch import BaumWelch
from timbre_torch.models.hmm.model import HiddenMarkovModel
from timbre_torch.models.hmm.parameters import Statistics
from timbre_torch.models.hmm.sequences import Sequences, as_sequences

__all__ = ["HMMClassifier"]

_BY_CLASS = ("log_likelihood", "frames", "impossible")


class HMMClassifier(nn.Module):
    """One `HiddenMarkovModel` for each class, in `models`. Classes are equally likely a priori.

    Frames are never as independent as an HMM takes them to be. So a class's logit is its
    log-likelihood a frame times exp(`log_sharpness`), which gradient descent learns.

    Args:
        models: An HMM for each class. They may differ in their states and emissions.

    >>> from timbre_torch.models import GaussianEmissions
    >>> low, high = (GaussianEmissions(1, 1).set_parameters(means=torch.tensor(x)) for x in (0, 5))
    >>> classifier = HMMClassifier([HiddenMarkovModel(low), HiddenMarkovModel(high)])
    >>> classifier(torch.tensor([[[4.0], [6.0]], [[1.0], [0.0]]])).argmax(1)
    tensor([1, 0])
    """

    def __init__(self, models: Sequence[HiddenMarkovModel]) -> None:
        super().__init__()
        require(len(models), "a classifier needs at least one model")
        self.models: Any = nn.ModuleList(models)
        self.log_sharpness = nn.Parameter(torch.zeros(()))

    def forward(self, observations: Tensor, lengths: Tensor | None = None, **known: Any) -> Tensor:
        """Classify sequences.

        Args:
            observations: (batch, time, ...), as the emissions take them.
            lengths: (batch,) frames; by default all.
            **known: `observed` and `states`, as for `HiddenMarkovModel`.

        Returns:
            Log probabilities (batch, classes); all equal for a sequence that no class allows.
        """
        batch = self._sequences(observations, lengths, **known)
        return self.sharpen(self._log_likelihoods(batch) / batch.lengths[:, None])

    def log_likelihoods(
        self, observations: Tensor, lengths: Tensor | None = None, **known: Any
    ) -> Tensor:
        """Score each sequence under each class's model.

        Args:
            observations: (batch, time, ...), as the emissions take them.
            lengths: (batch,) frames; by default all.
            **known: `observed` and `states`, as for `HiddenMarkovModel`.

        Returns:
            Log-likelihoods (batch, classes) in nats.
        """
        return self._log_likelihoods(self._sequences(observations, lengths, **known))

    def sharpen(self, scores: Tensor) -> Tensor:
        """Turn scores into the probabilities of classes, with the learnt sharpness.

        Args:
            scores: (batch, classes) log-likelihoods in nats a frame.

        Returns:
            Log probabilities (batch, classes).
        """
        impossible = scores == -torch.inf
        logits = scores.masked_fill(impossible, 0) * self.log_sharpness.exp()
        return logits.masked_fill(impossible & ~impossible.all(1, True), -torch.inf).log_softmax(1)

    def loss(
        self, observations: Tensor, lengths: Tensor | None = None, *, labels: Tensor, **known: Any
    ) -> Tensor:
        """The objective for discriminative training.

        Args:
            observations: (batch, time, ...), as the emissions take them.
            lengths: (batch,) frames; by default all.
            labels: (batch,) numbers of classes, from 0.
            **known: `observed` and `states`, as for `HiddenMarkovModel`.

        Returns:
            The mean cross-entropy in nats. A sequence that its own class rules out counts as 0.
        """
        scores = self(observations, lengths, **known)
        # Not nll_loss, which torch lists as failing on CUDA under deterministic algorithms.
        losses = -scores.gather(1, self._checked(labels, scores)[:, None])
        return losses.masked_fill(losses == torch.inf, 0).mean()

    def fit(
        self,
        observations: Tensor,
        lengths: Tensor | None = None,
        *,
        labels: Tensor,
        max_iterations: int = 100,
        tolerance: float = 1e-4,
        warm_start: bool = False,
        seed: int = 0,
        **known: Any,
    ) -> BaumWelch:
        """Train each class's model by EM on its own sequences.

        Args:
            observations: (batch, time, ...), as the emissions take them.
            lengths: (batch,) frames; by default all.
            labels: (batch,) numbers of classes, from 0.
            max_iterations: The most updates.
            tolerance: EM stops once an update gains fewer nats a frame than this.
            warm_start: Whether to go on from the present parameters.
            seed: For k-means, in `initialise`.
            **known: `observed` and `states`, as for `HiddenMarkovModel`.

        Returns:
            EM's record: its `objectives`, and why it `stopped`.
        """
        training = BaumWelch(self, max_iterations=max_iterations, tolerance=tolerance)
        if not warm_start:
            self.initialise(observations, lengths, labels=labels, seed=seed, **known)
        return training.repeat(observations, lengths, labels=labels, **known)

    def initialise(
        self,
        observations: Tensor,
        lengths: Tensor | None = None,
        *,
        labels: Tensor,
        seed: int = 0,
        **known: Any,
    ) -> None:
        """Start the model of each class that is in `labels` from its sequences.

        Args:
            observations: (batch, time, ...), as the emissions take them.
            lengths: (batch,) frames; by default all.
            labels: (batch,) numbers of classes, from 0.
            seed: For k-means.
            **known: `observed` and `states`, as for `HiddenMarkovModel`.
        """
        for label, own in self._by_class(self._sequences(observations, lengths, **known), labels):
            self.models[label].initialise(**own._asdict(), seed=seed)

    def statistics(
        self, observations: Tensor, lengths: Tensor | None = None, *, labels: Tensor, **known: Any
    ) -> Statistics:
        """EM's E-step for the classes of one batch.

        Args:
            observations: (batch, time, ...), as the emissions take them.
            lengths: (batch,) frames; by default all.
            labels: (batch,) numbers of classes, from 0.
            **known: `observed` and `states`, as for `HiddenMarkovModel`.

        Returns:
            Expected counts and moments by name. Those of several batches add up.
        """
        result = {name: self.log_sharpness.new_zeros(len(self.models)) for name in _BY_CLASS}
        for label, own in self._by_class(self._sequences(observations, lengths, **known), labels):
            for name, value in self.models[label].statistics(**own._asdict()).items():
                if name in _BY_CLASS:
                    result[name] = result[name].to(value.dtype)
                    result[name][label] = value
                else:
                    result[f"{label}.{name}"] = value
        return result

    def maximise(self, statistics: Statistics) -> None:
        """EM's M-step, for the classes that have statistics.

        Args:
            statistics: The sum of what `statistics` gave for each batch.
        """
        for label, model in enumerate(self.models):
            if own := parameters.part(statistics, f"{label}."):
                model.maximise(own)

    def log_prior(self) -> Tensor:
        """The log prior (classes,) in nats that smoothing adds to each model's objective."""
        return torch.stack([model.log_prior() for model in self.models])

    def _sequences(self, observations: Tensor, lengths: Tensor | None, **known: Any) -> Sequences:
        return as_sequences(observations, lengths, **known)

    def _log_likelihoods(self, batch: Sequences) -> Tensor:
        if any(type(model) is not HiddenMarkovModel for model in self.models):
            return torch.stack([model(**batch._asdict()) for model in self.models], 1)
        size = max(model.num_states for model in self.models)

        def stacked(scores: Iterator[Tensor], dims: int = 1) -> Tensor:
            """Smaller models get states that cannot be reached."""
            padded = [F.pad(x, (0, size - x.shape[-1]) * dims, value=-torch.inf) for x in scores]
            return torch.stack(padded)

        return hmm_log_likelihood(
            stacked(model.log_initial for model in self.models)[:, None],
            stacked((model.log_transition for model in self.models), 2)[:, None],
            stacked(batch.scores(model.emissions, model.num_states) for model in self.models),
            batch.lengths,
            log_final=stacked(model.log_final for model in self.models)[:, None],
        ).T

    def _checked(self, labels: Tensor, rows: Tensor) -> Tensor:
        """`labels` on the device of `rows`, if there is a class for each of those."""
        labels, count = torch.as_tensor(labels), len(self.models)
        in_range = torch.compiler.is_compiling() or ((labels >= 0) & (labels < count)).all()
        fits = labels.shape == rows.shape[:1] and in_range
        require(fits, f"labels must be {len(rows)} numbers from 0 to {count - 1}")
        return labels.to(rows.device, torch.long)

    def _by_class(self, batch: Sequences, labels: Tensor) -> Iterator[tuple[int, Sequences]]:
        labels = self._checked(labels, batch.lengths)
        for label in labels.unique().tolist():
            yield label, batch.select(labels == label)
