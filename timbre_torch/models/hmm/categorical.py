"""Emissions of discrete symbols."""

from typing import Self

import torch
from torch import Tensor, nn

from timbre_torch.errors import require
from timbre_torch.inference.logspace import draw
from timbre_torch.models.codebook import Codebook
from timbre_torch.models.hmm import parameters
from timbre_torch.models.hmm.parameters import Statistics

__all__ = ["CategoricalEmissions"]


class CategoricalEmissions(nn.Module):
    """Each state's distribution over symbols, as `logits` (num_states, num_symbols).

    Args:
        num_states, num_symbols: The size of the table.
        smoothing: What EM adds to every count, so that a symbol unseen in training stays possible.
        codebook: With one, observations are vectors, and their symbols are the nearest codewords.
        seed: For the random table that the module starts with.

    >>> coin = CategoricalEmissions(1, 2).set_parameters(probabilities=torch.tensor([0.25, 0.75]))
    >>> coin(torch.tensor([[1, 0]])).exp().flatten().detach()
    tensor([0.7500, 0.2500])
    """

    frame_wise = True

    def __init__(
        self,
        num_states: int,
        num_symbols: int,
        *,
        smoothing: float = 0.1,
        codebook: Codebook | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        parameters.require_counts(num_states=num_states, num_symbols=num_symbols)
        require(smoothing >= 0, f"smoothing must not be negative, not {smoothing}")
        self.num_states, self.smoothing, self.codebook = num_states, smoothing, codebook
        self.logits = nn.Parameter(parameters.random_logits(num_states, num_symbols, seed=seed))

    def set_parameters(self, *, probabilities: Tensor) -> Self:
        """Set the table.

        Args:
            probabilities: (num_states, num_symbols), each row summing to 1.

        Returns:
            This module.
        """
        parameters.set_probabilities("probabilities", self.logits, probabilities)
        return self

    def forward(self, observations: Tensor, observed: Tensor | None = None) -> Tensor:
        """Score each frame under each state.

        Args:
            observations: Symbols (batch, time), or vectors (batch, time, features) for a codebook.
            observed: (batch, time), false for a missing frame.

        Returns:
            Log-likelihoods (batch, time, num_states); 0 for a missing frame.
        """
        symbols, present = self._symbols(observations, observed)
        return self.logits.log_softmax(1).T[symbols].where(present[..., None], 0)

    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draw an observation from each of some states.

        Args:
            states: (...) numbers of states.
            generator: The source of randomness, on any device.

        Returns:
            Symbols (...), or their codewords (..., features).
        """
        symbols = draw(self.logits.detach()[states], generator)
        return symbols if self.codebook is None else self.codebook.codewords[symbols]

    def statistics(
        self, observations: Tensor, posteriors: Tensor, observed: Tensor | None = None
    ) -> Statistics:
        """EM's E-step for one batch.

        Args:
            observations: Symbols (batch, time), or vectors (batch, time, features) for a codebook.
            posteriors: (batch, time, num_states), 0 in padding.
            observed: (batch, time), false for a missing frame.

        Returns:
            The expected counts (num_states, num_symbols), under "symbols".
        """
        symbols, present = self._symbols(observations, observed)
        weights = (posteriors * present[..., None]).flatten(0, -2)
        counts = weights.new_zeros(self.logits.shape[::-1])
        return {"symbols": counts.index_add_(0, symbols.flatten(), weights).T}

    def maximise(self, statistics: Statistics) -> None:
        """EM's M-step, which changes the table in place.

        Args:
            statistics: The sum of what `statistics` gave for each batch.
        """
        parameters.update_logits(self.logits, statistics["symbols"] + self.smoothing)

    def log_prior(self) -> Tensor:
        """The log prior, a scalar in nats, that the smoothing adds to EM's objective."""
        return parameters.pseudo_count_prior(self.logits.log_softmax(1), self.smoothing)

    def _symbols(self, observations: Tensor, observed: Tensor | None) -> tuple[Tensor, Tensor]:
        symbols = observations if self.codebook is None else self.codebook(observations)
        require(not symbols.is_floating_point(), f"symbols must be integers, not {symbols.dtype}")
        if observed is None:
            observed = torch.ones_like(symbols, dtype=torch.bool)
        elif observed.ndim > symbols.ndim:
            observed = observed.all(-1)
        observed = observed.to(symbols.device)
        symbols, size = symbols.long().where(observed, 0), self.logits.shape[1]
        require(((symbols >= 0) & (symbols < size)).all(), f"symbols must be from 0 to {size - 1}")
        return symbols, observed
