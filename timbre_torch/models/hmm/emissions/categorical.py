"""Emissions of discrete symbols."""

from typing import Self

import torch
from torch import Tensor

from timbre_torch.arguments import all_true, as_count, as_labels
from timbre_torch.errors import require
from timbre_torch.inference.logspace import sample_categorical
from timbre_torch.models.codebook import Codebook
from timbre_torch.models.hmm import parameters
from timbre_torch.models.hmm.emissions.base import TableEmissions, as_mask
from timbre_torch.models.hmm.parameters import Statistics, no_autocast

__all__ = ["CategoricalEmissions"]

_MAX_DIMENSIONS = 64  # of the points that stand for symbols in k-means


class CategoricalEmissions(TableEmissions):
    """Each state's distribution over symbols, as `logits` (num_states, num_symbols).

    Args:
        num_states, num_symbols: The size of the table.
        smoothing: What EM adds to every count, so that a symbol unseen in training stays possible.
        codebook: With one, observations are vectors, and their symbols are the nearest codewords.
            EM does not change it, and `num_free_parameters` does not count it.
        seed: For the random table that the module starts with.

    >>> coin = CategoricalEmissions(1, 2).set_parameters(probabilities=torch.tensor([0.25, 0.75]))
    >>> coin(torch.tensor([[1, 0]])).exp().flatten().detach()
    tensor([0.7500, 0.2500])

    Training by hand, as a `HiddenMarkovModel` does it:

    >>> coin, tosses = CategoricalEmissions(1, 2, smoothing=1), torch.tensor([[1, 1, 1]])
    >>> coin.initialise(tosses[0], states=torch.tensor([0, 0, 0]))
    >>> coin.maximise(coin.statistics(tosses, posteriors=torch.ones(1, 3, 1)))
    >>> coin.probabilities.detach(), coin.num_free_parameters()
    (tensor([[0.2000, 0.8000]]), 1)
    >>> round(coin.log_prior().exp().item(), 2), coin.sample(torch.tensor([0, 0])).shape
    (0.16, torch.Size([2]))
    """

    _count_name = "symbols"

    def __init__(
        self,
        num_states: int,
        num_symbols: int,
        *,
        smoothing: float = 0.1,
        codebook: Codebook | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(num_states, (as_count("num_symbols", num_symbols),), smoothing, seed)
        self.codebook = codebook

    @property
    def probabilities(self) -> Tensor:
        """The probability (num_states, num_symbols) of each symbol."""
        return self._emission_table().log_probabilities().exp()

    @property
    def _own_frame_shape(self) -> tuple[int, ...]:
        return () if self.codebook is None else (self.codebook.codewords.shape[1],)

    def set_parameters(self, *, probabilities: Tensor) -> Self:
        """Set the table.

        Args:
            probabilities: (num_states, num_symbols), each row summing to 1. Zeros stay zero.

        Returns:
            This module.
        """
        self._set_probabilities("logits", "probabilities", probabilities)
        return self

    def forward(self, observations: Tensor, observed: Tensor | None = None) -> Tensor:
        """Score each frame under each state.

        Args:
            observations: Symbols (batch, time), or vectors (batch, time, features) for a codebook.
            observed: (batch, time), false for a missing frame.

        Returns:
            Log-likelihoods (batch, time, num_states); 0 for a missing frame.
        """
        symbols, present = self._as_symbols(observations, observed)
        return self._emission_table().log_probabilities().T[symbols].where(present[..., None], 0)

    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draw an observation from each of some states.

        Args:
            states: (...) numbers of states.
            generator: The source of randomness, on any device; by default torch's global one.

        Returns:
            Symbols (...), or their codewords (..., features).
        """
        table = self._emission_table().log_probabilities().detach()
        symbols = sample_categorical(table[self._as_states(states)], generator)
        return symbols if self.codebook is None else self.codebook.codewords[symbols]

    @torch.no_grad()
    def initialise(
        self, frames: Tensor, states: Tensor, observed: Tensor | None = None, *, seed: int = 0
    ) -> None:
        """Start the table from data. Frames of unknown state are grouped by their symbols.

        Args:
            frames: Symbols (count,), or vectors (count, features) for a codebook.
            states: (count,), with -1 for the unknown.
            observed: (count,), false for a missing frame.
            seed: For the grouping, and for the noise that sets the states apart.
        """
        super().initialise(frames, states, observed, seed=seed)
        # States that were given no frames, or the same symbols, must still differ.
        noise = parameters.random_logits(*self.logits.shape, seed=seed).to(self.logits)
        self._emission_table().assign(self.logits + noise)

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
        symbols, present = self._as_symbols(observations, observed)
        weights = self._as_posteriors(posteriors, symbols.shape) * present.reshape(-1, 1)
        counts = weights.new_zeros(self.logits.shape[::-1])
        return {"symbols": counts.index_add_(0, symbols.flatten(), weights).T}

    def _main_parameter(self) -> Tensor:
        return self.logits

    def _cluster_features(self, frames: Tensor, observed: Tensor | None) -> Tensor:
        symbols, present = self._as_symbols(frames, observed)
        size = self.logits.shape[1]
        if size <= _MAX_DIMENSIONS:
            embeddings = torch.eye(size)
        else:  # random directions are about equally far apart too
            embeddings = torch.randn(size, _MAX_DIMENSIONS, generator=parameters.cpu_generator(0))
        return embeddings.to(self.logits)[symbols.flatten()] * present.reshape(-1, 1)

    def _as_symbols(self, observations: Tensor, observed: Tensor | None) -> tuple[Tensor, Tensor]:
        """Checked symbols, 0 where missing, and whether each is present."""
        values = self._as_tensor("observations", observations)
        if self.codebook is not None:
            with no_autocast(values):
                symbols = self.codebook(values)
        else:
            require(not values.is_floating_point(), f"symbols must be integers, not {values.dtype}")
            symbols = as_labels("symbols", values)
            symbols = symbols[..., 0] if symbols.shape[2:] == (1,) else symbols
        if observed is None:
            observed = torch.ones_like(symbols, dtype=torch.bool)
        else:
            observed = as_mask(observed, symbols.shape, values.shape).to(symbols.device)
            observed = observed.all(-1) if observed.ndim > symbols.ndim else observed
        symbols, size = symbols.where(observed, 0), self.logits.shape[1]
        in_range = all_true((symbols >= 0) & (symbols < size))
        require(in_range, f"symbols must be from 0 to {size - 1}")
        return symbols, observed
