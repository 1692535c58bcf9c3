"""The HMM's passes on the fastest twin for the device, and the likelihood's analytic gradient."""

from typing import Any

import torch
from torch import Tensor

from timbre_torch.errors import require
from timbre_torch.inference.hmm import plain
from timbre_torch.inference.hmm.chain import Chain, check_lengths
from timbre_torch.inference.logspace import posterior_weight
from timbre_torch.inference.operators import (
    fastest_twin,
    in_transform,
    is_eager,
    needs_gradient,
    twin_operator,
)

__all__: list[str] = []


def twin(device: torch.device) -> Any:
    """The module whose passes are the fastest on `device`."""
    return fastest_twin(__package__, device)


def _forward_shapes(chain: list[Tensor], best: bool, keep: bool) -> tuple[Tensor, Tensor]:
    emissions = Chain(*chain).emissions
    *grid, time, states = emissions.shape
    return emissions.new_empty(grid), emissions.new_empty(*grid, time if keep else 0, states)


def _forward_gradients(arguments: tuple[Any, ...], gradient: Tensor) -> tuple[Tensor | None, ...]:
    tensors, best, _ = arguments
    require(not best, "the best path's score has no gradient in an exported program")
    with torch.no_grad():
        score, predicted = forward(tensors, False, True)
    return _gradients(Chain(*tensors), score, predicted, gradient, count=True, ends=True)


@twin_operator("hmm_forward", fake=_forward_shapes, gradients=_forward_gradients)
def forward(chain: list[Tensor], best: bool, keep: bool) -> tuple[Tensor, Tensor]:
    """See `plain.forward`."""
    named = Chain(*chain)
    check_lengths(named.lengths, named.emissions.shape[2])
    return twin(named.lengths.device).forward(named, best, keep)


def _smooth_shapes(chain: list[Tensor], predicted: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return predicted.new_empty(predicted.shape), predicted.new_empty(Chain(*chain).transition.shape)


@twin_operator("hmm_smooth", fake=_smooth_shapes)
def smooth(
    chain: list[Tensor], predicted: Tensor, weight: Tensor, count: bool
) -> tuple[Tensor, Tensor]:
    """See `plain.smooth`."""
    return twin(predicted.device).smooth(Chain(*chain), predicted, weight, count)


def _viterbi_shapes(chain: list[Tensor]) -> tuple[Tensor, Tensor]:
    like = Chain(*chain).emissions
    return like.new_empty(like.shape[:2]), like.new_empty(like.shape[:3], dtype=torch.long)


@twin_operator("hmm_viterbi", fake=_viterbi_shapes)
def viterbi(chain: list[Tensor]) -> tuple[Tensor, Tensor]:
    """See `plain.viterbi`."""
    named = Chain(*chain)
    check_lengths(named.lengths, named.emissions.shape[2])
    return twin(named.lengths.device).viterbi(named)


def _path_shape(chain: list[Tensor], predicted: Tensor) -> Tensor:
    return predicted.new_empty(predicted.shape[:3], dtype=torch.long)


@twin_operator("hmm_backtrace", fake=_path_shape)
def backtrace(chain: list[Tensor], predicted: Tensor) -> Tensor:
    """See `plain.backtrace`."""
    return twin(predicted.device).backtrace(Chain(*chain), predicted)


def fast_path(scores: list[Any], lengths: Any, best: bool) -> list[Tensor] | None:
    """The score (batch,), and the path if the `best`, of the commonest call; None for any other.

    That call has one model, ordinary tensors on the CPU and no gradient. Making a `Chain` of them
    would take longer than a short sequence does.
    """
    scores = scores if scores[3] is not None else scores[:3]
    given = scores if lengths is None else [*scores, lengths]
    if not is_eager(given) or needs_gradient(*scores):
        return None
    fastest = twin(scores[0].device)
    return fastest.fast_path(scores, lengths, best) if hasattr(fastest, "fast_path") else None


def log_likelihood(chain: Chain) -> Tensor:
    """The log score (groups, sequences) of all paths, with its derivatives."""
    if needs_gradient(*chain) and not in_transform():
        return LogLikelihood.apply(*chain)
    return forward(list(chain), False, False)[0]


def predict(chain: Chain) -> tuple[Tensor, Tensor]:
    """The log-likelihood and `predicted`, through the tensor code if they need a gradient."""
    if not needs_gradient(*chain):
        return forward(list(chain), False, True)
    check_lengths(chain.lengths, chain.emissions.shape[2])
    return plain.forward(chain, False, True)


def expectations(chain: Chain, *, count: bool) -> tuple[Tensor, Tensor]:
    """Posteriors and expected transitions, as `plain.smooth` gives them."""
    score, predicted = predict(chain)
    weight = posterior_weight(score, torch.ones_like(score))
    if needs_gradient(*chain):
        return plain.smooth(chain, predicted, weight, count)
    return smooth(list(chain), predicted, weight, count)


class LogLikelihood(torch.autograd.Function):
    """The gradient of the log-likelihood is the posterior of whatever each score stands for."""

    @staticmethod
    def forward(context: Any, *chain: Tensor) -> Tensor:
        score, predicted = forward(list(chain), False, True)
        context.save_for_backward(score, predicted, *chain)
        return score

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        score, predicted, *tensors = context.saved_tensors
        _, count, _, ends, _ = context.needs_input_grad
        return _gradients(Chain(*tensors), score, predicted, gradient, count=count, ends=ends)


def _gradients(
    chain: Chain, score: Tensor, predicted: Tensor, gradient: Tensor, *, count: bool, ends: bool
) -> tuple[Tensor | None, ...]:
    """Those of the chain's parts, from that of its `score`. The transitions' is zero unless we
    `count`, and the final weights have none unless we want the `ends`."""
    weight = posterior_weight(score, gradient)
    if needs_gradient(gradient, *chain):  # for a second derivative
        posteriors, counts = plain.smooth(chain, predict(chain)[1], weight, count)
    else:
        posteriors, counts = smooth(list(chain), predicted, weight, count)
    last = None
    if ends:
        last = posteriors.take_along_dim(chain.lengths[..., None, None] - 1, 2)[:, :, 0]
    # A copy, because autograd may add to the emissions' gradient in place.
    return posteriors[:, :, 0].clone(), counts, posteriors, last, None
