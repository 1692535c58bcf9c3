"""Poisson and Bernoulli emissions, whose features are independent given the state."""

from typing import Self

import torch
from torch import Tensor, nn

from timbre_torch.arguments import all_true, as_count
from timbre_torch.errors import require
from timbre_torch.inference.logspace import accumulation_dtype, sample_categorical
from timbre_torch.models.hmm import clustering, parameters
from timbre_torch.models.hmm.emissions.base import Emissions, TableEmissions
from timbre_torch.models.hmm.parameters import MIN_MASS, Statistics, no_autocast

__all__ = ["BernoulliEmissions", "PoissonEmissions"]

_MISSING_ADVICE = "Mark missing ones with `observed`"


class PoissonEmissions(Emissions):
    """A Poisson distribution for each state and feature, as `log_rates`.

    Args:
        num_states, num_features: The number of states, and the size of an observation.
        smoothing: EM adds so many pseudo-frames with a count of 1, so that no rate falls to 0.
        seed: For the random rates that the module starts with.

    >>> clicks = PoissonEmissions(1, 1).set_parameters(rates=[2.0])
    >>> round(clicks(torch.tensor([[[0]]])).item(), 4)  # the log of exp(-2)
    -2.0

    Training by hand, as a `HiddenMarkovModel` does it:

    >>> counts = torch.tensor([[[3.0], [5.0]]])
    >>> clicks.initialise(counts[0], states=torch.tensor([0, 0]))
    >>> clicks.maximise(clicks.statistics(counts, posteriors=torch.ones(1, 2, 1)))
    >>> round(clicks.rates.item(), 1), clicks.num_free_parameters()
    (4.0, 1)
    >>> clicks.log_prior().shape, clicks.sample(torch.tensor([0, 0, 0])).shape
    (torch.Size([]), torch.Size([3, 1]))
    """

    def __init__(
        self, num_states: int, num_features: int, *, smoothing: float = 1e-3, seed: int = 0
    ) -> None:
        super().__init__()
        self.num_states = as_count("num_states", num_states)
        self.smoothing = parameters.as_smoothing(smoothing)
        shape = self.num_states, as_count("num_features", num_features)
        self.log_rates = nn.Parameter(parameters.random_logits(*shape, seed=seed))

    @property
    def rates(self) -> Tensor:
        """The mean counts (num_states, num_features) in a frame."""
        return self._log_rates().exp()

    def set_parameters(self, *, rates: Tensor) -> Self:
        """Set the rates.

        Args:
            rates: (num_states, num_features) mean counts in a frame. Zeros stay zero.

        Returns:
            This module.
        """
        rates = parameters.as_value("rates", rates, self.log_rates)
        require((rates >= 0).all(), "rates must not be negative")
        self._set_logarithms("log_rates", rates)
        return self

    def forward(self, observations: Tensor, observed: Tensor | None = None) -> Tensor:
        """Score each frame under each state.

        Args:
            observations: Counts (batch, time, num_features), of any type.
            observed: Of the same shape or (batch, time). Features are marginalised where false.

        Returns:
            Log-likelihoods (batch, time, num_states).
        """
        counts, present = self._as_counts(observations, observed)
        log_rates = self._log_rates().to(counts)
        with no_autocast(counts):
            scores = _log_product(counts, log_rates) - present @ log_rates.exp().T
        return (scores - (counts + 1).lgamma().sum(-1, keepdim=True)).to(self.log_rates.dtype)

    @torch.no_grad()
    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draw an observation from each of some states.

        Args:
            states: (...) numbers of states.
            generator: The source of randomness, on any device; by default torch's global one.

        Returns:
            Counts (..., num_features), as integers.
        """
        rates = self.rates[self._as_states(states)]
        device = rates.device if generator is None else generator.device
        return torch.poisson(rates.to(device), generator).to(rates.device, torch.long)

    @torch.no_grad()
    def statistics(
        self, observations: Tensor, posteriors: Tensor, observed: Tensor | None = None
    ) -> Statistics:
        """EM's E-step for one batch.

        Args:
            observations: Counts (batch, time, num_features).
            posteriors: (batch, time, num_states), 0 in padding.
            observed: Of the same shape or (batch, time), false for missing values.

        Returns:
            The expected "events" and the frames, or "mass", each (num_states, num_features).
        """
        counts, present = self._as_counts(observations, observed)
        weights = self._as_posteriors(posteriors, counts.shape[:-1]).to(counts).T
        return {"events": weights @ counts.flatten(0, -2), "mass": weights @ present.flatten(0, -2)}

    def maximise(self, statistics: Statistics) -> None:
        """EM's M-step, which changes the rates in place.

        Args:
            statistics: The sum of what `statistics` gave for each batch.
        """
        events = parameters.read_statistic(statistics, "events", self.log_rates)
        mass = parameters.read_statistic(statistics, "mass", self.log_rates)
        rates = (events + self.smoothing) / (mass + self.smoothing)
        seen = (mass > MIN_MASS) & self._possible()
        parameters.update(self.log_rates, parameters.finite_log(rates), seen)

    def log_prior(self) -> Tensor:
        """The log prior, a scalar in nats, that the smoothing adds to EM's objective."""
        log_rates = self._log_rates()
        return self.smoothing * (log_rates.nan_to_num(neginf=0) - log_rates.exp()).sum()

    def num_free_parameters(self) -> int:
        """How many numbers training chooses, for `aic` and `bic`."""
        return int(self._possible().sum()) * self.log_rates.requires_grad

    def _main_parameter(self) -> Tensor:
        return self.log_rates

    def _possible(self) -> Tensor:
        return self._table("log_rates", smoothing=self.smoothing).possible()

    def _log_rates(self) -> Tensor:
        zeros = parameters.is_log_zero(self.log_rates)
        if (own := self._zeros("log_rates")) is not None:
            zeros = zeros | own
        return self.log_rates.masked_fill(zeros, -torch.inf)

    def _cluster_features(self, frames: Tensor, observed: Tensor | None) -> Tensor:
        counts, present = self._as_counts(frames, observed)
        # Anscombe's transform, after which the noise is about the same at every rate.
        return clustering.impute_mean((counts + 3 / 8).sqrt(), present > 0).to(self.log_rates)

    def _as_counts(self, observations: Tensor, observed: Tensor | None) -> tuple[Tensor, Tensor]:
        """Checked counts, and 1 where they are present; in float64, since large terms cancel."""
        wide = accumulation_dtype(self.log_rates.device)
        counts, observed = self._as_vectors(observations, observed, wide)
        are_counts = all_true((counts >= 0) & (counts.frac() == 0))
        require(are_counts, f"counts must be whole numbers from 0. {_MISSING_ADVICE}")
        return counts.detach(), torch.ones_like(counts) if observed is None else observed.to(counts)


class BernoulliEmissions(TableEmissions):
    """The probability of a 1 for each state and feature.

    The parameter is `logits` (num_states, num_features, 2), of a 0 and of a 1.

    Args:
        num_states, num_features: The number of states, and the size of an observation.
        smoothing: What EM adds to the counts of both values, so that neither becomes impossible.
        seed: For the random probabilities that the module starts with.

    >>> keys = BernoulliEmissions(1, 2).set_parameters(probabilities=[0.5, 0.25])
    >>> round(keys(torch.tensor([[[True, False]]])).exp().item(), 4)
    0.375

    Training by hand, as a `HiddenMarkovModel` does it:

    >>> keys, pressed = BernoulliEmissions(1, 2, smoothing=1), torch.tensor([[[1.0, 0], [1, 1]]])
    >>> keys.initialise(pressed[0], states=torch.tensor([0, 0]))
    >>> keys.maximise(keys.statistics(pressed, posteriors=torch.ones(1, 2, 1)))
    >>> keys.probabilities.detach(), keys.num_free_parameters()
    (tensor([[0.7500, 0.5000]]), 2)
    >>> keys.log_prior().shape, keys.sample(torch.tensor([0, 0, 0])).shape
    (torch.Size([]), torch.Size([3, 2]))
    """

    _count_name = "outcomes"

    def __init__(
        self, num_states: int, num_features: int, *, smoothing: float = 0.1, seed: int = 0
    ) -> None:
        super().__init__(num_states, (as_count("num_features", num_features), 2), smoothing, seed)

    @property
    def probabilities(self) -> Tensor:
        """The probability (num_states, num_features) of a 1."""
        return self._emission_table().log_probabilities()[..., 1].exp()

    def set_parameters(self, *, probabilities: Tensor) -> Self:
        """Set the probabilities.

        Args:
            probabilities: (num_states, num_features), of a 1. Those that are 0 or 1 stay so.

        Returns:
            This module.
        """
        ones = parameters.as_value("probabilities", probabilities, self._main_parameter())
        require(((ones >= 0) & (ones <= 1)).all(), "probabilities must be from 0 to 1")
        self._set_logarithms("logits", torch.stack([1 - ones, ones], -1))
        return self

    def forward(self, observations: Tensor, observed: Tensor | None = None) -> Tensor:
        """Score each frame under each state.

        Args:
            observations: Zeros and ones (batch, time, num_features), of any type.
            observed: Of the same shape or (batch, time). Features are marginalised where false.

        Returns:
            Log-likelihoods (batch, time, num_states).
        """
        outcomes = self._as_outcomes(observations, observed)
        table = self._emission_table().log_probabilities().flatten(1).to(outcomes)
        with no_autocast(outcomes):
            return _log_product(outcomes, table)

    @torch.no_grad()
    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draw an observation from each of some states.

        Args:
            states: (...) numbers of states.
            generator: The source of randomness, on any device; by default torch's global one.

        Returns:
            Zeros and ones (..., num_features), as integers.
        """
        table = self._emission_table().log_probabilities()
        return sample_categorical(table[self._as_states(states)], generator)

    @torch.no_grad()
    def statistics(
        self, observations: Tensor, posteriors: Tensor, observed: Tensor | None = None
    ) -> Statistics:
        """EM's E-step for one batch.

        Args:
            observations: Zeros and ones (batch, time, num_features).
            posteriors: (batch, time, num_states), 0 in padding.
            observed: Of the same shape or (batch, time), false for missing values.

        Returns:
            The expected counts (num_states, num_features, 2) of 0 and 1, under "outcomes".
        """
        outcomes = self._as_outcomes(observations, observed)
        posteriors = self._as_posteriors(posteriors, outcomes.shape[:-1]).to(outcomes)
        return {"outcomes": (posteriors.T @ outcomes.flatten(0, -2)).view_as(self.logits)}

    def _main_parameter(self) -> Tensor:
        return self.logits[..., 1]

    def _cluster_features(self, frames: Tensor, observed: Tensor | None) -> Tensor:
        return clustering.impute_mean(*self._as_vectors(frames, observed))

    def _as_outcomes(self, observations: Tensor, observed: Tensor | None) -> Tensor:
        """For each feature in turn, whether it is 0 and whether it is 1; neither if missing."""
        values, observed = self._as_vectors(observations, observed)
        outcomes = torch.stack([values == 0, values == 1], -1)
        require(all_true(outcomes.any(-1)), f"observations must be 0 or 1. {_MISSING_ADVICE}")
        if observed is not None:
            outcomes = outcomes & observed[..., None]
        return outcomes.flatten(-2).to(values)


def _log_product(powers: Tensor, log_bases: Tensor) -> Tensor:
    """The log (..., states) of Π base ** power, for `log_bases` (states, terms). 0 ** 0 is 1."""
    zeros = log_bases == -torch.inf
    total = powers @ log_bases.masked_fill(zeros, 0).T
    return total.masked_fill(powers @ zeros.to(powers).T > 0, -torch.inf)
