"""Sums of logarithms for Triton kernels. Its maximum drops NaN, so kernels look for that apart."""

import inspect
from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl

__all__: list[str] = []

IMPOSSIBLE = tl.constexpr(float("-inf"))


def kernel(function: Callable[..., None]) -> Any:
    """`triton.jit`, compiled once for each type and each value of the arguments in capitals.

    Triton would otherwise compile again for a size of 1, a multiple of 16 or an unaligned tensor.
    """
    varying = [name for name in inspect.signature(function).parameters if not name.isupper()]
    return triton.jit(function, do_not_specialize=varying, do_not_specialize_on_alignment=varying)


@triton.jit
def finite_max(scores: tl.tensor, axis: tl.constexpr) -> tl.tensor:
    """The largest score, or 0 where all are -inf."""
    top = tl.max(scores, axis)
    return tl.where(top == IMPOSSIBLE, 0.0, top)


@triton.jit
def combine(scores: tl.tensor, axis: tl.constexpr, BEST: tl.constexpr) -> tl.tensor:
    """The maximum if `BEST`, or else logsumexp."""
    if BEST:
        result = tl.max(scores, axis)
    else:
        top = finite_max(scores, axis)
        result = top + tl.log(tl.sum(tl.exp(scores - tl.expand_dims(top, axis)), axis))
    return result


@triton.jit
def merge(first: tl.tensor, second: tl.tensor, BEST: tl.constexpr) -> tl.tensor:
    """`combine` of two tensors, element by element."""
    result = tl.maximum(first, second)
    if not BEST:
        top = tl.where(result == IMPOSSIBLE, 0.0, result)
        result = top + tl.log(tl.exp(first - top) + tl.exp(second - top))
    return result


@triton.jit
def softmax(scores: tl.tensor) -> tl.tensor:
    """Softmax along the first axis; zeros where all are -inf."""
    weights = tl.exp(scores - tl.expand_dims(finite_max(scores, 0), 0))
    mass = tl.expand_dims(tl.sum(weights, 0), 0)
    return weights / tl.where(mass == 0, 1.0, mass)


@triton.jit
def faulty(scores: tl.tensor) -> tl.tensor:
    """1 for NaN and +inf, and 0 for the rest."""
    return tl.where(scores < -IMPOSSIBLE, 0, 1)
