"""The HMM's recursions as tensor code for any device. Every compiled twin equals these.

The forward pass keeps `predicted`: the log score of reaching each state at each frame, before
that frame's emission, less a constant for each frame. The backward passes need nothing more.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from timbre_torch.inference.hmm.chain import Chain, valid_frames
from timbre_torch.inference.logspace import (
    accumulation_dtype,
    finite_max,
    logsumexp,
    sample_categorical,
    softmax,
)
from timbre_torch.inference.operators import in_transform, needs_gradient

__all__: list[str] = []


def forward(chain: Chain, best: bool, keep: bool) -> tuple[Tensor, Tensor]:
    """The log score (groups, sequences) of all paths, or of the `best`; and `predicted`.

    `predicted` is (groups, sequences, time, states), and has no frames unless we `keep` it.
    """
    valid, frames, steps = _unroll(chain)
    current = last = chain.initial
    score = torch.zeros_like(chain.lengths, dtype=accumulation_dtype(current.device))
    kept = [chain.emissions[:, :, :0]]
    for t, frame in enumerate(frames):
        if keep:
            kept.append(current[:, :, None])
        belief = current + frame
        shift = finite_max(belief, -1)  # taken out and summed apart, so that float32 does not drift
        belief = belief - shift
        score = score + shift[..., 0].where(valid[t][..., 0], 0)
        last = belief.where(valid[t], last)
        if t < len(steps):
            current = _checkpoint(_predict, belief, steps[t], best)
    ends = last + chain.final
    score = score + (ends.amax(-1) if best else logsumexp(ends, -1))
    return score.to(current.dtype), torch.cat(kept, 2)


def smooth(chain: Chain, predicted: Tensor, weight: Tensor, count: bool) -> tuple[Tensor, Tensor]:
    """Posteriors (groups, sequences, time, states), and expected transitions if we `count`.

    Both are scaled by `weight` (groups, sequences). The counts are shaped like the transitions.
    """
    valid, beliefs, steps = _unroll(chain, predicted)
    each_step = chain.transition.shape[1] > 1
    counts = [torch.zeros_like(chain.transition[:, 0])]
    posterior = torch.zeros_like(chain.initial)
    posteriors = []
    for t in reversed(range(len(beliefs))):
        if t < len(steps):
            posterior, moves = _checkpoint(_back_step, beliefs[t], steps[t], posterior, weight)
            if count:
                counts.append(moves if each_step else counts.pop() + moves)
        ends = (chain.lengths == t + 1)[..., None]
        posterior = softmax(beliefs[t] + chain.final, -1).where(ends, posterior).where(valid[t], 0)
        posteriors.append(posterior * weight[..., None])
    if not count:
        return torch.stack(posteriors[::-1], 2), torch.zeros_like(chain.transition)
    return torch.stack(posteriors[::-1], 2), torch.stack(counts[:0:-1] if each_step else counts, 1)


def viterbi(chain: Chain) -> tuple[Tensor, Tensor]:
    """The best path's log score (groups, sequences), and the path, as from `backtrace`."""
    score, predicted = forward(chain, True, True)
    return score, backtrace(chain, predicted)


def backtrace(chain: Chain, predicted: Tensor) -> Tensor:
    """The best path (groups, sequences, time), with -1 in padding and where there is no path."""
    return _backtrace(chain, predicted, 1, lambda scores: scores.argmax(-1))[:, :, 0]


def sample(
    chain: Chain, predicted: Tensor, count: int, generator: torch.Generator | None
) -> Tensor:
    """Paths (groups, sequences, count, time) from the posterior, marked as for `backtrace`."""
    return _backtrace(chain, predicted, count, lambda scores: sample_categorical(scores, generator))


def best_paths(chain: Chain, count: int) -> Tensor:
    """The best paths (groups, sequences, count, time) in order, marked as for `backtrace`."""
    valid, frames, steps = _unroll(chain)
    # A place is a state and a rank among the paths into it: state * count + rank.
    scores = F.pad((chain.initial + frames[0])[..., None], (0, count - 1), value=-torch.inf)
    pointers = []
    for t, step in enumerate(steps, 1):
        scores = scores - finite_max(scores.flatten(2), -1)[..., None]
        moved, pointer = (scores[:, :, None] + step.mT[..., None]).flatten(3).topk(count)
        scores = (moved + frames[t][..., None]).where(valid[t][..., None], scores)
        pointers.append(pointer.flatten(2))
    ends, place = (scores + chain.final[..., None]).flatten(2).topk(count)
    path = []
    for t in reversed(range(len(frames))):
        path.append((place // count).where(valid[t] & ends.isfinite(), -1))
        if t:
            place = pointers[t - 1].gather(2, place).where(valid[t], place)
    return torch.stack(path[::-1], -1)


def path_scores(chain: Chain, path: Tensor) -> Tensor:
    """The log score (groups, sequences, count) of paths (groups, sequences, count, time)."""
    state, taken = path.clamp_min(0), path >= 0
    groups, steps = (torch.arange(size, device=path.device) for size in chain.transition.shape[:2])
    moves = chain.transition[groups[:, None, None, None], steps, state[..., :-1], state[..., 1:]]
    frames = chain.emissions.gather(3, state.mT).mT
    last = state.gather(3, chain.lengths[..., None, None].expand_as(state[..., :1]) - 1)[..., 0]
    wide = accumulation_dtype(path.device)
    emitted = frames.where(taken, 0).sum(3, dtype=wide)
    moved = moves.where(taken[..., 1:], 0).sum(3, dtype=wide)
    score = emitted + moved + chain.initial.gather(2, state[..., 0]) + chain.final.gather(2, last)
    return score.where(taken[..., 0], -torch.inf).to(frames.dtype)


def filter_posteriors(chain: Chain, predicted: Tensor) -> Tensor:
    """Each state's probability given the frames so far: (groups, sequences, time, states)."""
    return softmax((predicted + chain.emissions).where(valid_frames(chain), -torch.inf), -1)


def _unroll(chain: Chain, predicted: Tensor | None = None) -> tuple[Sequence[Tensor], ...]:
    """By frame, with padding cleared: validity, emissions or else beliefs, and transitions."""
    valid = valid_frames(chain)
    frames = chain.emissions if predicted is None else chain.emissions + predicted
    frames = frames.where(valid, 0)
    if predicted is not None:
        frames = frames - finite_max(frames, -1)
    if chain.transition.shape[1] == 1:
        steps = (chain.transition,) * (frames.shape[2] - 1)
    else:
        steps = chain.transition.where(valid[:, :, 1:, :, None].any(1), 0).split(1, 1)
    return valid.unbind(2), frames.unbind(2), steps


def _predict(belief: Tensor, step: Tensor, best: bool) -> Tensor:
    scores = belief[..., None] + step
    return scores.amax(-2) if best else logsumexp(scores, -2)


def _back_step(
    belief: Tensor, step: Tensor, later: Tensor, weight: Tensor
) -> tuple[Tensor, Tensor]:
    """Share the `later` posterior among the states before it."""
    pairs = softmax(belief[..., None] + step, -2) * later[..., None, :]
    pairs = pairs.where(later.sum(-1)[..., None, None] != 0, 0)
    posterior = pairs.sum(-1)
    mass = posterior.sum(-1, keepdim=True)
    return posterior / mass.masked_fill(mass == 0, 1), (pairs * weight[..., None, None]).sum(1)


def _checkpoint(step: Callable[..., Any], *arguments: Any) -> Any:
    """Run a step so that autograd recomputes its states x states values, and stores none."""
    tensors = (argument for argument in arguments if isinstance(argument, Tensor))
    if needs_gradient(*tensors) and not in_transform():  # which checkpoints cannot work under
        return checkpoint(step, *arguments, use_reentrant=False, preserve_rng_state=False)
    return step(*arguments)


def _backtrace(
    chain: Chain, predicted: Tensor, count: int, choose: Callable[[Tensor], Tensor]
) -> Tensor:
    valid, beliefs, steps = _unroll(chain, predicted)
    state = chain.lengths.new_full((*chain.lengths.shape, count), -1)
    path = []
    for t in reversed(range(len(beliefs))):
        ends = (chain.lengths == t + 1)[..., None]
        onward = chain.final[:, :, None].expand(-1, -1, count, -1)
        if t < len(steps):
            into = steps[t].mT.take_along_dim(state.clamp_min(0)[..., None], 2)
            onward = onward.where(ends[..., None], into)
        scores = beliefs[t][:, :, None] + onward
        alive = valid[t] & (ends | (state >= 0)) & scores.amax(-1).isfinite()
        state = choose(scores).where(alive, -1)
        path.append(state)
    return torch.stack(path[::-1], -1)
