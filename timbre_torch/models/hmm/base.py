"""The parameters of a hidden Markov model, and inference with them."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from timbre_torch.arguments import as_count
from timbre_torch.compat.model_files import restore_hmm
from timbre_torch.errors import InputError, require
from timbre_torch.inference import hmm_log_likelihood, hmm_posteriors, hmm_viterbi
from timbre_torch.inference.logspace import logsumexp, sample_categorical
from timbre_torch.models.hmm import parameters, streaming
from timbre_torch.models.hmm.parameters import ExactZerosModule, ProbabilityTable, Topology
from timbre_torch.models.hmm.sequences import Observations, SequenceBatch, as_batch, frame_shape_of
from timbre_torch.models.hmm.streaming import Filtered

__all__: list[str] = []


class HMMBase(ExactZerosModule):
    """All of `HiddenMarkovModel` but its training. That class describes the arguments."""

    # The dynamic programs over `_scores`, and the names of the scores' expected counts.
    _likelihood: Any = staticmethod(hmm_log_likelihood)
    _posteriors: Any = staticmethod(hmm_posteriors)
    _viterbi: Any = staticmethod(hmm_viterbi)
    _count_names: tuple[str, ...] = "starts", "moves"

    allowed: Tensor
    starts: Tensor
    ends: Tensor
    # `HiddenMarkovModel` defines these, and `initialisation` calls them.
    initialise: Callable[..., None]
    maximise: Callable[..., None]

    __setstate__ = restore_hmm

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
        self.num_states = size = _count_states(emissions, num_states)
        self.smoothing, self._seed = parameters.as_smoothing(smoothing), parameters.as_seed(seed)
        self._ordered = isinstance(topology, str) and topology == "left-to-right"
        if start_states is None and self._ordered:
            start_states = [0]
        self.register_buffer("allowed", parameters.allowed_moves(topology, size, max_skip))
        self.register_buffer("starts", parameters.state_mask("start_states", start_states, size))
        self.register_buffer("ends", parameters.state_mask("end_states", end_states, size))
        self.initial_logits = nn.Parameter(torch.zeros(size))
        self.transition_logits = nn.Parameter(parameters.random_logits(size, size, seed=seed))

    @property
    def log_initial(self) -> Tensor:
        """The log probability (num_states,) of starting in each state."""
        return self._tables()[0].log_probabilities()

    @property
    def log_transition(self) -> Tensor:
        """The log probability (num_states, num_states) of a move from row to column."""
        return self._tables()[1].log_probabilities()

    @property
    def log_final(self) -> Tensor:
        """The end weights (num_states,): 0 where a sequence may end, and -inf elsewhere."""
        return self.ends.to(self.initial_logits).log()

    def set_parameters(
        self, *, initial: Tensor | None = None, transition: Tensor | None = None
    ) -> Self:
        """Set the probabilities that are given. The topology still holds, and zeros stay zero.

        Args:
            initial: (num_states,), summing to 1.
            transition: (num_states, num_states), each row summing to 1.

        Returns:
            This model.

        >>> from timbre_torch.models import GaussianEmissions, HiddenMarkovModel
        >>> hmm = HiddenMarkovModel(GaussianEmissions(2, 1)).set_parameters(initial=[1, 0])
        >>> hmm.log_initial.detach().round()
        tensor([0., -inf])
        """
        self._set_probabilities("initial_logits", "initial", initial)
        self._set_probabilities("transition_logits", "transition", transition)
        return self

    def forward(
        self, observations: Observations, lengths: Tensor | None = None, **known: Any
    ) -> Tensor:
        """Score sequences by the forward algorithm.

        Args:
            observations: (batch, time, ...), or another layout that the class describes.
            lengths: (batch,) frames; by default all.
            **known: `observed` and `states`, as the class describes.

        Returns:
            The log-likelihood (batch,) in nats, jointly with any known states.

        >>> from timbre_torch.models import CategoricalEmissions, HiddenMarkovModel
        >>> coin = CategoricalEmissions(1, 2).set_parameters(probabilities=[0.5, 0.5])
        >>> HiddenMarkovModel(coin)([[0, 1, 1], [1, 0]]).exp().detach()
        tensor([0.1250, 0.2500])
        """
        return self._infer(self._likelihood, self._as_batch(observations, lengths, known))

    def posteriors(
        self, observations: Observations, lengths: Tensor | None = None, **known: Any
    ) -> Tensor:
        """Infer the states by the forward-backward algorithm.

        Args:
            observations: (batch, time, ...), or another layout that the class describes.
            lengths: (batch,) frames; by default all.
            **known: `observed` and `states`, as the class describes.

        Returns:
            Each state's probability (batch, time, num_states) given all frames; 0 in padding.

        >>> from timbre_torch.models import GaussianEmissions, HiddenMarkovModel
        >>> hmm = HiddenMarkovModel(GaussianEmissions(2, 1).set_parameters(means=[0, 5]))
        >>> hmm.posteriors([0.0, 5.0]).round().tolist()
        [[[1.0, 0.0], [0.0, 1.0]]]
        """
        return self._infer(self._posteriors, self._as_batch(observations, lengths, known))

    def viterbi(
        self, observations: Observations, lengths: Tensor | None = None, **known: Any
    ) -> Any:
        """Find the likeliest states.

        Args:
            observations: (batch, time, ...), or another layout that the class describes.
            lengths: (batch,) frames; by default all.
            **known: `observed` and `states`, as the class describes.

        Returns:
            The best `.path` (batch, time), -1 in padding, and its log `.score` (batch,).

        >>> from timbre_torch.models import GaussianEmissions, HiddenMarkovModel
        >>> hmm = HiddenMarkovModel(GaussianEmissions(2, 1).set_parameters(means=[0, 5]))
        >>> hmm.viterbi([0.0, 5.0, 4.0]).path
        tensor([[0, 1, 1]])
        """
        return self._infer(self._viterbi, self._as_batch(observations, lengths, known))

    def filter(
        self,
        observations: Observations,
        lengths: Tensor | None = None,
        *,
        after: Filtered | None = None,
        **known: Any,
    ) -> Filtered:
        """Infer each frame's state from the frames so far, a chunk at a time.

        The sequences have not ended, so `end_states` play no part. Filter a long stream under
        `torch.no_grad()`, or autograd will keep all of it.

        Args:
            observations: (batch, time, ...), or another layout that the class describes.
            lengths: (batch,) frames; by default all.
            after: The result for the chunk before, if there was one.
            **known: `observed` and `states`, as the class describes.

        Returns:
            The chunk's `.probabilities` (batch, time, num_states), the `.log_likelihood` (batch,)
            of all chunks so far in nats, and what the next chunk needs.

        >>> from timbre_torch.models import GaussianEmissions, HiddenMarkovModel
        >>> hmm = HiddenMarkovModel(GaussianEmissions(2, 1).set_parameters(means=[0, 5]))
        >>> hmm.filter([5.0], after=hmm.filter([0.0, 0.0])).probabilities.argmax(2)
        tensor([[1]])
        """
        batch = self._as_batch(observations, lengths, known)
        self._require_markov("filter")
        if after is not None:
            after = streaming.as_filtered("after", after, self.initial_logits)
        chain = self.log_initial, self.log_transition
        return streaming.filter_chunk(*chain, self.emissions, batch, after)

    def forecast(self, filtered: Filtered, steps: int = 1) -> Tensor:
        """Predict the states of the frames to come.

        Args:
            filtered: What `filter` gave for the latest chunk.
            steps: How many frames to look ahead.

        Returns:
            Each state's probability (batch, steps, num_states), from the next frame on.

        >>> from timbre_torch.models import GaussianEmissions, HiddenMarkovModel
        >>> hmm = HiddenMarkovModel(GaussianEmissions(2, 1))
        >>> hmm = hmm.set_parameters(initial=[1, 0], transition=[[0, 1], [1, 0]])
        >>> hmm.forecast(hmm.filter([0.0]), 3).argmax(2)
        tensor([[1, 0, 1]])
        """
        self._require_markov("forecast")
        filtered = streaming.as_filtered("filtered", filtered, self.initial_logits)
        beliefs, transition = [filtered.log_belief.exp()], self.log_transition.exp()
        with parameters.no_autocast(transition):
            for _ in range(as_count("steps", steps)):
                beliefs.append(beliefs[-1] @ transition)
        return torch.stack(beliefs[1:], 1)

    @torch.no_grad()
    def sample(
        self, batch: int, time: int, *, generator: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        """Draw sequences from the model.

        Args:
            batch: How many sequences.
            time: How many frames each has.
            generator: The source of randomness, on any device; by default torch's global one.

        Returns:
            Observations (batch, time, ...) and their states (batch, time).

        >>> from timbre_torch.models import GaussianEmissions, HiddenMarkovModel
        >>> observations, states = HiddenMarkovModel(GaussianEmissions(2, 3)).sample(4, 10)
        >>> observations.shape, states.shape
        (torch.Size([4, 10, 3]), torch.Size([4, 10]))
        """
        batch, time = as_count("batch", batch), as_count("time", time)
        require(hasattr(self.emissions, "sample"), "the emissions have no `sample(states)`")
        states = self._sample_states(batch, time, generator)
        return self.emissions.sample(states, generator), states

    def log_emissions(
        self, observations: Observations, lengths: Tensor | None = None, **known: Any
    ) -> Tensor:
        """Score each frame under each state, for the functions of `timbre_torch.inference`.

        Args:
            observations: (batch, time, ...), or another layout that the class describes.
            lengths: (batch,) frames; by default all.
            **known: `observed` and `states`, as the class describes.

        Returns:
            Log-likelihoods (batch, time, num_states); -inf for all but a known state.

        >>> from timbre_torch.models import GaussianEmissions, HiddenMarkovModel
        >>> HiddenMarkovModel(GaussianEmissions(2, 3)).log_emissions(torch.zeros(4, 10, 3)).shape
        torch.Size([4, 10, 2])
        """
        batch = self._as_batch(observations, lengths, known)
        return batch.log_emissions(self.emissions, self.num_states)

    def _as_batch(
        self, observations: Observations, lengths: Tensor | None, known: Any, training: bool = False
    ) -> SequenceBatch:
        """`as_batch` for this model. In `training`, a column of symbols is one sequence."""
        shape, like = frame_shape_of(self.emissions, observations), self.initial_logits
        return as_batch(observations, lengths, shape, like, training, **known)

    def _tables(self) -> list[ProbabilityTable]:
        """The chain's probabilities, in the order of `_count_names`."""
        starts = self._table("initial_logits", self.starts, self.smoothing)
        return [starts, self._table("transition_logits", self.allowed, self.smoothing)]

    def _scores(self, batch: SequenceBatch) -> list[Tensor]:
        tables = [table.log_probabilities() for table in self._tables()]
        return [*tables, batch.log_emissions(self.emissions, self.num_states)]

    def _run_program(self, program: Any, scores: list[Tensor], lengths: Tensor) -> Any:
        return program(*scores, lengths, log_final=self.log_final)

    def _infer(self, program: Any, batch: SequenceBatch) -> Any:
        return self._run_program(program, self._scores(batch), batch.lengths)

    def _stacked_likelihoods(self, scores: list[Tensor], lengths: Tensor) -> Tensor:
        """Log-likelihoods (models, batch), from `_scores` with a leading dimension of models."""
        *tables, emissions = scores
        tables = [table[:, None] for table in tables]  # to broadcast over the batch
        return self._run_program(self._likelihood, [*tables, emissions], lengths)

    def _sample_states(self, batch: int, time: int, generator: torch.Generator | None) -> Tensor:
        chain = self.log_initial, self.log_transition, self.log_final
        return sample_paths(chain, batch, time, generator)

    @property
    def _can_plateau(self) -> bool:
        """Whether states can be so alike that EM hardly moves. An order keeps them apart."""
        return self.num_states > 1 and not self._ordered

    def _trains_emissions(self) -> bool:
        learn = any(parameter.requires_grad for parameter in self.emissions.parameters())
        if learn and not hasattr(self.emissions, "maximise"):
            raise InputError(
                f"EM cannot train {type(self.emissions).__name__}, which has no `statistics` and "
                "`maximise`. Freeze it, or train by gradient descent"
            )
        return learn

    def _require_markov(self, action: str) -> None:
        """Refuse an `action` for which the latest state must say all about the future."""


def _count_states(emissions: nn.Module, num_states: int | None) -> int:
    """The number of states, from the argument or else from the emissions."""
    own = getattr(emissions, "num_states", None)
    size = own if num_states is None else num_states
    require(size is not None, "give num_states, which the emissions do not have")
    require(own in (None, size), f"num_states is {size}, and the emissions have {own}")
    return as_count("num_states", size)


def sample_paths(
    chain: tuple[Tensor, Tensor, Tensor], batch: int, time: int, generator: torch.Generator | None
) -> Tensor:
    """Paths (batch, time) of a Markov chain with these initial, transition and final scores."""
    initial, transition, final = chain
    backward = [final]  # for each frame, the log probability of reaching an allowed end
    for _ in range(time - 1):
        backward.append(logsumexp(transition + backward[-1], 1))
    scores = initial.expand(batch, -1)
    require((scores + backward[-1]).isfinite().any(), f"no path is {time} frames long")
    path = []
    for future in reversed(backward):
        path.append(sample_categorical(scores + future, generator))
        scores = transition[path[-1]]
    return torch.stack(path, 1)
