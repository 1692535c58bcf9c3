"""The search for the states and nodes of a batch of sequences.

The paper's greedy methods are CPU kernels. The default, "refined", is tensor code that finds the
best nodes and the best states in turn. Alternation alone stalls in a local optimum. So each
sequence runs several trials at once, first from frames drawn as by k-means++, and then in rounds
from perturbed copies of its best states. All sequences get the same random numbers, so that a
result does not depend on its batch.
"""

import math
from dataclasses import dataclass
from typing import Literal, get_args

import torch
from torch import Tensor

from timbre_torch import limits
from timbre_torch.arguments import ArrayLike
from timbre_torch.errors import InputError, require, require_choice
from timbre_torch.features.batches import length_mask, row_lengths
from timbre_torch.inference.hmm.chain import check_lengths
from timbre_torch.inference.ism import best_nodes
from timbre_torch.inference.logspace import accumulation_dtype
from timbre_torch.models.ism.interpolation import interpolate, least_squares, marks_to_weights

__all__: list[str] = []

Method = Literal["refined", "grouped", "basic"]

_MINIMA = {"num_states": 1, "target_rms": 0, "node_price": 0, "max_nodes": 2, "max_transition": 1}

# A sequence's rounds get as many passes as this many (start, length, state, state) choices allow.
_WORK, _MIN_PASSES, _MAX_PASSES, _MAX_TRIALS = 2.5e9, 16, 256, 8
_FIRST_PASSES, _PASSES_A_ROUND, _LAST_PASSES, _PRICE_STEPS = 6, 2, 6, 13
# A pass's time grows with its *reach*, the longest transition that it tries. The first passes need
# little, and the rounds need less the more states there are. Only the last passes try all lengths.
_FIRST_REACH, _MIN_REACH, _REACH_BY_STATES = 8, 32, 800

Fit = tuple[Tensor, Tensor, Tensor]
"""States (batch, states, features), marks (batch, time) and summed squared error (batch,)."""


@dataclass(frozen=True)
class FitOptions:
    """The options of `InterpolatingStateModel.fit`, checked."""

    num_states: int | None
    method: Method = "refined"
    target_rms: float | None = None
    node_price: float = 0.0
    max_nodes: int | None = None
    max_transition: int = 256
    seed: int = 0

    def __post_init__(self) -> None:
        require_choice("method", self.method, get_args(Method))
        for name, least in _MINIMA.items():
            value = getattr(self, name)
            if value is not None and not least <= value < math.inf:
                raise InputError(f"{name} must be at least {least}, not {value}")
            if isinstance(value, float) and name not in ("target_rms", "node_price"):
                raise InputError(f"{name} must be a whole number, not {value}")
        if self.method != "refined" and (self.node_price or self.max_nodes):
            raise InputError(f"node_price and max_nodes need the refined method, not {self.method}")


def centre_batch(features: Tensor, lengths: ArrayLike | None) -> tuple[Tensor, Tensor, Tensor]:
    """Check `features`, and make a batch of them in the widest type that their device has.

    Returns:
        Frames (batch, time, features) less their mean, and 0 in padding; that mean
        (batch, 1, features); and lengths (batch,) on the same device.
    """
    require(
        features.ndim in (2, 3) and 0 not in features.shape[-2:],
        "features must be (time, features) or (batch, time, features) with at least one frame, "
        f"not {tuple(features.shape)}",
    )
    frames = features.to(accumulation_dtype(features.device)).reshape(-1, *features.shape[-2:])
    time, lengths = frames.shape[1], row_lengths(lengths, frames, features.shape)
    check_lengths(lengths, time)
    inside = length_mask(lengths, time)[..., None]
    frames = frames.where(inside, 0)
    # Judged in float32, because the search takes fourth powers.
    if not all(finite := frames.float().isfinite().flatten(1).all(1).tolist()):
        place = f" in sequence {finite.index(False)}" if features.ndim == 3 else ""
        raise InputError(f"the features hold NaN or infinite values{place}")
    mean = frames.sum(1, keepdim=True) / lengths[:, None, None]
    return (frames - mean).where(inside, 0), mean, lengths


def fit_states(
    frames: Tensor, lengths: Tensor, num_states: int, options: FitOptions
) -> tuple[Tensor, Tensor]:
    """States (batch, states, features) and marks (batch, time), after `centre_batch`."""
    if options.method == "refined":
        marks = search_nodes(frames, lengths, num_states, options)
        count = min(num_states, 2 * frames.shape[1])  # the search rounds the length up
        return least_squares(frames, marks_to_weights(marks, frames.dtype), count)[0], marks

    from timbre_torch.kernels.cpu import ism_greedy, jit

    host = frames.cpu().double()
    states = host.new_zeros(len(host), min(num_states, host.shape[1]), host.shape[2])
    marks = host.new_full(host.shape[:2], -1, dtype=torch.long)
    sequences = [row[:length] for row, length in zip(host.numpy(), lengths.tolist(), strict=True)]
    jobs = list(zip(sequences, states.numpy(), marks.numpy(), strict=True))
    jit.run_jobs(lambda job: ism_greedy.greedy(*job, grouped=options.method == "grouped"), jobs)
    return states.to(frames), marks.to(frames.device)


def fit_fewest_states(
    frames: Tensor, lengths: Tensor, target_rms: float, options: FitOptions
) -> list[tuple[Tensor, Tensor]]:
    """Each sequence's states and marks, with the fewest states that reach `target_rms`.

    The number doubles until it is enough, and is then bisected. If none is enough, it is the most.
    """
    rounding = 100 * torch.finfo(frames.dtype).eps * frames.square().sum((1, 2))
    allowed = target_rms**2 * frames.shape[2] * lengths.to(frames) + rounding
    most = lengths.clamp_max(options.num_states or frames.shape[1])
    too_few, enough, fits = torch.zeros_like(most), most + 1, {}
    while (pending := enough - too_few > 1).any():
        counts = (2 * too_few).clamp_min(1).minimum((too_few + enough) // 2)
        count = int(counts[pending].min())
        rows = (pending & (counts == count)).nonzero()[:, 0]
        states, marks = fit_states(frames[rows], lengths[rows], count, options)
        residual = frames[rows] - interpolate(states, marks_to_weights(marks, frames.dtype))
        reached = residual.square().sum((1, 2)) <= allowed[rows]
        enough[rows[reached]] = too_few[rows[~reached]] = count
        kept = reached | (most[rows] == count)
        for row, own_states, own_marks in zip(rows[kept], states[kept], marks[kept], strict=True):
            fits[int(row)] = own_states, own_marks
    return [fits[row] for row in range(len(frames))]


def search_nodes(frames: Tensor, lengths: Tensor, num_states: int, options: FitOptions) -> Tensor:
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
            search = _Refinement(frames[rows, :size], lengths[rows], trials, options)
            marks[rows, :size] = search.run(count, rounds, reach, options.max_nodes)
    return marks


class _Refinement:
    """For sequences of about one length. A round's starts are (batch, trials, states, features)."""

    def __init__(self, frames: Tensor, lengths: Tensor, trials: int, options: FitOptions) -> None:
        self.frames, self.lengths, self.trials = frames, lengths, trials
        self.longest = lengths.clamp_max(options.max_transition)
        self.energy, precision = frames.square().sum((1, 2)), torch.finfo(frames.dtype)
        self.rounding = 200 * precision.eps * self.energy + precision.tiny
        # Of two fits with equal errors, take the one with fewer nodes.
        self.price = (2 * self.rounding).clamp_min(options.node_price)
        self.generator = torch.Generator().manual_seed(int(options.seed))

    def run(self, num_states: int, rounds: int, reach: int, max_nodes: int | None) -> Tensor:
        """The marks of the best fit. `max_nodes` is met by bisection of the nodes' price."""
        starts = self._k_means_plus_plus(num_states)
        states, _, _ = self._alternate(starts, self.price, _FIRST_PASSES, _FIRST_REACH)
        states, marks, _ = self._local_search(states, self.price, rounds, reach)
        if max_nodes is None or not (too_many := (marks >= 0).sum(1) > max_nodes).any():
            return marks
        self.longest = self.longest.maximum(2 * (self.lengths // (max_nodes - 1) + 1))
        low, high = self.price.maximum(1e-9 * self.energy), 1e3 * self.energy
        price, least = high, torch.full_like(high, torch.inf)
        for _ in range(_PRICE_STEPS):
            _, trial, error = self._local_search(states, price, 1 + rounds // 8, marks.shape[1])
            within = (trial >= 0).sum(1) <= max_nodes
            better = too_many & within & (error < least - self.rounding)
            marks, least = trial.where(better[:, None], marks), error.where(better, least)
            low, high = low.where(within, price), price.where(within, high)
            price = low.sqrt() * high.sqrt()
        return marks

    def _local_search(self, states: Tensor, price: Tensor, rounds: int, reach: int) -> Fit:
        """Alternate from `states`, and then in `rounds` from perturbed copies of the best."""
        states, marks, _ = self._alternate(states[:, None], price, 1, reach)
        for _ in range(rounds):
            starts = self._perturb(states, marks)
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
            states, explained = least_squares(frames, marks_to_weights(marks, frames.dtype), count)
        error = self.energy[owner] - explained
        cost = (error + price * (marks >= 0).sum(1)).view(batch, trials)
        # Trials often reach one optimum. Take the first, or rounding would choose among them.
        lowest = cost <= (cost.amin(1) + self.rounding)[:, None]
        best = trials * owner[::trials] + lowest.int().argmax(1)
        return states[best], marks[best], error[best]

    def _k_means_plus_plus(self, num_states: int) -> Tensor:
        """k-means++: each state is a frame, drawn by its squared distance from those before it."""
        frames = self.frames[:, None]
        inside = length_mask(self.lengths, frames.shape[2])[:, None]
        states = [self._sample(self.frames, inside.to(frames), 1)]
        nearest = frames.new_full((), torch.inf).where(inside, 0)
        for _ in range(num_states - 1):
            nearest = nearest.minimum((frames - states[-1]).square().sum(3))
            states.append(self._sample(self.frames, nearest, 1))
        return torch.cat(states, 2)

    def _perturb(self, states: Tensor, marks: Tensor) -> Tensor:
        """A round's starts. The first is `states` itself, so that no round makes it worse."""
        weights, count = marks_to_weights(marks, states.dtype), states.shape[1]
        residual = self.frames - interpolate(states, weights)
        errors = residual.square().sum(2)[:, None]
        choice, stretch, kind = self._uniform(3, self.trials, 1, 1)
        # Most trials move a state to a frame with a large error: by preference a state that is
        # little used, or near another.
        use = torch.zeros_like(states[..., 0])
        use.scatter_add_(1, weights.states.flatten(1), weights.values.flatten(1))
        gap = torch.cdist(states, states).sort().values[..., :2].sum(2)
        rank = (use * gap**2).argsort(stable=True).argsort()[:, None, :, None]
        target, states = self._sample(self.frames, errors**2, 1), states[:, None]
        moved = target.where(rank == (choice**2 * count).long(), states)
        # The others jitter all states, and push them outwards: the best lie beyond their frames.
        jittered = states * (1 + 0.3 * stretch) + self._sample(residual, errors.sign(), count)
        return torch.cat([states, jittered.where(kind < 0.35, moved)[:, 1:]], 1)

    def _sample(self, frames: Tensor, weights: Tensor, count: int) -> Tensor:
        """For each trial, `count` of `frames`, drawn by `weights` (batch, trials or 1, time)."""
        total = weights.expand(-1, self.trials, -1).cumsum(2)
        time = torch.searchsorted(total, total[..., -1:] * self._uniform(self.trials, count))
        return frames[:, None].take_along_dim(time[..., None], 2)

    def _uniform(self, *shape: int) -> Tensor:
        # Drawn on the CPU, so that a seed means the same on every device.
        numbers = torch.rand(shape, generator=self.generator, device="cpu", dtype=torch.float32)
        return numbers.to(self.frames)
