"""The default search, in tensor code: the best nodes and the best states in turn, with restarts.

Alternation alone stalls in a local optimum. So each sequence runs several trials at once, first
from frames drawn as by k-means++, and then in rounds from disturbed copies of its best states.
All sequences get the same random numbers, so that a result does not depend on its batch.
"""

import torch
from torch import Tensor

from timbre_torch import limits
from timbre_torch.features.frames import length_mask
from timbre_torch.inference.ism import best_nodes
from timbre_torch.models.ism.interpolation import interpolate, least_squares, weights_of
from timbre_torch.models.ism.options import Options

__all__: list[str] = []

# A sequence's rounds get as many passes as this many (start, length, state, state) choices allow.
_WORK, _MIN_PASSES, _MAX_PASSES, _MAX_TRIALS = 2.5e9, 16, 256, 8
_FIRST_PASSES, _PASSES_A_ROUND, _LAST_PASSES, _PRICE_STEPS = 6, 2, 6, 13
# A pass's time grows with its *reach*, the longest transition that it tries. The first passes need
# little, and the rounds need less the more states there are. Only the last passes try all lengths.
_FIRST_REACH, _MIN_REACH, _REACH_BY_STATES = 8, 32, 800

Fit = tuple[Tensor, Tensor, Tensor]
"""States (batch, states, features), marks (batch, time) and summed squared error (batch,)."""


def refined_nodes(frames: Tensor, lengths: Tensor, num_states: int, options: Options) -> Tensor:
    """Marks (batch, time) for `frames` (batch, time, features) of mean 0, padded with 0."""
    marks = lengths.new_full(frames.shape[:2], -1)
    # Sequences run with those whose lengths round up to the same power of two. That wastes little
    # on padding, and lets the effort depend on a sequence's own length alone.
    sizes = [1 << (length - 1).bit_length() for length in lengths.tolist()]
    for size in set(sizes):
        count, longest = min(num_states, size), min(options.max_transition, size)
        reach = min(longest, max(_REACH_BY_STATES // count, _MIN_REACH))
        passes = min(max(int(_WORK / (size * reach * count**2)), _MIN_PASSES), _MAX_PASSES)
        trials = min(passes // 8, _MAX_TRIALS)
        rounds = min(2 * count, passes // (trials * _PASSES_A_ROUND))
        bytes_each = 32 * trials * (size * (frames.shape[2] + count) + longest * count**2)
        group = lengths.new_tensor([row for row, own in enumerate(sizes) if own == size])
        for rows in group.split(1 + int(limits.batch_bytes(frames.device.type) / bytes_each)):
            search = _Search(frames[rows, :size], lengths[rows], trials, options)
            marks[rows, :size] = search.run(count, rounds, reach, options.max_nodes)
    return marks


class _Search:
    """For sequences of about one length. A round's starts are (batch, trials, states, features)."""

    def __init__(self, frames: Tensor, lengths: Tensor, trials: int, options: Options) -> None:
        self.frames, self.lengths, self.trials = frames, lengths, trials
        self.longest = lengths.clamp_max(options.max_transition)
        self.energy, precision = frames.square().sum((1, 2)), torch.finfo(frames.dtype)
        self.rounding = 200 * precision.eps * self.energy + precision.tiny
        # Of two fits with equal errors, take the one with fewer nodes.
        self.price = (2 * self.rounding).clamp_min(options.node_price)
        self.generator = torch.Generator().manual_seed(int(options.seed))

    def run(self, num_states: int, rounds: int, reach: int, max_nodes: int | None) -> Tensor:
        """The marks of the best fit. `max_nodes` is met by bisection of the nodes' price."""
        starts = self._spread_out(num_states)
        states, _, _ = self._alternate(starts, self.price, _FIRST_PASSES, _FIRST_REACH)
        states, marks, _ = self._improve(states, self.price, rounds, reach)
        if max_nodes is None or not (crowded := (marks >= 0).sum(1) > max_nodes).any():
            return marks
        self.longest = self.longest.maximum(2 * (self.lengths // (max_nodes - 1) + 1))
        low, high = self.price.maximum(1e-9 * self.energy), 1e3 * self.energy
        price, least = high, torch.full_like(high, torch.inf)
        for _ in range(_PRICE_STEPS):
            _, trial, error = self._improve(states, price, 1 + rounds // 8, marks.shape[1])
            within = (trial >= 0).sum(1) <= max_nodes
            better = crowded & within & (error < least - self.rounding)
            marks, least = trial.where(better[:, None], marks), error.where(better, least)
            low, high = low.where(within, price), price.where(within, high)
            price = low.sqrt() * high.sqrt()
        return marks

    def _improve(self, states: Tensor, price: Tensor, rounds: int, reach: int) -> Fit:
        """Alternate from `states`, and then in `rounds` from disturbed copies of the best."""
        states, marks, _ = self._alternate(states[:, None], price, 1, reach)
        for _ in range(rounds):
            starts = self._disturb(states, marks)
            states, marks, _ = self._alternate(starts, price, _PASSES_A_ROUND, reach)
        return self._alternate(states[:, None], price, _LAST_PASSES, marks.shape[1])

    def _alternate(self, starts: Tensor, price: Tensor, passes: int, reach: int) -> Fit:
        """Each sequence's best trial, after `passes` of the best nodes and the best states."""
        batch, trials, count, _ = starts.shape
        owner = torch.arange(batch * trials, device=starts.device) // trials
        frames, states, price = self.frames[owner], starts.flatten(0, 1), price[owner]
        lengths, longest = self.lengths[owner], self.longest[owner].clamp_max(reach)
        for _ in range(passes):
            marks = best_nodes(frames, states, lengths, price, longest)
            states, explained = least_squares(frames, weights_of(marks, frames.dtype), count)
        error = self.energy[owner] - explained
        cost = (error + price * (marks >= 0).sum(1)).view(batch, trials)
        # Trials often reach one optimum. Take the first, or rounding would choose among them.
        lowest = cost <= (cost.amin(1) + self.rounding)[:, None]
        best = trials * owner[::trials] + lowest.int().argmax(1)
        return states[best], marks[best], error[best]

    def _spread_out(self, num_states: int) -> Tensor:
        """k-means++: each state is a frame, drawn by its squared distance from those before it."""
        frames = self.frames[:, None]
        inside = length_mask(self.lengths, frames.shape[2])[:, None]
        states = [self._draw(self.frames, inside.to(frames), 1)]
        nearest = frames.new_full((), torch.inf).where(inside, 0)
        for _ in range(num_states - 1):
            nearest = nearest.minimum((frames - states[-1]).square().sum(3))
            states.append(self._draw(self.frames, nearest, 1))
        return torch.cat(states, 2)

    def _disturb(self, states: Tensor, marks: Tensor) -> Tensor:
        """A round's starts. The first is `states` itself, so that no round can lose."""
        weights, count = weights_of(marks, states.dtype), states.shape[1]
        residual = self.frames - interpolate(states, weights)
        errors = residual.square().sum(2)[:, None]
        choice, stretch, kind = self._uniform(3, self.trials, 1, 1)
        # Most trials move a state to a badly served frame: by preference a state that is little
        # used, or near another.
        use = torch.zeros_like(states[..., 0])
        use.scatter_add_(1, weights.states.flatten(1), weights.values.flatten(1))
        gap = torch.cdist(states, states).sort().values[..., :2].sum(2)
        rank = (use * gap**2).argsort(stable=True).argsort()[:, None, :, None]
        target, states = self._draw(self.frames, errors**2, 1), states[:, None]
        moved = target.where(rank == (choice**2 * count).long(), states)
        # The others shake all states, and push them outwards: the best lie beyond their frames.
        shaken = states * (1 + 0.3 * stretch) + self._draw(residual, errors.sign(), count)
        return torch.cat([states, shaken.where(kind < 0.35, moved)[:, 1:]], 1)

    def _draw(self, frames: Tensor, weights: Tensor, count: int) -> Tensor:
        """For each trial, `count` of `frames`, drawn by `weights` (batch, trials or 1, time)."""
        total = weights.expand(-1, self.trials, -1).cumsum(2)
        time = torch.searchsorted(total, total[..., -1:] * self._uniform(self.trials, count))
        return frames[:, None].take_along_dim(time[..., None], 2)

    def _uniform(self, *shape: int) -> Tensor:
        # Drawn on the CPU, so that a seed means the same on every device.
        numbers = torch.rand(shape, generator=self.generator, device="cpu", dtype=torch.float32)
        return numbers.to(self.frames)
