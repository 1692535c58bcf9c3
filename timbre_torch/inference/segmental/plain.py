"""The segmental recursions as tensor code for any device. Every compiled twin equals these.

The forward pass keeps, as (batch, time, states) in the widest type, the log scores of `entering`
a segment that starts at each frame, and of `leaving` one that ends there. A step chooses among
durations and then among states, so no tensor has both durations and pairs of states.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.inference.logspace import accumulation_dtype, logsumexp, softmax
from timbre_torch.inference.segmental.lattice import Lattice, valid_frames

__all__: list[str] = []


class Expectations(NamedTuple):
    """Posterior probabilities and counts, each shaped like the score that it is the gradient of."""

    starts: Tensor
    """(batch, time, states): that a segment starts there."""
    transition: Tensor
    duration: Tensor
    last: Tensor
    ends: Tensor
    """(batch, time, states): that a segment ends there."""
    segments: Tensor


def zero_expectations(lattice: Lattice, entering: Tensor, durations_kept: int) -> Expectations:
    """Zeros in the shapes and types that `smooth` gives."""
    likes = entering, lattice.transition, lattice.duration, lattice.last, entering
    segments = lattice.initial.new_zeros(*entering.shape, durations_kept)
    return Expectations._make([*(entering.new_zeros(like.shape) for like in likes), segments])


def forward(lattice: Lattice, durations: list[int], best: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The log score (batch,) of all segmentations or of the `best`, `entering` and `leaving`."""
    steps, reduce = _Steps(lattice, durations), torch.amax if best else logsumexp
    # The score so far of the segment of each age that covers the present frame.
    running = steps.emissions.new_full((*lattice.initial.shape, steps.span), -torch.inf)
    entering, leaving = [lattice.initial.to(running)], []
    for t, frame in enumerate(steps.emissions.unbind(1)):
        running = torch.cat([entering[t][..., None], running[..., :-1]], 2) + frame[..., None]
        leaving.append(reduce(steps.ending_scores(running, t), 2))
        entering.append(reduce(leaving[t][..., None] + lattice.transition, 1))
    left = torch.stack(leaving, 1)
    score = reduce(left.take_along_dim(lattice.lengths[:, None, None] - 1, 1)[:, 0], 1)
    return score.to(lattice.initial.dtype), torch.stack(entering[:-1], 1), left


def smooth(
    lattice: Lattice, durations: list[int], entering: Tensor, leaving: Tensor, keep: bool
) -> Expectations:
    """The expectations in the widest type, but for `segments`: empty unless we `keep` it."""
    steps = _Steps(lattice, durations)
    begun = entering.new_zeros(*lattice.initial.shape, steps.span)  # by age
    start = torch.zeros_like(entering[:, 0])
    moves = entering.new_zeros(lattice.transition.shape)
    inner = last = entering.new_zeros(lattice.duration.shape)
    starts, ends, segments = [], [], []
    for t in reversed(range(entering.shape[1])):
        final = (lattice.lengths == t + 1)[:, None]
        pairs = softmax(leaving[:, t, :, None] + lattice.transition, 1) * start[:, None]
        end = softmax(leaving[:, t], 1).where(final, pairs.sum(2))
        scores = steps.ending_scores(steps.recompute_running(entering, t), t)
        shares = softmax(scores, 2) * end[..., None]
        begun = F.pad(begun[..., 1:], (0, 1)).index_add(2, steps.ages, shares)
        start, moves = begun[..., 0], moves + pairs
        inner, last = inner + shares * ~final[..., None], last + shares * final[..., None]
        starts.append(start)
        ends.append(end)
        segments.append((shares if keep else shares[..., :0]).to(lattice.initial.dtype))
    by_time = [torch.stack(values[::-1], 1) for values in (starts, ends, segments)]
    return Expectations(by_time[0], moves, inner, last, *by_time[1:])


def backtrace(
    lattice: Lattice, durations: list[int], entering: Tensor, leaving: Tensor
) -> tuple[Tensor, Tensor]:
    """Each frame's state, or -1; and the duration's number at a segment's last frame, or -1."""
    steps, rows = _Steps(lattice, durations), torch.arange(len(entering), device=entering.device)
    state, due = torch.full_like(lattice.lengths, -1), lattice.lengths - 1
    path, choices = [], []
    for t in reversed(range(entering.shape[1])):
        onward = lattice.transition[rows, :, state].where((lattice.lengths > t + 1)[:, None], 0)
        top, chosen = (leaving[:, t] + onward).max(1)
        ends = (due == t) & top.isfinite()
        state = chosen.where(ends, state)
        choice = steps.ending_scores(steps.recompute_running(entering, t), t)[rows, state].argmax(1)
        due = (t - 1 - steps.ages[choice]).where(ends, due)
        path.append(state)
        choices.append(choice.where(ends, -1))
    return torch.stack(path[::-1], 1), torch.stack(choices[::-1], 1)


def path_score(lattice: Lattice, path: Tensor, choices: Tensor) -> Tensor:
    """The log score (batch,) of what `backtrace` gave."""
    rows = torch.arange(len(path), device=path.device)[:, None]
    time = torch.arange(path.shape[1], device=path.device)
    state, final = path.clamp_min(0), time == lattice.lengths[:, None] - 1
    moves = lattice.transition[rows, state, state.roll(-1, 1)]
    onward = lattice.duration[rows, state, choices] + moves
    closing = lattice.last[rows, state, choices].where(final, onward)
    if lattice.segments.shape[3]:
        closing = closing + lattice.segments[rows, time, state, choices]
    emitted = lattice.emissions[rows, time, state].where(path >= 0, 0)
    frames = closing.where(choices >= 0, 0) + emitted
    initial = lattice.initial[rows[:, 0], state[:, 0]]
    score = frames.sum(1, dtype=accumulation_dtype(path.device)) + initial
    return score.where(path[:, 0] >= 0, -torch.inf).to(frames.dtype)


def frame_posteriors(lattice: Lattice, expected: Expectations) -> Tensor:
    """(batch, time, states): the segments that have started, less those that have ended."""
    covering = (expected.starts - expected.ends).cumsum(1) + expected.ends
    possible = valid_frames(lattice)[..., None] & (lattice.emissions != -torch.inf)
    return (covering - covering.detach().clamp_max(0)).where(possible, 0)


class _Steps:
    """The scores of the segments that end at one frame."""

    def __init__(self, lattice: Lattice, durations: list[int]) -> None:
        self.lattice, self.valid, device = lattice, valid_frames(lattice), lattice.lengths.device
        wide = accumulation_dtype(device)
        self.emissions = lattice.emissions.where(self.valid[..., None], 0).to(wide)
        self.segments = lattice.segments.unbind(1)
        # One age past the sequence stands for all that are too long, and is never reached.
        self.span = min(durations[-1], self.valid.shape[1] + 1)
        self.ages = torch.tensor([min(value, self.span) - 1 for value in durations], device=device)

    def recompute_running(self, entering: Tensor, t: int) -> Tensor:
        """The forward pass's `running` (batch, states, ages) at frame t."""
        frames = slice(max(0, t + 1 - self.span), t + 1)
        running = (entering[:, frames].flip(1) + self.emissions[:, frames].flip(1).cumsum(1)).mT
        return F.pad(running, (0, self.span - running.shape[2]), value=-torch.inf)

    def ending_scores(self, running: Tensor, t: int) -> Tensor:
        """The scores (batch, states, durations) of the `running` segments if they end at t."""
        final = (self.lattice.lengths == t + 1)[:, None, None]
        scores = running[..., self.ages] + self.lattice.last.where(final, self.lattice.duration)
        if self.lattice.segments.shape[3]:
            scores = scores + self.segments[t]
        return scores.where(self.valid[:, t, None, None] & (self.ages <= t), -torch.inf)
