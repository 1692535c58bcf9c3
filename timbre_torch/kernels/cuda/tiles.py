"""Sums of logarithms for Triton kernels. Its maximum drops NaN, so kernels look for that apart."""

import triton
import triton.language as tl

__all__: list[str] = []

IMPOSSIBLE = tl.constexpr(float("-inf"))


@triton.jit
def peak(scores: tl.tensor, axis: tl.constexpr) -> tl.tensor:
    """The largest score, or 0 where all are -inf."""
    top = tl.max(scores, axis)
    return tl.where(top == IMPOSSIBLE, 0.0, top)


@triton.jit
def combine(scores: tl.tensor, axis: tl.constexpr, BEST: tl.constexpr) -> tl.tensor:
    """The maximum if `BEST`, or else logsumexp."""
    if BEST:
        result = tl.max(scores, axis)
    else:
        top = peak(scores, axis)
        result = top + tl.log(tl.sum(tl.exp(scores - tl.expand_dims(top, axis)), axis))
    return result


@triton.jit
def shares(scores: tl.tensor) -> tl.tensor:
    """Softmax along the first axis; zeros where all are -inf."""
    weights = tl.exp(scores - tl.expand_dims(peak(scores, 0), 0))
    mass = tl.expand_dims(tl.sum(weights, 0), 0)
    return weights / tl.where(mass == 0, 1.0, mass)


@triton.jit
def faulty(scores: tl.tensor) -> tl.tensor:
    """1 for NaN and +inf, and 0 for the rest."""
    return tl.where(scores < -IMPOSSIBLE, 0, 1)
