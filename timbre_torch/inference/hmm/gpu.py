"""The CUDA twin of `plain`: launches the Triton kernels where they fit and are trusted."""

from typing import Any

import torch
from torch import Tensor

from timbre_torch.inference import trial
from timbre_torch.inference.hmm import plain
from timbre_torch.inference.hmm.chain import Chain

__all__: list[str] = []

_MAX_STATES = 128  # more overflow the registers, and give the tensor code work enough for a launch


def forward(chain: Chain, best: bool, keep: bool) -> tuple[Tensor, Tensor]:
    """See `plain.forward`."""
    return (_forward if _usable(chain) else plain.forward)(chain, best, keep)


def smooth(chain: Chain, predicted: Tensor, weight: Tensor, count: bool) -> tuple[Tensor, Tensor]:
    """See `plain.smooth`."""
    # The kernel adds its counts atomically, in an order that differs from run to run.
    forbidden = count and torch.are_deterministic_algorithms_enabled()
    twin = plain.smooth if forbidden or not _usable(chain) else _smooth
    return twin(chain, predicted, weight, count)


def backtrace(chain: Chain, predicted: Tensor) -> Tensor:
    """See `plain.backtrace`."""
    return (_backtrace if _usable(chain) else plain.backtrace)(chain, predicted)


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
    sizes, block = (sequences, chain.transition.shape[1], time, states), trial.block(states)
    arguments = *(tensor.contiguous() for tensor in tensors), *sizes, *flags
    kernel = getattr(fused, name)[(groups * sequences,)]
    with trial.on_device(chain.emissions):
        kernel(*arguments, **fixed, BLOCK=block, num_warps=trial.warps(block**2))


def _usable(chain: Chain) -> bool:
    like, states = chain.emissions, chain.emissions.shape[3]
    if not like.numel() or states > _MAX_STATES:
        return False

    def results(forward: Any, smooth: Any, backtrace: Any) -> list[Tensor]:
        found, ends = [], (1, 2, states)
        lengths = torch.tensor([[5, 3]], device=like.device)
        for steps in (1, 4):
            shapes = ends, (1, steps, states, states), (1, 2, 5, states), ends
            case = Chain._make([*trial.random_scores(like, *shapes), lengths])
            (total, predicted), best = forward(case, False, True), forward(case, True, True)
            found += [total, *smooth(case, predicted, lengths.to(like), True)]
            found += [best[0], backtrace(case, best[1])]
        return found

    def both() -> tuple[list[Tensor], list[Tensor]]:
        fused = results(_forward, _smooth, _backtrace)
        return fused, results(plain.forward, plain.smooth, plain.backtrace)

    return trial.trusted("HMM", (like.device, like.dtype, trial.block(states)), both)
