"""An HMM whose states each have a distribution of durations."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from timbre_torch import inference
from timbre_torch.arguments import as_count, as_limit
from timbre_torch.errors import InputError, require
from timbre_torch.inference.logspace import logsumexp
from timbre_torch.models.hmm.base import sample_paths
from timbre_torch.models.hmm.model import HiddenMarkovModel
from timbre_torch.models.hmm.parameters import ProbabilityTable

__all__ = ["ExplicitDurationHMM"]


class ExplicitDurationHMM(HiddenMarkovModel):
    """A `HiddenMarkovModel` that stays in a state for a drawn number of frames, and then leaves.

    The end of a sequence may cut its last stay short. `viterbi` gives a `Segmentation`.
    It takes whole sequences: `filter`, `forecast` and `FixedLagViterbi` refuse it.

    Args:
        emissions, num_states: As for `HiddenMarkovModel`.
        max_duration, min_duration: The longest and shortest stay, in frames.
        **options: The other arguments of `HiddenMarkovModel`.

    >>> from timbre_torch.models import GaussianEmissions
    >>> emissions = GaussianEmissions(2, 1)
    >>> hmm = ExplicitDurationHMM(emissions, min_duration=2, max_duration=2)
    >>> hmm.sample(1, 6)[1].unique_consecutive(return_counts=True)[1]
    tensor([2, 2, 2])
    """

    _likelihood = staticmethod(inference.segmental_log_partition)
    _posteriors = staticmethod(inference.segmental_frame_posteriors)
    _viterbi = staticmethod(inference.segmental_viterbi)
    _count_names = "starts", "moves", "stays"

    stays: Tensor

    def __init__(
        self,
        emissions: nn.Module,
        num_states: int | None = None,
        *,
        max_duration: int,
        min_duration: int = 1,
        **options: Any,
    ) -> None:
        super().__init__(emissions, num_states, **options)
        min_duration = as_limit("min_duration", min_duration)
        max_duration = as_count("max_duration", max_duration)
        fits = min_duration <= max_duration
        require(fits, f"min_duration={min_duration} must be from 1 to max_duration={max_duration}")
        # A state that has nowhere else to go follows itself.
        others = self.allowed & ~torch.eye(self.num_states, dtype=torch.bool)
        self.allowed = others.where(others.any(1, keepdim=True), self.allowed)
        self.duration_logits = nn.Parameter(torch.zeros(self.num_states, max_duration))
        self.register_buffer("stays", torch.arange(1, max_duration + 1) >= min_duration)

    @property
    def log_duration(self) -> Tensor:
        """The log probability (num_states, max_duration) of each stay, from one frame up."""
        return self._tables()[2].log_probabilities()

    def set_parameters(self, *, duration: Tensor | None = None, **others: Tensor | None) -> Self:
        """Set the probabilities that are given. Zeros stay zero.

        Args:
            duration: (num_states, max_duration), each row summing to 1.
            **others: `initial` and `transition`, as for `HiddenMarkovModel`.

        Returns:
            This model.

        >>> from timbre_torch.models import GaussianEmissions
        >>> hmm = ExplicitDurationHMM(GaussianEmissions(2, 1), max_duration=2)
        >>> hmm.set_parameters(duration=[[0.25, 0.75], [1, 0]]).log_duration.exp().detach()[0]
        tensor([0.2500, 0.7500])
        """
        self._set_probabilities("duration_logits", "duration", duration)
        return super().set_parameters(**others)

    def _tables(self) -> list[ProbabilityTable]:
        return [*super()._tables(), self._table("duration_logits", self.stays, self.smoothing)]

    def _run_program(self, program: Any, scores: list[Tensor], lengths: Tensor) -> Any:
        _, _, duration, _ = scores
        # The last stay may be cut short, so it has the probability of lasting at least so long.
        longer = torch.ones_like(self.stays).outer(torch.ones_like(self.stays)).triu()
        survival = logsumexp(duration[..., None, :].where(longer, -torch.inf), -1)
        return program(*scores, lengths, log_final=self.log_final, log_last_duration=survival)

    def _stacked_likelihoods(self, scores: list[Tensor], lengths: Tensor) -> Tensor:
        *tables, emissions = scores
        if len(emissions) == 1:
            return self._run_program(self._likelihood, [x[0] for x in scores], lengths)[None]
        # Segmental inference has one batch dimension, so each sequence gets its model's tables.
        tables = [x[:, None].expand(-1, len(lengths), *x.shape[1:]) for x in tables]
        flat = [x.flatten(0, 1) for x in (*tables, emissions)]
        totals = self._run_program(self._likelihood, flat, lengths.repeat(len(emissions)))
        return totals.view(emissions.shape[:2])

    def _require_markov(self, action: str) -> None:
        raise InputError(
            f"ExplicitDurationHMM cannot {action}, since its future also depends on how long the "
            "present stay has lasted. Use `posteriors` or `viterbi` on whole sequences"
        )

    def _sample_states(self, batch: int, time: int, generator: torch.Generator | None) -> Tensor:
        # As a plain chain over pairs of a state and the frames that it has left.
        duration, span = self.log_duration, len(self.stays)
        pairs = torch.arange(duration.numel(), device=duration.device)
        moves = duration.new_full((len(pairs), len(pairs)), -torch.inf)
        moves[pairs[1:], pairs[:-1]] = 0
        moves[::span] = (self.log_transition[..., None] + duration).flatten(1)
        initial = (self.log_initial[:, None] + duration).flatten()
        final = self.log_final.repeat_interleave(span)
        return sample_paths((initial, moves, final), batch, time, generator) // span
