"""Classifying sequences by which of several HMMs explains them best."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from timbre_torch.arguments import all_true, as_floats, as_labels, float_dtype_of, shape_error
from timbre_torch.errors import InputError, require
from timbre_torch.inference import hmm_log_likelihood
from timbre_torch.models.hmm import initialisation, parameters
from timbre_torch.models.hmm.baum_welch import BaumWelch
from timbre_torch.models.hmm.model import HiddenMarkovModel
from timbre_torch.models.hmm.parameters import Statistics
from timbre_torch.models.hmm.sequences import Observations, SequenceBatch, as_batch, frame_shape_of

__all__ = ["HMMClassifier"]

_PER_CLASS_STATISTICS = ("log_likelihood", "frames", "impossible")


class HMMClassifier(nn.Module):
    """One `HiddenMarkovModel` for each class, in `models`. Classes are equally likely a priori.

    Frames are never as independent as an HMM takes them to be. So a class's logit is its
    log-likelihood a frame times an inverse temperature, which gradient descent learns. The
    parameter `log_sharpness` holds its logarithm.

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

    @property
    def log_inverse_temperature(self) -> Tensor:
        """The parameter `log_sharpness`: the log of the factor on the classes' scores."""
        return self.log_sharpness

    def forward(
        self, observations: Observations, lengths: Tensor | None = None, **known: Any
    ) -> Tensor:
        """Classify sequences.

        Args:
            observations: (batch, time, ...), or another layout that `HiddenMarkovModel` takes.
            lengths: (batch,) frames; by default all.
            **known: `observed` and `states`, as for `HiddenMarkovModel`.

        Returns:
            Log probabilities (batch, classes); all equal for a sequence that no class allows.
        """
        batch = self._as_batch(observations, lengths, known)
        return self.sharpen(self._log_likelihoods(batch) / batch.lengths[:, None])

    def log_likelihoods(
        self, observations: Observations, lengths: Tensor | None = None, **known: Any
    ) -> Tensor:
        """Score each sequence under each class's model.

        Args:
            observations: (batch, time, ...), or another layout that `HiddenMarkovModel` takes.
            lengths: (batch,) frames; by default all.
            **known: `observed` and `states`, as for `HiddenMarkovModel`.

        Returns:
            Log-likelihoods (batch, classes) in nats.
        """
        return self._log_likelihoods(self._as_batch(observations, lengths, known))

    def sharpen(self, scores: Tensor) -> Tensor:
        """Turn scores into the probabilities of classes, at the learnt temperature.

        Args:
            scores: (batch, classes) log-likelihoods in nats a frame.

        Returns:
            Log probabilities (batch, classes).

        >>> from timbre_torch.models import GaussianEmissions
        >>> classifier = HMMClassifier([HiddenMarkovModel(GaussianEmissions(1, 1)) for _ in "ab"])
        >>> scores = classifier.log_likelihoods(torch.zeros(1, 4, 1)) / 4
        >>> classifier.sharpen(scores).exp().detach()
        tensor([[0.5000, 0.5000]])
        """
        like = self.log_inverse_temperature
        scores = as_floats("scores", scores, like.device, float_dtype_of(like))
        if scores.ndim != 2:
            raise shape_error("scores", scores, "(batch, classes)")
        impossible = scores == -torch.inf
        logits = scores.masked_fill(impossible, 0) * self.log_inverse_temperature.exp()
        ruled_out = impossible & ~impossible.all(1, keepdim=True)  # unless every class is
        return logits.masked_fill(ruled_out, -torch.inf).log_softmax(1)

    def loss(
        self,
        observations: Observations,
        lengths: Tensor | None = None,
        *,
        labels: Tensor,
        weights: Tensor | None = None,
        **known: Any,
    ) -> Tensor:
        """The objective for discriminative training.

        Args:
            observations: (batch, time, ...), or another layout that `HiddenMarkovModel` takes.
            lengths: (batch,) frames; by default all.
            labels: (batch,) numbers of classes, from 0.
            weights: (batch,), how many times each sequence counts; by default once.
            **known: `observed` and `states`, as for `HiddenMarkovModel`.

        Returns:
            The mean cross-entropy in nats. A sequence that its own class rules out counts as 0.
        """
        batch = self._as_batch(observations, lengths, known, labels).with_weights(weights)
        scores = self(**batch._replace(weights=None).as_arguments())
        # Not nll_loss, which torch lists as failing on CUDA under deterministic algorithms.
        losses = -scores.gather(1, self._as_class_labels(labels, scores)[:, None])[:, 0]
        count = batch.apply_weights(torch.ones_like(losses)).sum()
        losses = batch.apply_weights(losses.masked_fill(losses == torch.inf, 0))
        return losses.sum() / count.where(count > 0, 1)

    def fit(
        self,
        observations: Observations,
        lengths: Tensor | None = None,
        *,
        labels: Tensor,
        weights: Tensor | None = None,
        max_iterations: float = 100,
        tolerance: float = 1e-4,
        warm_start: bool = False,
        seed: int | None = None,
        **known: Any,
    ) -> BaumWelch:
        """Train each class's model by EM on its own sequences.

        Args:
            observations: (batch, time, ...), or another layout that `HiddenMarkovModel` takes.
            lengths: (batch,) frames; by default all.
            labels: (batch,) numbers of classes, from 0.
            weights: (batch,), how many times each sequence counts; by default once.
            max_iterations: The most updates, or `math.inf`.
            tolerance: In nats a frame, as for `BaumWelch`.
            warm_start: Whether to go on from the present parameters.
            seed: For the starts, which are those of `HiddenMarkovModel.fit`; by default its own.
            **known: `observed` and `states`, as for `HiddenMarkovModel`.

        Returns:
            EM's record: its `objectives`, and why it `stopped`.

        >>> from timbre_torch.models import GaussianEmissions
        >>> classifier = HMMClassifier([HiddenMarkovModel(GaussianEmissions(1, 1)) for _ in "ab"])
        >>> sequences, labels = torch.tensor([[[0.0], [1.0]], [[5.0], [6.0]]]), torch.tensor([0, 1])
        >>> record = classifier.fit(sequences, labels=labels)
        >>> classifier.loss(sequences, labels=labels).item() < 0.01
        True
        """
        training = BaumWelch(self, max_iterations=max_iterations, tolerance=tolerance)
        with parameters.in_float32(self):
            batch = self._as_batch(observations, lengths, known, labels).with_weights(weights)
            if not warm_start:
                for label, own in self._split_by_class(batch, labels):
                    model = self.models[label]
                    own_seed = model._seed if seed is None else parameters.as_seed(seed)
                    initialisation.reinitialise(model, own, own_seed, training.max_iterations)
            training.repeat(**batch.as_arguments(), labels=labels)
            for label, own in self._split_by_class(batch, labels):
                self.models[label]._warn_if_floor_binds(own, f" of class {label}")
        return training

    def initialise(
        self,
        observations: Observations,
        lengths: Tensor | None = None,
        *,
        labels: Tensor,
        seed: int = 0,
        **known: Any,
    ) -> None:
        """Start the model of each class that is in `labels` from its sequences.

        Args:
            observations: (batch, time, ...), or another layout that `HiddenMarkovModel` takes.
            lengths: (batch,) frames; by default all.
            labels: (batch,) numbers of classes, from 0.
            seed: For k-means.
            **known: `observed` and `states`, as for `HiddenMarkovModel`.
        """
        batch = self._as_batch(observations, lengths, known, labels)
        for label, own in self._split_by_class(batch, labels):
            self.models[label].initialise(**own.as_arguments(), seed=seed)

    def statistics(
        self,
        observations: Observations,
        lengths: Tensor | None = None,
        *,
        labels: Tensor,
        weights: Tensor | None = None,
        **known: Any,
    ) -> Statistics:
        """EM's E-step for the classes of one batch.

        Args:
            observations: (batch, time, ...), or another layout that `HiddenMarkovModel` takes.
            lengths: (batch,) frames; by default all.
            labels: (batch,) numbers of classes, from 0.
            weights: (batch,), how many times each sequence counts; by default once.
            **known: `observed` and `states`, as for `HiddenMarkovModel`.

        Returns:
            Expected counts and moments by name. Those of several batches add up.
        """
        like = self.log_inverse_temperature
        result = {name: like.new_zeros(len(self.models)) for name in _PER_CLASS_STATISTICS}
        batch = self._as_batch(observations, lengths, known, labels).with_weights(weights)
        for label, own in self._split_by_class(batch, labels):
            for name, value in self.models[label].statistics(**own.as_arguments()).items():
                if name in _PER_CLASS_STATISTICS:
                    result[name] = result[name].to(value.dtype)
                    result[name][label] = value
                else:
                    result[f"{label}.{name}"] = value
        return result

    def maximise(self, statistics: Statistics) -> None:
        """EM's M-step, for the classes that have statistics.

        Args:
            statistics: The sum of what `statistics` gave for each batch.

        >>> from timbre_torch.models import GaussianEmissions
        >>> classifier = HMMClassifier([HiddenMarkovModel(GaussianEmissions(1, 1)) for _ in "ab"])
        >>> sequences, labels = torch.tensor([[[0.0], [2.0]], [[5.0], [7.0]]]), torch.tensor([0, 1])
        >>> classifier.initialise(sequences, labels=labels)
        >>> classifier.maximise(classifier.statistics(sequences, labels=labels))
        >>> round(classifier.models[1].emissions.means.item(), 3), classifier.log_prior().shape
        (6.0, torch.Size([2]))
        """
        for label, model in enumerate(self.models):
            if own := parameters.statistics_under(statistics, f"{label}."):
                model.maximise(own)

    def log_prior(self) -> Tensor:
        """The log prior (classes,) in nats that smoothing adds to each model's objective."""
        return torch.stack([model.log_prior() for model in self.models])

    @property
    def _can_plateau(self) -> bool:
        return any(model._can_plateau for model in self.models)

    def _as_batch(
        self, observations: Observations, lengths: Tensor | None, known: Any, labels: Any = None
    ) -> SequenceBatch:
        """`as_batch` for these models. A column of symbols is one sequence if it has one label."""
        shape, *others = (frame_shape_of(model.emissions, observations) for model in self.models)
        shape = shape if all(other == shape for other in others) else None
        has_one_label = labels is not None and as_labels("labels", labels).numel() == 1
        like = self.models[0].initial_logits
        return as_batch(observations, lengths, shape, like, has_one_label, **known)

    def _preprocess(self, batch: SequenceBatch) -> SequenceBatch:
        """`batch` as the models see it."""
        return batch

    def _log_likelihoods(self, batch: SequenceBatch) -> Tensor:
        batch = self._preprocess(batch)
        if any(type(model) is not HiddenMarkovModel for model in self.models):
            return torch.stack([model(**batch.as_arguments()) for model in self.models], 1)
        size = max(model.num_states for model in self.models)

        def pad_and_stack(scores: Iterator[Tensor], dims: int = 1) -> Tensor:
            """Smaller models get states that cannot be reached."""
            padded = [F.pad(x, (0, size - x.shape[-1]) * dims, value=-torch.inf) for x in scores]
            return torch.stack(padded)

        emissions = (batch.log_emissions(hmm.emissions, hmm.num_states) for hmm in self.models)
        return hmm_log_likelihood(
            pad_and_stack(model.log_initial for model in self.models)[:, None],
            pad_and_stack((model.log_transition for model in self.models), 2)[:, None],
            pad_and_stack(emissions),
            batch.lengths,
            log_final=pad_and_stack(model.log_final for model in self.models)[:, None],
        ).T

    def _as_class_labels(self, labels: Tensor, rows: Tensor) -> Tensor:
        """Check that `labels` give a class for each of `rows`, and move them to its device."""
        labels, count = as_labels("labels", labels), len(self.models)
        in_range = torch.compiler.is_compiling() or all_true((labels >= 0) & (labels < count))
        if labels.ndim > 1 or labels.numel() != rows.shape[0] or not in_range:
            wanted = f"{len(rows)} numbers from 0 to {count - 1}"
            raise InputError(f"labels must be {wanted}, not {tuple(labels.shape)}: {labels}")
        return labels.to(rows.device).reshape(-1)

    def _split_by_class(
        self, batch: SequenceBatch, labels: Tensor
    ) -> Iterator[tuple[int, SequenceBatch]]:
        """Each class that has sequences of some weight, and those as its model sees them."""
        batch, labels = self._preprocess(batch), self._as_class_labels(labels, batch.lengths)
        labels = labels if batch.weights is None else labels.where(batch.weights > 0, -1)
        for label in labels.unique().tolist():
            if label >= 0:
                yield label, batch.select(labels == label)
