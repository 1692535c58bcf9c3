"""The B-spline basis, by the Cox-de Boor recursion."""

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.arguments import ArrayLike, as_count, as_floats, device_of, shape_error

__all__ = ["bspline_basis"]


def bspline_basis(x: ArrayLike | float, edges: ArrayLike, order: int) -> Tensor:
    """Evaluate every B-spline on a grid, differentiably in `x`.

    The end knots repeat, so the basis sums to one all over the range. Outside the range it keeps
    its value at the nearer end.

    Args:
        x: (...) places.
        edges: (segments + 1,) rising knots, in the units of `x`.
        order: The degree plus one: 2 is linear, and 4 is cubic.

    Returns:
        The basis (..., segments + order - 1).

    >>> bspline_basis(torch.tensor(0.5), torch.tensor([0.0, 1.0]), order=3)
    tensor([0.2500, 0.5000, 0.2500])
    """
    x, edges = as_floats("x", x, device_of(x, edges)), as_floats("edges", edges)
    if edges.ndim != 1 or len(edges) < 2 or not (edges.diff() > 0).all():
        raise shape_error("edges", edges, "two or more increasing values (segments + 1,)")
    return dense_basis(x, edges, as_count("order", order))


def dense_basis(x: Tensor, edges: Tensor, order: int) -> Tensor:
    """`bspline_basis` without its checks, which would wait for the device."""
    index, weights = local_basis(x, edges, order)
    return weights.new_zeros(*x.shape, len(edges) + order - 2).scatter(-1, index, weights)


def uniform_basis(x: Tensor, segments: int, order: int) -> Tensor:
    """(..., segments + order - 1): evenly spaced B-splines from 0 to 1, all of one shape."""
    # The knots run on past both ends, so that the repeated end knots bend no spline inside.
    extra = max(order - 2, 0)
    edges = torch.arange(-extra, segments + extra + 1, device=x.device)
    basis = dense_basis(x.clamp(0, 1) * segments, edges, order)
    return basis[..., extra : basis.shape[-1] - extra]


def local_basis(x: Tensor, edges: Tensor, order: int) -> tuple[Tensor, Tensor]:
    """Which B-splines are not zero at `x` (...), and their values: (..., order) each."""
    edges = edges.to(x)
    x = x.clamp(edges[0], edges[-1])
    segment = torch.bucketize(x.detach().contiguous(), edges[1:-1], right=True)[..., None]
    steps = torch.arange(order, device=x.device)
    weights = torch.ones_like(x)[..., None]
    for degree in range(1, order):
        # Cox-de Boor: each spline hands its weight to the two of the next degree that cover it.
        start = edges[(segment + 1 - degree + steps[:degree]).clamp_min(0)]
        end = edges[(segment + 1 + steps[:degree]).clamp_max(len(edges) - 1)]
        onward = weights * (x[..., None] - start) / (end - start)
        weights = F.pad(weights - onward, (0, 1)) + F.pad(onward, (1, 0))
    return segment + steps, weights
