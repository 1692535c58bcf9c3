"""Inference on sequences that arrive a chunk at a time."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from timbre_torch.arguments import as_count, as_floats, as_like, shape_error
from timbre_torch.errors import InputError
from timbre_torch.features.batches import length_mask
from timbre_torch.inference.hmm import passes, plain
from timbre_torch.inference.hmm.chain import as_chain
from timbre_torch.inference.logspace import accumulation_dtype, logsumexp
from timbre_torch.models.hmm.emissions.autoregressive import AutoregressiveEmissions
from timbre_torch.models.hmm.parameters import at_least_float32
from timbre_torch.models.hmm.sequences import Observations, SequenceBatch

__all__ = ["Filtered", "FixedLagViterbi"]

_WINDOW_VALUES = 1 << 21  # scores that are traced back in one call


class Filtered(NamedTuple):
    """What `HiddenMarkovModel.filter` knows after a chunk, and needs for the next.

    Attributes:
        probabilities: (batch, time, num_states), of each frame's state in this chunk given all
            frames so far; 0 in padding.
        log_likelihood: (batch,) of all frames so far, in nats; float64 where the device has it.
        log_belief: (batch, num_states), the log probability of the latest frame's state.
        recent: The frames (batch, order, num_features) that autoregressive emissions still need,
            with NaN for the missing. None for other emissions.

    >>> from timbre_torch.models import GaussianEmissions, HiddenMarkovModel
    >>> hmm = HiddenMarkovModel(GaussianEmissions(2, 1).set_parameters(means=[0, 5]))
    >>> filtered = hmm.filter([0.0, 0.0, 5.0])
    >>> filtered.probabilities.argmax(2), filtered.log_belief.argmax(1)
    (tensor([[0, 0, 1]]), tensor([1]))
    """

    probabilities: Tensor
    log_likelihood: Tensor
    log_belief: Tensor
    recent: Tensor | None


def filter_chunk(
    initial: Tensor,
    transition: Tensor,
    emissions: nn.Module,
    batch: SequenceBatch,
    after: Filtered | None,
) -> Filtered:
    """The forward algorithm over one chunk, from log probabilities or from the chunk before."""
    recent = None
    if after is not None:
        _require_same_streams(batch, len(after.log_belief))
        initial, recent = logsumexp(after.log_belief[..., None] + transition, 1), after.recent
    scores, recent = _score_chunk(emissions, len(transition), batch, recent)
    chain, _ = as_chain(initial, transition, scores, batch.lengths, None)
    total, predicted = passes.predict(chain)
    latest = _frames_at(predicted[0] + chain.emissions[0], batch.lengths[:, None] - 1)[:, 0]
    log_belief = latest - logsumexp(latest, 1)[:, None].nan_to_num(torch.nan, neginf=0)
    so_far = 0 if after is None else after.log_likelihood
    total = total[0].to(accumulation_dtype(total.device)) + so_far
    return Filtered(plain.filter_posteriors(chain, predicted)[0], total, log_belief, recent)


def as_filtered(name: str, filtered: Filtered, like: Tensor) -> Filtered:
    """Check the argument `name`, and convert its state to the model's `like` (num_states,)."""
    if not isinstance(filtered, Filtered):
        raise InputError(f"{name} must be what `filter` gave, not {type(filtered).__name__}")
    log_belief = as_like("log_belief", filtered.log_belief, like)
    if log_belief.shape[1:] != like.shape:
        raise shape_error(f"{name}.log_belief", log_belief, f"(batch, {len(like)})")
    wide = accumulation_dtype(like.device)
    total = as_floats("log_likelihood", filtered.log_likelihood, like.device, wide)
    if total.shape != log_belief.shape[:1]:
        wanted = f"(batch,), as log_belief is {tuple(log_belief.shape)}"
        raise shape_error(f"{name}.log_likelihood", total, wanted)
    if (recent := filtered.recent) is not None:
        recent = as_like("recent", recent, at_least_float32(like))
    return Filtered(filtered.probabilities, total, log_belief, recent)


class FixedLagViterbi:
    """Decodes streams with a fixed delay, in memory that does not grow.

    A frame gets its state on the best path to the frame `lag` later, however the stream is cut into
    chunks. `flush` gives the rest. With a short lag, neighbouring states may come from different
    paths, and so make a move that the model forbids.

    Args:
        hmm: A `HiddenMarkovModel`.
        lag: The delay in frames. One of a stream's length or more gives the path of `viterbi`.

    >>> from timbre_torch.models import GaussianEmissions, HiddenMarkovModel
    >>> hmm = HiddenMarkovModel(GaussianEmissions(2, 1).set_parameters(means=[0, 5]))
    >>> decoder = FixedLagViterbi(hmm, lag=2)
    >>> decoder.push([0.0, 0.0, 5.0]), decoder.push([5.0]), decoder.flush()
    (tensor([[0]]), tensor([[0]]), tensor([[1, 1]]))
    """

    def __init__(self, hmm: Any, *, lag: int) -> None:
        if not hasattr(hmm, "_require_markov"):
            raise InputError(f"hmm must be a HiddenMarkovModel, not {type(hmm).__name__}")
        hmm._require_markov("decode with a fixed lag")
        self.hmm, self.lag = hmm, as_count("lag", lag, 0)
        self._held: _Held | None = None

    @torch.no_grad()
    def push(
        self, observations: Observations, lengths: Tensor | None = None, **known: Any
    ) -> Tensor:
        """Take the next chunk of each stream.

        Args:
            observations, lengths, **known: As for `HiddenMarkovModel`, with the same number of
                streams until `flush`.

        Returns:
            The states (batch, count) of the frames that have now waited `lag` frames, in order.
            -1 pads a stream that has fewer, and marks a frame with no path.
        """
        batch, held = self.hmm._as_batch(observations, lengths, known), self._held
        if held is not None:
            _require_same_streams(batch, len(held.counts))
        recent = None if held is None else held.recent
        scores, recent = _score_chunk(self.hmm.emissions, self.hmm.num_states, batch, recent)
        initial = self.hmm.log_initial if held is None else held.log_next
        transition, counts = self.hmm.log_transition, batch.lengths
        # One frame more, at which the forward pass leaves the start of the next chunk.
        scores = torch.cat([scores, scores[:, :1]], 1)
        scores = scores.where(length_mask(counts, scores.shape[1])[..., None], 0)
        chain, _ = as_chain(initial, transition, scores, counts + 1, None)
        predicted = passes.forward(list(chain), True, True)[1][0]
        log_next = _frames_at(predicted, counts[:, None])[:, 0]
        trellis = torch.stack([chain.emissions[0], predicted], 2)
        if held is not None:
            trellis = _concatenate_rows(held.trellis, held.counts, trellis)
            counts = held.counts + counts
        decided = (counts - self.lag).clamp_min(0)
        waiting = torch.arange(int((counts - decided).max()), device=counts.device)
        rest = _frames_at(trellis, decided[:, None] + waiting)
        self._held = _Held(rest, counts - decided, log_next, recent)
        return self._decide(trellis, decided, transition)

    @torch.no_grad()
    def flush(self) -> Tensor:
        """End the streams. The decoder is then ready for new ones.

        Returns:
            The states (batch, count) of the frames that were still waiting, on the best path that
            ends where the model allows. -1 pads, as in `push`.
        """
        held, self._held = self._held, None
        if held is None or not self.lag:
            size = 0 if held is None else len(held.counts)
            return self.hmm.ends.new_zeros(size, 0, dtype=torch.long)
        return _best_paths(held.trellis, held.counts, self.hmm.log_transition, self.hmm.log_final)

    def _decide(self, trellis: Tensor, decided: Tensor, transition: Tensor) -> Tensor:
        """The first state on the best path through each window of `lag` + 1 frames."""
        due = length_mask(decided, int(decided.max()))
        states = torch.full_like(due, -1, dtype=torch.long)
        if not due.numel():
            return states
        span = torch.arange(self.lag + 1, device=due.device)
        for block in due.nonzero().split(max(1, _WINDOW_VALUES // (len(span) * len(transition)))):
            streams, firsts = block.T
            windows = trellis[streams[:, None], firsts[:, None] + span]
            states[streams, firsts] = _best_paths(windows, None, transition, None)[:, 0]
        return states


class _Held(NamedTuple):
    """What a decoder keeps between chunks."""

    trellis: Tensor
    """(batch, frames, 2, states): the waiting frames' emission scores, and their `predicted`."""
    counts: Tensor
    """(batch,) frames that are waiting."""
    log_next: Tensor
    """(batch, states): the `predicted` of the frame to come."""
    recent: Tensor | None


def _best_paths(
    trellis: Tensor, lengths: Tensor | None, transition: Tensor, final: Tensor | None
) -> Tensor:
    emissions, predicted = trellis.unbind(2)
    chain, _ = as_chain(predicted[:, 0], transition, emissions, lengths, final)
    return passes.backtrace(list(chain), predicted[None].contiguous())[0]


def _score_chunk(
    emissions: nn.Module, num_states: int, batch: SequenceBatch, recent: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """A chunk's emission scores after the `recent` frames, and the recent frames after it."""
    if not isinstance(emissions, AutoregressiveEmissions):
        return batch.log_emissions(emissions, num_states), None
    frames, observed = emissions._as_vectors(batch.observations, batch.observed)
    observed = torch.ones_like(frames, dtype=torch.bool) if observed is None else observed
    shape = len(frames), emissions.order, frames.shape[2]
    recent = frames.new_full(shape, torch.nan) if recent is None else recent
    if recent.shape != shape:
        raise shape_error("recent", recent, str(shape))
    frames, observed = torch.cat([recent, frames], 1), torch.cat([~recent.isnan(), observed], 1)
    states = batch.states
    if states is not None:
        states = torch.cat([states.new_full(recent.shape[:2], -1), states], 1)
    longer = SequenceBatch(frames, batch.lengths + emissions.order, observed, states)
    last = batch.lengths[:, None] + torch.arange(emissions.order, device=frames.device)
    scores = longer.log_emissions(emissions, num_states)[:, emissions.order :]
    return scores, _frames_at(frames.where(observed, torch.nan), last)


def _frames_at(values: Tensor, times: Tensor) -> Tensor:
    """`values` (batch, time, ...) at `times` (batch, count). Any frame stands for padding."""
    rows = torch.arange(len(values), device=values.device)[:, None]
    return values[rows, times.clamp_max(values.shape[1] - 1)]


def _concatenate_rows(first: Tensor, counts: Tensor, second: Tensor) -> Tensor:
    """Each row of `second` straight after the `counts` frames in that row of `first`."""
    both = torch.cat([first, second], 1)
    times = torch.arange(both.shape[1], device=both.device)
    padding = first.shape[1] - counts[:, None]
    return _frames_at(both, times + padding * (times >= counts[:, None]))


def _require_same_streams(batch: SequenceBatch, count: int) -> None:
    if len(batch.lengths) != count:
        shape = tuple(batch.observations.shape)
        raise InputError(f"observations must go on with {count} streams, not {shape}")
