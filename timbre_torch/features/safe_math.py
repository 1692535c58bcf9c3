"""Elementwise functions with torch's values, and gradients that stay finite.

Analysis meets zeros in silence and NaN in padding. Masking such results afterwards is not enough,
since backward multiplies the mask's zero by an infinite slope. These functions pass no gradient
where their last argument is NaN or next to zero, and cost nothing when none is wanted.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from timbre_torch.inference.operators import needs_gradient

__all__: list[str] = []

_TINY = 1e-18  # slopes divide by an argument's square, which must not underflow in float32


def _with_finite_gradient(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def apply(*arguments: Tensor) -> Tensor:
        if not needs_gradient(*arguments):
            return function(*arguments)
        regular = arguments[-1].detach().abs() > _TINY
        held = function(*(argument.detach() for argument in arguments))
        smooth = function(*(argument.where(regular, 1) for argument in arguments))
        return smooth.where(regular, held)

    return apply


angle = _with_finite_gradient(torch.angle)
divide = _with_finite_gradient(torch.div)
log = _with_finite_gradient(torch.log)
log2 = _with_finite_gradient(torch.log2)
log10 = _with_finite_gradient(torch.log10)
sqrt = _with_finite_gradient(torch.sqrt)


def parabola_vertex(before: Tensor, centre: Tensor, after: Tensor) -> Tensor:
    """Where the parabola through values at -1, 0 and 1 turns; 0 if they are all equal."""
    return divide(before - after, 2 * (before + after - 2 * centre)).nan_to_num()
