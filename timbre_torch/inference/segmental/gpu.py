"""The CUDA twin of `plain`: launches the Triton kernels where they fit and are trusted."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from timbre_torch.inference import gpu_trial
from timbre_torch.inference.segmental import plain
from timbre_torch.inference.segmental.lattice import Lattice, valid_frames

__all__: list[str] = []

NAME = "segmental"
# With more states the transitions, which the kernels hold in float64, spill out of the registers:
# see benchmarks/triton_limits.py. Durations have no limit.
MAX_STATES = {
    kernel: {torch.float32: 64, torch.float64: 64} for kernel in ("forward", "viterbi", "backtrace")
}
_AGES = 32  # that a kernel weighs at once
_LANES_PER_THREAD = 4

smooth = plain.smooth


def forward(lattice: Lattice, durations: list[int], best: bool) -> tuple[Tensor, Tensor, Tensor]:
    """See `plain.forward`."""
    usable = _usable("viterbi" if best else "forward", lattice)
    return (_forward if usable else plain.forward)(lattice, durations, best)


def backtrace(
    lattice: Lattice, durations: list[int], entering: Tensor, leaving: Tensor
) -> tuple[Tensor, Tensor]:
    """See `plain.backtrace`."""
    twin = _backtrace if _usable("backtrace", lattice) else plain.backtrace
    return twin(lattice, durations, entering, leaving)


def fault(kernel: str, like: Tensor, states: int) -> str | None:
    """Why `kernel` fails its trial on the device and in the type of `like`, or None."""
    block = gpu_trial.block(states)

    def small() -> list[gpu_trial.Pair]:
        # The first sequence needs one segment of each duration, and so two rounds of ages.
        durations = [3, _AGES + 2]
        return [pair(kernel, example(like, block - 1, [sum(durations), 6], durations), durations)]

    return gpu_trial.fault(f"{NAME} {kernel}", like, block, small)


def example(like: Tensor, states: int, lengths: Sequence[int], durations: list[int]) -> Lattice:
    """Random scores, with NaN for the emissions' padding."""
    ends, frames = (len(lengths), states), (len(lengths), max(lengths), states)
    table = *ends, len(durations)
    shapes = ends, (*ends, states), table, table, frames, (*frames, len(durations))
    scores = gpu_trial.random_scores(like, *shapes)
    lattice = Lattice._make([*scores, torch.tensor(lengths, device=like.device)])
    lattice.emissions[..., 1:].clamp_(min=-2)  # or hardly any long segment would be possible
    lattice.emissions.masked_fill_(~valid_frames(lattice)[..., None], torch.nan)
    return lattice


def pair(kernel: str, lattice: Lattice, durations: list[int]) -> gpu_trial.Pair:
    """A kernel and its tensor code, ready to run on `lattice`. They need no other kernel."""
    if kernel == "backtrace":
        given: tuple[Any, ...] = lattice, durations, *plain.forward(lattice, durations, True)[1:]
        return gpu_trial.Pair(partial(_backtrace, *given), partial(plain.backtrace, *given), list)

    def comparable(result: tuple[Tensor, ...]) -> list[Tensor]:
        score, *by_frame = result
        return [score, *(scores.where(valid_frames(lattice)[..., None], 0) for scores in by_frame)]

    given = lattice, durations, kernel == "viterbi"
    return gpu_trial.Pair(partial(_forward, *given), partial(plain.forward, *given), comparable)


def _usable(kernel: str, lattice: Lattice) -> bool:
    like, states = lattice.emissions, lattice.emissions.shape[2]
    fits = like.numel() > 0 and states <= MAX_STATES[kernel].get(like.dtype, 0)
    return fits and not fault(kernel, like, states)


def _forward(lattice: Lattice, durations: list[int], best: bool) -> tuple[Tensor, Tensor, Tensor]:
    like = lattice.emissions
    entering = like.new_full(like.shape, -torch.inf, dtype=torch.float64)
    leaving = entering.clone()
    score = entering.new_empty(len(like))
    _launch("forward", lattice, durations, (entering, leaving, score), BEST=best)
    return score.to(like.dtype), entering, leaving


def _backtrace(
    lattice: Lattice, durations: list[int], entering: Tensor, leaving: Tensor
) -> tuple[Tensor, Tensor]:
    path, chosen = (lattice.lengths.new_full(entering.shape[:2], -1) for _ in range(2))
    _launch("backtrace", lattice, durations, (entering, leaving, path, chosen))
    return path, chosen


def _launch(
    name: str, lattice: Lattice, durations: list[int], results: tuple[Tensor, ...], **fixed: Any
) -> None:
    from timbre_torch.kernels.cuda import segmental as fused

    (batch, time, states), scored = lattice.emissions.shape, lattice.segments.shape[3]
    span, block = min(durations[-1], time), gpu_trial.block(states)
    numbers = {frames - 1: number for number, frames in enumerate(durations)}
    by_age = [numbers.get(age, -1) for age in range(span)]
    choices = lattice.lengths.new_tensor(by_age, dtype=torch.int32)
    given = lattice if scored else lattice._replace(segments=lattice.emissions)
    scores = given[1:] if name == "backtrace" else given  # which needs no initial scores
    tensors = (x.contiguous() for x in (*scores, choices, *results))
    sizes = time, states, len(durations), span, scored
    lanes = block if name == "backtrace" else block * _AGES
    options = gpu_trial.options(lanes // _LANES_PER_THREAD)
    kernel = getattr(fused, name)[(batch,)]
    with gpu_trial.on_device(lattice.emissions):
        kernel(*tensors, *sizes, **fixed, BLOCK=block, AGES=_AGES, **options)
