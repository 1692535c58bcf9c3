"""The CUDA twin of `plain`: launches the Triton kernels where they fit and are trusted."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from timbre_torch.inference import gpu_trial
from timbre_torch.inference.hmm import plain
from timbre_torch.inference.hmm.chain import Chain, valid_frames

__all__: list[str] = []

NAME = "HMM"
# With more states the transitions spill out of the registers: see benchmarks/triton_limits.py.
MAX_STATES = {
    "forward": {torch.float32: 128, torch.float64: 64},
    "viterbi": {torch.float32: 128, torch.float64: 64},
    "smooth": {torch.float32: 64, torch.float64: 64},
    "backtrace": {torch.float32: 128, torch.float64: 128},
}
_LANES_PER_THREAD = 8


def forward(chain: Chain, best: bool, keep: bool) -> tuple[Tensor, Tensor]:
    """See `plain.forward`."""
    usable = _usable("viterbi" if best else "forward", chain)
    return (_forward if usable else plain.forward)(chain, best, keep)


def smooth(chain: Chain, predicted: Tensor, weight: Tensor, count: bool) -> tuple[Tensor, Tensor]:
    """See `plain.smooth`."""
    # The kernel adds its counts atomically, in an order that differs from run to run.
    forbidden = count and torch.are_deterministic_algorithms_enabled()
    twin = plain.smooth if forbidden or not _usable("smooth", chain) else _smooth
    return twin(chain, predicted, weight, count)


def viterbi(chain: Chain) -> tuple[Tensor, Tensor]:
    """See `plain.viterbi`."""
    score, predicted = forward(chain, True, True)
    return score, backtrace(chain, predicted)


def backtrace(chain: Chain, predicted: Tensor) -> Tensor:
    """See `plain.backtrace`."""
    return (_backtrace if _usable("backtrace", chain) else plain.backtrace)(chain, predicted)


def fault(kernel: str, like: Tensor, states: int) -> str | None:
    """Why `kernel` fails its trial on the device and in the type of `like`, or None."""
    block = gpu_trial.block(states)

    def small() -> list[gpu_trial.Pair]:
        return [pair(kernel, example(like, block - 1, [5, 3], each)) for each in (False, True)]

    return gpu_trial.fault(f"{NAME} {kernel}", like, block, small)


def example(like: Tensor, states: int, lengths: Sequence[int], each_step: bool = False) -> Chain:
    """Random scores with NaN for padding, and with transitions for `each_step` or one for all."""
    time, ends = max(lengths), (1, len(lengths), states)
    moves = 1, time - 1 if each_step else 1, states, states
    scores = gpu_trial.random_scores(like, ends, moves, (1, len(lengths), time, states), ends)
    chain = Chain._make([*scores, torch.tensor([lengths], device=like.device)])
    return chain._replace(emissions=chain.emissions.where(valid_frames(chain), torch.nan))


def pair(kernel: str, chain: Chain) -> gpu_trial.Pair:
    """A kernel and its tensor code, ready to run on `chain`. Their inputs need no other kernel."""
    best = kernel in ("viterbi", "backtrace")
    if kernel in ("forward", "viterbi"):

        def comparable(result: tuple[Tensor, Tensor]) -> list[Tensor]:
            score, predicted = result  # which is defined but for a constant in each frame
            return [score, (predicted - predicted.amax(-1, True)).where(valid_frames(chain), 0)]

        given: tuple[Any, ...] = chain, best, True
        return gpu_trial.Pair(partial(_forward, *given), partial(plain.forward, *given), comparable)
    given = chain, plain.forward(chain, best, True)[1]
    if kernel == "smooth":
        given = *given, (1 + chain.lengths / chain.lengths.max()).to(chain.emissions), True
        return gpu_trial.Pair(partial(_smooth, *given), partial(plain.smooth, *given), list)
    return gpu_trial.Pair(
        partial(_backtrace, *given), partial(plain.backtrace, *given), lambda path: [path]
    )


def _usable(kernel: str, chain: Chain) -> bool:
    like, states = chain.emissions, chain.emissions.shape[3]
    fits = like.numel() > 0 and states <= MAX_STATES[kernel].get(like.dtype, 0)
    return fits and not fault(kernel, like, states)


def _forward(chain: Chain, best: bool, keep: bool) -> tuple[Tensor, Tensor]:
    *grid, time, states = chain.emissions.shape
    score = chain.emissions.new_empty(grid, dtype=torch.float64)
    predicted = chain.emissions.new_zeros(*grid, time if keep else 0, states)
    tensors = *chain, score, predicted if keep else chain.emissions
    _launch("forward", chain, tensors, int(keep), BEST=best)
    return score.to(predicted.dtype), predicted


def _smooth(chain: Chain, predicted: Tensor, weight: Tensor, count: bool) -> tuple[Tensor, Tensor]:
    posteriors = predicted.new_zeros(predicted.shape)
    counts = predicted.new_zeros(chain.transition.shape, dtype=torch.float64)
    _launch("smooth", chain, (*chain[1:], predicted, weight, posteriors, counts), int(count))
    return posteriors, counts.to(predicted.dtype)


def _backtrace(chain: Chain, predicted: Tensor) -> Tensor:
    path = chain.lengths.new_full(predicted.shape[:3], -1)
    _launch("backtrace", chain, (*chain[1:], predicted, path))
    return path


def _launch(
    name: str, chain: Chain, tensors: tuple[Tensor, ...], *flags: int, **fixed: Any
) -> None:
    from timbre_torch.kernels.cuda import hmm as fused

    groups, sequences, time, states = chain.emissions.shape
    sizes, block = (sequences, chain.transition.shape[1], time, states), gpu_trial.block(states)
    arguments = *(tensor.contiguous() for tensor in tensors), *sizes, *flags
    lanes = block if name == "backtrace" else block**2
    kernel = getattr(fused, name)[(groups * sequences,)]
    with gpu_trial.on_device(chain.emissions):
        kernel(*arguments, **fixed, BLOCK=block, **gpu_trial.options(lanes // _LANES_PER_THREAD))
