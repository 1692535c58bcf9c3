"""The hidden Markov model."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from timbre_torch.errors import InputError, require
from timbre_torch.inference import hmm_log_likelihood, hmm_posteriors, hmm_viterbi
from timbre_torch.inference.logspace import widest
from timbre_torch.models.hmm import parameters
from timbre_torch.models.hmm.baum_welch import BaumWelch
from timbre_torch.models.hmm.parameters import Statistics
from timbre_torch.models.hmm.sequences import Sequences, as_sequences, count_states
from timbre_torch.models.hmm.topology import Topology, allowed_moves, draw_chain, members, normalise

__all__ = ["HiddenMarkovModel"]


class HiddenMarkovModel(nn.Module):
    """A Markov chain of states, each of which emits a frame.

    Methods take `observations` (batch, time, ...), `lengths` (batch,), a mask `observed` that is
    false for missing values, and known `states` (batch, time) with -1 for the unknown.
    `requires_grad_(False)` freezes a parameter, for EM too.

    Args:
        emissions: A module from observations to log-likelihoods (batch, time, num_states).
        num_states: Needed unless `emissions` has it.
        topology: "ergodic"; "left-to-right", which starts in state 0; or booleans
            (num_states, num_states) that allow the moves from row to column.
        max_skip: How many states a left-to-right move may pass over.
        start_states, end_states: The states in which a sequence may start and end.
        smoothing: What EM adds to the count of each allowed start and move.
        seed: For the random transitions that the model starts with.

    >>> from timbre_torch.models import GaussianEmissions
    >>> steps = torch.tensor([0.0, 0.1, 0.0, 5.0, 5.1]).view(1, 5, 1)
    >>> hmm = HiddenMarkovModel(GaussianEmissions(2, 1), topology="left-to-right")
    >>> hmm.fit(steps).stopped[:9], hmm.viterbi(steps).path
    ('converged', tensor([[0, 0, 0, 1, 1]]))
    """

    # The dynamic programs over `_scores`, and the names of the scores' expected counts.
    _likelihood: Any = staticmethod(hmm_log_likelihood)
    _posteriors: Any = staticmethod(hmm_posteriors)
    _viterbi: Any = staticmethod(hmm_viterbi)
    _counted: tuple[str, ...] = "starts", "moves"

    allowed: Tensor
    starts: Tensor
    ends: Tensor

    def __init__(
        self,
        emissions: nn.Module,
        num_states: int | None = None,
        *,
        topology: Topology | Tensor = "ergodic",
        max_skip: int = 0,
        start_states: list[int] | None = None,
        end_states: list[int] | None = None,
        smoothing: float = 1e-3,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.emissions: Any = emissions
        self.num_states = size = count_states(emissions, num_states)
        require(smoothing >= 0, f"smoothing must not be negative, not {smoothing}")
        self.smoothing = smoothing
        self._ordered = isinstance(topology, str) and topology == "left-to-right"
        if start_states is None and self._ordered:
            start_states = [0]
        self.register_buffer("allowed", allowed_moves(topology, size, max_skip))
        self.register_buffer("starts", members("start_states", start_states, size))
        self.register_buffer("ends", members("end_states", end_states, size))
        self.initial_logits = nn.Parameter(torch.zeros(size))
        self.transition_logits = nn.Parameter(parameters.random_logits(size, size, seed=seed))

    @property
    def log_initial(self) -> Tensor:
        """The log probability (num_states,) of starting in each state."""
        return normalise(self.initial_logits, self.starts)

    @property
    def log_transition(self) -> Tensor:
        """The log probability (num_states, num_states) of a move from row to column."""
        return normalise(self.transition_logits, self.allowed)

    @property
    def log_final(self) -> Tensor:
        """The end weights (num_states,): 0 where a sequence may end, and -inf elsewhere."""
        return self.ends.to(self.initial_logits).log()

    def set_parameters(
        self, *, initial: Tensor | None = None, transition: Tensor | None = None
    ) -> Self:
        """Set the probabilities that are given. The topology still holds.

        Args:
            initial: (num_states,), summing to 1.
            transition: (num_states, num_states), each row summing to 1.

        Returns:
            This model.
        """
        parameters.set_probabilities("initial", self.initial_logits, initial)
        parameters.set_probabilities("transition", self.transition_logits, transition)
        return self

    def forward(self, observations: Tensor, lengths: Tensor | None = None, **known: Any) -> Tensor:
        """Score sequences by the forward algorithm.

        Args:
            observations: (batch, time, ...), as the emissions take them.
            lengths: (batch,) frames; by default all.
            **known: `observed` and `states`, as the class describes.

        Returns:
            The log-likelihood (batch,) in nats, jointly with any known states.
        """
        return self._infer(self._likelihood, as_sequences(observations, lengths, **known))

    def posteriors(
        self, observations: Tensor, lengths: Tensor | None = None, **known: Any
    ) -> Tensor:
        """Infer the states by the forward-backward algorithm.

        Args:
            observations: (batch, time, ...), as the emissions take them.
            lengths: (batch,) frames; by default all.
            **known: `observed` and `states`, as the class describes.

        Returns:
            Each state's probability (batch, time, num_states) given all frames; 0 in padding.
        """
        return self._infer(self._posteriors, as_sequences(observations, lengths, **known))

    def viterbi(self, observations: Tensor, lengths: Tensor | None = None, **known: Any) -> Any:
        """Find the likeliest states.

        Args:
            observations: (batch, time, ...), as the emissions take them.
            lengths: (batch,) frames; by default all.
            **known: `observed` and `states`, as the class describes.

        Returns:
            The best `.path` (batch, time), -1 in padding, and its log `.score` (batch,).
        """
        return self._infer(self._viterbi, as_sequences(observations, lengths, **known))

    def loss(self, observations: Tensor, lengths: Tensor | None = None, **known: Any) -> Tensor:
        """The objective for gradient descent.

        Args:
            observations: (batch, time, ...), as the emissions take them.
            lengths: (batch,) frames; by default all.
            **known: `observed` and `states`, as the class describes.

        Returns:
            Minus the log-likelihood in nats a frame, over the sequences that have a path.
        """
        batch = as_sequences(observations, lengths, **known)
        scores = self._infer(self._likelihood, batch)
        possible = scores != -torch.inf
        return -scores.where(possible, 0).sum() / (batch.lengths * possible).sum().clamp_min(1)

    @torch.no_grad()
    def sample(
        self, batch: int, time: int, *, generator: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        """Draw sequences from the model.

        Args:
            batch: How many sequences.
            time: How many frames each has.
            generator: The source of randomness, on any device.

        Returns:
            Observations (batch, time, ...) and their states (batch, time).
        """
        parameters.require_counts(batch=batch, time=time)
        require(hasattr(self.emissions, "sample"), "the emissions have no `sample(states)`")
        states = self._draw_states(batch, time, generator)
        return self.emissions.sample(states, generator), states

    def fit(
        self,
        observations: Tensor,
        lengths: Tensor | None = None,
        *,
        max_iterations: int = 100,
        tolerance: float = 1e-4,
        warm_start: bool = False,
        seed: int = 0,
        **known: Any,
    ) -> BaumWelch:
        """Call `initialise`, and train by EM on one batch.

        Args:
            observations: (batch, time, ...), as the emissions take them.
            lengths: (batch,) frames; by default all.
            max_iterations: The most updates.
            tolerance: EM stops once an update gains fewer nats a frame than this.
            warm_start: Whether to go on from the present parameters.
            seed: For k-means, in `initialise`.
            **known: `observed` and `states`, as the class describes.

        Returns:
            EM's record: its `objectives`, and why it `stopped`.
        """
        training = BaumWelch(self, max_iterations=max_iterations, tolerance=tolerance)
        if not warm_start:
            self.initialise(observations, lengths, seed=seed, **known)
        return training.repeat(observations, lengths, **known)

    @torch.no_grad()
    def initialise(
        self, observations: Tensor, lengths: Tensor | None = None, *, seed: int = 0, **known: Any
    ) -> None:
        """Start the emissions from data: equal runs of frames if left-to-right, else k-means.

        Args:
            observations: (batch, time, ...), as the emissions take them.
            lengths: (batch,) frames; by default all.
            seed: For k-means.
            **known: `observed` and `states`, as the class describes.
        """
        batch = as_sequences(observations, lengths, **known)
        if not hasattr(self.emissions, "initialise"):
            return
        valid = batch.valid()
        states = torch.arange(valid.shape[1], device=valid.device).expand_as(valid)
        if self._ordered:
            states = states * self.num_states // batch.lengths.clamp_min(self.num_states)[:, None]
        else:
            states = torch.full_like(states, -1)
        if batch.states is not None:
            states = batch.states.where(batch.states >= 0, states)
        observed = None if batch.observed is None else batch.observed[valid]
        self.emissions.initialise(batch.observations[valid], states[valid], observed, seed=seed)

    def statistics(
        self, observations: Tensor, lengths: Tensor | None = None, **known: Any
    ) -> Statistics:
        """EM's E-step for one batch.

        Args:
            observations: (batch, time, ...), as the emissions take them.
            lengths: (batch,) frames; by default all.
            **known: `observed` and `states`, as the class describes.

        Returns:
            Expected counts and moments by name. Those of several batches add up.
        """
        batch = as_sequences(observations, lengths, **known)
        with torch.no_grad():
            scores = self._scores(batch)
        # The likelihood's gradient with respect to each score is that score's expected count.
        with torch.inference_mode(False), torch.enable_grad():
            scores = [x.clone() if x.is_inference() else x.detach() for x in scores]
            scores = [x.requires_grad_() for x in scores]
            total = self._run(self._likelihood, scores, batch.lengths.clone())
            *counts, posteriors = torch.autograd.grad(total, scores, torch.ones_like(total))
        possible = total != -torch.inf
        result = {
            "log_likelihood": total.detach().where(possible, 0).sum(dtype=widest(total.device)),
            "frames": (batch.lengths * possible).sum(),
            "impossible": (~possible).sum(),
            **dict(zip(self._counted, counts, strict=True)),
        }
        if self._emissions_learn():
            if (valid := batch.packing(self.emissions)) is not None:
                batch, posteriors = batch.packed(valid), posteriors[valid][None]
            own = self.emissions.statistics(batch.observations, posteriors, *batch.mask())
            result |= {f"emissions.{name}": value for name, value in own.items()}
        return result

    def maximise(self, statistics: Statistics) -> None:
        """EM's M-step, which changes the parameters in place.

        Args:
            statistics: The sum of what `statistics` gave for each batch.
        """
        for name, (logits, allowed) in zip(self._counted, self._tables(), strict=True):
            counts = statistics[name] + self.smoothing
            total = (counts * allowed).sum(-1, keepdim=True)
            # Forbidden entries stay finite, which weight decay needs.
            parameters.update(logits, (counts / total).log().where(allowed, 0), total > 0)
        if self._emissions_learn():
            self.emissions.maximise(parameters.part(statistics, "emissions."))

    def log_prior(self) -> Tensor:
        """The log prior, a scalar in nats, that the smoothing adds to EM's objective."""
        chain = torch.cat([normalise(*table).flatten() for table in self._tables()])
        prior = parameters.pseudo_count_prior(chain, self.smoothing)
        return prior + self.emissions.log_prior() if hasattr(self.emissions, "log_prior") else prior

    def log_emissions(
        self, observations: Tensor, lengths: Tensor | None = None, **known: Any
    ) -> Tensor:
        """Score each frame under each state, for the functions of `timbre_torch.inference`.

        Args:
            observations: (batch, time, ...), as the emissions take them.
            lengths: (batch,) frames; by default all.
            **known: `observed` and `states`, as the class describes.

        Returns:
            Log-likelihoods (batch, time, num_states); -inf for all but a known state.
        """
        return as_sequences(observations, lengths, **known).scores(self.emissions, self.num_states)

    def _tables(self) -> list[tuple[Tensor, Tensor]]:
        """The logits of each table of probabilities, and its allowed entries."""
        return [(self.initial_logits, self.starts), (self.transition_logits, self.allowed)]

    def _scores(self, batch: Sequences) -> list[Tensor]:
        tables = [normalise(*table) for table in self._tables()]
        return [*tables, batch.scores(self.emissions, self.num_states)]

    def _run(self, program: Any, scores: list[Tensor], lengths: Tensor) -> Any:
        return program(*scores, lengths, log_final=self.log_final)

    def _infer(self, program: Any, batch: Sequences) -> Any:
        return self._run(program, self._scores(batch), batch.lengths)

    def _draw_states(self, batch: int, time: int, generator: torch.Generator | None) -> Tensor:
        scores = self.log_initial, self.log_transition, self.log_final
        return draw_chain(scores, batch, time, generator)

    def _emissions_learn(self) -> bool:
        learn = any(parameter.requires_grad for parameter in self.emissions.parameters())
        if learn and not hasattr(self.emissions, "maximise"):
            raise InputError(
                f"EM cannot train {type(self.emissions).__name__}, which has no `statistics` and "
                "`maximise`. Freeze it, or train by gradient descent"
            )
        return learn
