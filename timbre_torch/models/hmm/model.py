"""The hidden Markov model, and its training."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from timbre_torch.arguments import as_count
from timbre_torch.errors import require
from timbre_torch.inference.logspace import accumulation_dtype
from timbre_torch.models.hmm import initialisation, parameters
from timbre_torch.models.hmm.base import HMMBase
from timbre_torch.models.hmm.baum_welch import BaumWelch, expected_statistics, train_restarts
from timbre_torch.models.hmm.emissions.base import GaussianNoiseEmissions
from timbre_torch.models.hmm.initialisation import reinitialise
from timbre_torch.models.hmm.parameters import Statistics, no_autocast
from timbre_torch.models.hmm.sequences import Observations, SequenceBatch

__all__ = ["HiddenMarkovModel"]


class HiddenMarkovModel(HMMBase):
    """A Markov chain of states, each of which emits a frame.

    Methods take `observations` as tensors or arrays, in any of these layouts. Results are always a
    padded batch.

    - A padded batch (batch, time, ...), with `lengths` (batch,).
    - A list of sequences (time, ...), or one sequence.
    - Sequences end to end (frames, ...), with `lengths` that sum to the frames.

    A mask `observed` that is false for missing values, and known `states` with -1 for the unknown,
    come in the same layout. Symbols (N, 1) with no `lengths` are one sequence to `fit`,
    `initialise`, `statistics`, `aic` and `bic`. The other methods warn, and take N sequences.
    `requires_grad_(False)` freezes a parameter, for EM too.

    Args:
        emissions: A module from observations to log-likelihoods (batch, time, num_states).
        num_states: Needed unless `emissions` has it.
        topology: "ergodic"; "left-to-right", which starts in state 0; or booleans
            (num_states, num_states) that allow the moves from row to column.
        max_skip: How many states a left-to-right move may pass over.
        start_states, end_states: The states in which a sequence may start and end.
        smoothing: What EM adds to the count of each allowed start and move.
        seed: For the random transitions that the model starts with, and by default for `fit`.

    >>> from timbre_torch.models import GaussianEmissions
    >>> steps = torch.tensor([0.0, 0.1, 0.0, 5.0, 5.1]).view(1, 5, 1)
    >>> hmm = HiddenMarkovModel(GaussianEmissions(2, 1), topology="left-to-right")
    >>> hmm.fit(steps).stopped[:9], hmm.viterbi(steps).path
    ('converged', tensor([[0, 0, 0, 1, 1]]))
    """

    def loss(
        self,
        observations: Observations,
        lengths: Tensor | None = None,
        *,
        weights: Tensor | None = None,
        **known: Any,
    ) -> Tensor:
        """The objective for gradient descent.

        Args:
            observations: (batch, time, ...), or another layout that the class describes.
            lengths: (batch,) frames; by default all.
            weights: (batch,), how many times each sequence counts; by default once.
            **known: `observed` and `states`, as the class describes.

        Returns:
            Minus the log-likelihood in nats a frame, over the sequences that have a path.

        >>> from timbre_torch.models import GaussianEmissions
        >>> hmm = HiddenMarkovModel(GaussianEmissions(2, 1))
        >>> hmm.loss([0.0, 5.0]).backward()
        >>> hmm.transition_logits.grad.shape
        torch.Size([2, 2])
        """
        batch = self._as_batch(observations, lengths, known).with_weights(weights)
        scores = self._infer(self._likelihood, batch)
        possible = scores != -torch.inf
        frames = batch.apply_weights(batch.lengths * possible).sum().to(scores)
        return -batch.apply_weights(scores.where(possible, 0)).sum() / frames.where(frames > 0, 1)

    def fit(
        self,
        observations: Observations,
        lengths: Tensor | None = None,
        *,
        weights: Tensor | None = None,
        restarts: int = 1,
        max_iterations: float = 100,
        tolerance: float = 1e-4,
        warm_start: bool = False,
        seed: int | None = None,
        **known: Any,
    ) -> BaumWelch:
        """Train by EM on one batch.

        All parameters start afresh, but for those that are frozen or were set to zero. Unless the
        model is left-to-right, the start is the best of a few guesses at the states, each tried
        with a few updates that the record leaves out. It warns if the emissions' `variance_floor`
        may have merged states.

        Args:
            observations: (batch, time, ...), or another layout that the class describes.
            lengths: (batch,) frames; by default all.
            weights: (batch,), how many times each sequence counts; by default once.
            restarts: How many starts to train, as one batch. The likeliest model is kept.
            max_iterations: The most updates, or `math.inf`.
            tolerance: In nats a frame, as for `BaumWelch`.
            warm_start: Whether to go on from the present parameters, in the first of the restarts.
            seed: For the starts; by default the model's.
            **known: `observed` and `states`, as the class describes.

        Returns:
            EM's record for the model that is kept: its `objectives`, and why it `stopped`.

        >>> from timbre_torch.models import GaussianEmissions
        >>> hmm = HiddenMarkovModel(GaussianEmissions(2, 1), topology="left-to-right")
        >>> record = hmm.fit([[0.0, 2.0, 7.0, 9.0], [1.0, 8.0]])
        >>> hmm.emissions.means.flatten().round().tolist()
        [1.0, 8.0]
        """
        seed = self._seed if seed is None else parameters.as_seed(seed)
        limits: Any = {"max_iterations": max_iterations, "tolerance": tolerance}
        with parameters.in_float32(self):
            batch = self._as_batch(observations, lengths, known, training=True)
            batch = batch.with_weights(weights).drop_zero_weights()
            restarts = as_count("restarts", restarts)
            models = [self, *(parameters.copy_model(self) for _ in range(restarts - 1))]
            records = [BaumWelch(model, **limits) for model in models]
            self._trains_emissions()  # which refuses before anything has changed
            for restart, record in enumerate(records):
                if restart or not warm_start:
                    reinitialise(record.model, batch, seed, record.max_iterations, restart=restart)
            best = train_restarts(records, batch)
            if best.model is not self:
                self.load_state_dict(best.model.state_dict())
                best.model = self
            self._warn_if_floor_binds(batch)
        return best

    @torch.no_grad()
    def initialise(
        self,
        observations: Observations,
        lengths: Tensor | None = None,
        *,
        seed: int = 0,
        **known: Any,
    ) -> None:
        """Start the emissions from data: by uniform segmentation if left-to-right, else k-means.

        The chain stays as it is.

        Args:
            observations: (batch, time, ...), or another layout that the class describes.
            lengths: (batch,) frames; by default all.
            seed: For k-means, and for the noise that sets the states apart.
            **known: `observed` and `states`, as the class describes.
        """
        batch = self._as_batch(observations, lengths, known, training=True)
        require(len(batch.lengths), "there are no sequences to start from")
        batch.check_states(self.num_states)
        if not hasattr(self.emissions, "initialise"):
            return
        states = initialisation.uniform_segmentation(batch, self.num_states)
        if not self._ordered:
            states = torch.full_like(states, -1)  # unknown, so k-means finds them
        states = batch.known_states_or(states)[batch.frame_mask()]
        frames, observed = initialisation.concatenate_frames(batch, self.emissions)
        with no_autocast(self.initial_logits):
            self.emissions.initialise(frames, states, observed, seed=seed)

    def statistics(
        self,
        observations: Observations,
        lengths: Tensor | None = None,
        *,
        weights: Tensor | None = None,
        **known: Any,
    ) -> Statistics:
        """EM's E-step for one batch.

        Args:
            observations: (batch, time, ...), or another layout that the class describes.
            lengths: (batch,) frames; by default all.
            weights: (batch,), how many times each sequence counts; by default once.
            **known: `observed` and `states`, as the class describes.

        Returns:
            Expected counts and moments by name. Those of several batches add up.
        """
        batch = self._as_batch(observations, lengths, known, training=True).with_weights(weights)
        return expected_statistics([self], batch)[0]

    def maximise(self, statistics: Statistics) -> None:
        """EM's M-step, which changes the parameters in place.

        Args:
            statistics: The sum of what `statistics` gave for each batch.

        >>> from timbre_torch.models import GaussianEmissions
        >>> hmm, frames = HiddenMarkovModel(GaussianEmissions(1, 1)), [1.0, 2.0, 6.0]
        >>> hmm.initialise(frames)
        >>> hmm.maximise(hmm.statistics(frames))
        >>> round(hmm.emissions.means.item(), 3), hmm.log_prior().item()
        (3.0, 0.0)
        """
        for name, table in zip(self._count_names, self._tables(), strict=True):
            table.update(parameters.read_statistic(statistics, name, table.logits))
        if self._trains_emissions():
            self.emissions.maximise(parameters.statistics_under(statistics, "emissions."))

    def log_prior(self) -> Tensor:
        """The log prior, a scalar in nats, that the smoothing adds to EM's objective."""
        prior = torch.stack([table.log_prior() for table in self._tables()]).sum()
        return prior + self.emissions.log_prior() if hasattr(self.emissions, "log_prior") else prior

    def num_free_parameters(self) -> int:
        """How many numbers training chooses: none that is forbidden, set to zero or frozen.

        Emissions that have no such method count every parameter that is not frozen.
        """
        chain = sum(table.num_free() for table in self._tables())
        if hasattr(self.emissions, "num_free_parameters"):
            return chain + self.emissions.num_free_parameters()
        return chain + sum(x.numel() for x in self.emissions.parameters() if x.requires_grad)

    def aic(
        self,
        observations: Observations,
        lengths: Tensor | None = None,
        *,
        weights: Tensor | None = None,
        **known: Any,
    ) -> float:
        """Akaike's information criterion. Of several models, prefer the one with the lowest.

        Args:
            observations: (batch, time, ...), or another layout that the class describes.
            lengths: (batch,) frames; by default all.
            weights: (batch,), how many times each sequence counts; by default once.
            **known: `observed` and `states`, as the class describes.

        Returns:
            2 `num_free_parameters()` less twice the log-likelihood of all the sequences.

        >>> from timbre_torch.models import CategoricalEmissions
        >>> coin = CategoricalEmissions(1, 2).set_parameters(probabilities=[0.5, 0.5])
        >>> hmm = HiddenMarkovModel(coin)
        >>> hmm.num_free_parameters(), round(hmm.aic([0, 1, 1, 0]), 3)  # 2 + 8 log 2
        (1, 7.545)
        """
        log_likelihood, _ = self._total_log_likelihood(observations, lengths, weights, known)
        return 2 * self.num_free_parameters() - 2 * log_likelihood

    def bic(
        self,
        observations: Observations,
        lengths: Tensor | None = None,
        *,
        weights: Tensor | None = None,
        **known: Any,
    ) -> float:
        """The Bayesian information criterion. Of several models, prefer the one with the lowest.

        Args:
            observations: (batch, time, ...), or another layout that the class describes.
            lengths: (batch,) frames; by default all.
            weights: (batch,), how many times each sequence counts; by default once.
            **known: `observed` and `states`, as the class describes.

        Returns:
            `num_free_parameters()` times the log of the number of frames in which anything is
            observed, less twice the log-likelihood of all the sequences.

        >>> from timbre_torch.models import CategoricalEmissions
        >>> coin = CategoricalEmissions(1, 2).set_parameters(probabilities=[0.5, 0.5])
        >>> round(HiddenMarkovModel(coin).bic([0, 1, 1, 0]), 3)  # log 4 + 8 log 2
        6.931
        """
        log_likelihood, frames = self._total_log_likelihood(observations, lengths, weights, known)
        require(frames > 0, "no frame is observed")
        return self.num_free_parameters() * math.log(frames) - 2 * log_likelihood

    @torch.no_grad()
    def _total_log_likelihood(
        self, observations: Observations, lengths: Tensor | None, weights: Tensor | None, known: Any
    ) -> tuple[float, float]:
        """The log-likelihood of all the sequences, and how many frames have an observed value."""
        batch = self._as_batch(observations, lengths, known, training=True).with_weights(weights)
        scores, seen = self._infer(self._likelihood, batch), batch.frame_mask()
        if batch.observed is not None:
            seen = seen & batch.observed.reshape(*seen.shape, -1).any(2)
        total = batch.apply_weights(scores.to(accumulation_dtype(scores.device))).sum()
        return float(total), float(batch.apply_weights(seen.sum(1)).sum())

    @torch.no_grad()
    def _warn_if_floor_binds(self, batch: SequenceBatch, whose: str = "") -> None:
        """Under the floor EM cannot tell states apart, and converges all the same."""
        emissions = self.emissions
        if not (isinstance(emissions, GaussianNoiseEmissions) and emissions._gaussians_at_floor()):
            return
        if batch.observations.shape[2:] != emissions._own_frame_shape:  # a subclass converts them
            return
        posteriors, states = self._infer(self._posteriors, batch).max(2)
        states = states.where(posteriors > 0, -1)
        with no_autocast(posteriors):
            too_wide = emissions._floored_states(batch.observations, states, batch.observed)
        if too_wide:
            warnings.warn(
                f"variance_floor={emissions.variance_floor:g}, a share of the variance of all the "
                f"data, keeps the states {too_wide}{whose} wider than their frames, and may have "
                "merged some. Give the emissions a lower variance_floor",
                stacklevel=4,
            )
