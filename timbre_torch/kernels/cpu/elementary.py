"""Exponentials and logarithms of vectors, and numbers that keep their exponent apart.

Such a number is a pair of vectors, mantissa * 2 ** exponent. The exponent is a whole number in a
float, and -inf for zero. So the pair has a logarithm's range, but sums need no exponential.
"""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from timbre_torch.kernels.cpu.simd import Vector, call_llvm, maximum

__all__: list[str] = []

# By bit width. `exp` is zero below this, so that no product of two results is denormal.
_EXP_CUTOFF = {32: -43.0, 64: -350.0}
POWER_RANGE = {32: 90, 64: 720}
"""By bit width, how many octaves `power` spans."""

_MANTISSA_BITS = {32: 23, 64: 52}
_EXPONENT_BIAS = {32: 127, 64: 1023}
_EXP_TERMS = {32: 8, 64: 14}
_LOG_TERMS = {32: 5, 64: 11}
_LN2_HEAD, _LN2_TAIL = 0.693359375, -2.1219444005469058e-4


class _Instructions:
    """Instructions on the vectors of one type."""

    def __init__(self, context: Any, builder: Any, vector: Vector) -> None:
        self.builder, self.vector, self.width = builder, vector, vector.dtype.bitwidth
        self.real = context.get_value_type(vector)
        self.whole = ir.VectorType(ir.IntType(self.width), vector.lanes)
        self.mantissa = _MANTISSA_BITS[self.width]

    def fma(self, *terms: Any) -> Any:
        values = (self.real(term) if isinstance(term, float) else term for term in terms)
        return call_llvm(self.builder, "llvm.fmuladd.{}", self.vector, self.real, *values)

    def polynomial(self, x: Any, coefficients: list[Any]) -> Any:
        """By Estrin's scheme, whose chain of dependent steps is short."""
        while len(coefficients) > 1:
            pairs = zip(coefficients[::2], coefficients[1::2], strict=False)
            odd = coefficients[-1:] if len(coefficients) % 2 else []
            coefficients = [self.fma(high, x, low) for low, high in pairs] + odd
            x = self.builder.fmul(x, x)
        return coefficients[0]

    def remainder(self, x: Any, octaves: Any) -> Any:
        """x - octaves * log(2), in two parts so that no digit is lost."""
        return self.fma(octaves, -_LN2_TAIL, self.fma(octaves, -_LN2_HEAD, x))

    def exp_near_zero(self, x: Any) -> Any:
        """By Horner's scheme, which takes the fewest instructions."""
        series: Any = 1 / math.factorial(_EXP_TERMS[self.width] - 1)
        for k in reversed(range(_EXP_TERMS[self.width] - 1)):
            series = self.fma(series, x, 1 / math.factorial(k))
        return series

    def bits(self, x: Any) -> Any:
        return self.builder.bitcast(x, self.whole)


@intrinsic
def rint(typing: Any, vector: Any) -> Any:
    """Each lane rounded to a whole number."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return call_llvm(builder, "llvm.rint.{}", vector, values[0].type, values[0])

    return vector(vector), build


@intrinsic
def exp(typing: Any, vector: Any) -> Any:
    """e to each lane, which must not overflow. NaN, and all under `_EXP_CUTOFF`, give 0."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        m, x = _Instructions(context, builder, vector), values[0]
        # Adding this rounds to a whole number, and leaves that in the lowest bits.
        magic = 1.5 * 2**m.mantissa
        rounded = m.fma(x, 1 / math.log(2), magic)
        octaves = builder.fsub(rounded, m.real(magic))
        series = m.exp_near_zero(m.remainder(x, octaves))
        exponent = builder.shl(m.bits(rounded), m.whole(m.mantissa))
        result = builder.bitcast(builder.add(m.bits(series), exponent), m.real)
        normal = builder.fcmp_ordered(">", x, m.real(_EXP_CUTOFF[m.width]))
        return builder.select(normal, result, m.real(0.0))

    return vector(vector), build


@intrinsic
def log(typing: Any, vector: Any) -> Any:
    """The logarithm of each lane, which must be zero or a normal positive number."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        m, x = _Instructions(context, builder, vector), values[0]
        bits = m.bits(x)
        root_half = m.bits(m.real(math.sqrt(0.5)))
        exponent = builder.ashr(builder.sub(bits, root_half), m.whole(m.mantissa))
        near_one = builder.sub(bits, builder.shl(exponent, m.whole(m.mantissa)))
        near_one = builder.bitcast(near_one, m.real)
        s = builder.fdiv(builder.fsub(near_one, m.real(1.0)), builder.fadd(near_one, m.real(1.0)))
        terms = [2 / (2 * k + 1) for k in range(_LOG_TERMS[m.width])]
        octaves = builder.trunc(exponent, ir.VectorType(ir.IntType(32), vector.lanes))
        whole = builder.fmul(builder.sitofp(octaves, m.real), m.real(math.log(2)))
        result = m.fma(s, m.polynomial(builder.fmul(s, s), terms), whole)
        return builder.select(builder.fcmp_ordered(">", x, m.real(0.0)), result, m.real(-math.inf))

    return vector(vector), build


@intrinsic
def split_exp(typing: Any, vector: Any) -> Any:
    """e to each lane, as a mantissa near 1 and an exponent. NaN and inf go to the exponent."""
    pair = types.UniTuple(vector, 2)

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        m, x = _Instructions(context, builder, vector), values[0]
        octaves = builder.fmul(x, m.real(1 / math.log(2)))
        exponent = call_llvm(builder, "llvm.rint.{}", vector, m.real, octaves)
        # The remainder means nothing where x is too large to have a fraction, but must be small.
        rest = maximum(builder, m.remainder(x, exponent), m.real(-0.5))
        rest = builder.select(builder.fcmp_ordered("<", rest, m.real(0.5)), rest, m.real(0.5))
        return context.make_tuple(builder, pair, [m.exp_near_zero(rest), exponent])

    return pair(vector), build


@intrinsic
def split(typing: Any, vector: Any) -> Any:
    """Each positive lane as a mantissa from 1 to 2 and an exponent. Zero gives a finite pair."""
    pair = types.UniTuple(vector, 2)

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        m = _Instructions(context, builder, vector)
        bits, magic = m.bits(values[0]), 2.0**m.mantissa
        fraction = builder.and_(bits, m.whole(2**m.mantissa - 1))
        mantissa = builder.bitcast(builder.or_(fraction, m.bits(m.real(1.0))), m.real)
        # In the lowest bits of `magic`, a whole number is added to it.
        octaves = builder.or_(builder.lshr(bits, m.whole(m.mantissa)), m.bits(m.real(magic)))
        offset = m.real(magic + _EXPONENT_BIAS[m.width])
        exponent = builder.fsub(builder.bitcast(octaves, m.real), offset)
        return context.make_tuple(builder, pair, [mantissa, exponent])

    return pair(vector), build


@intrinsic
def power(typing: Any, vector: Any) -> Any:
    """2 to each lane, a whole number up to 0, times 2 ** (`POWER_RANGE` / 2).

    NaN, and all beyond the range, give 0. Centred on 1, two results have a normal product.
    """

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        m, x = _Instructions(context, builder, vector), values[0]
        octaves = POWER_RANGE[m.width]
        biased = builder.fadd(x, m.real(2.0**m.mantissa + _EXPONENT_BIAS[m.width] + octaves // 2))
        result = builder.bitcast(builder.shl(m.bits(biased), m.whole(m.mantissa)), m.real)
        within = builder.fcmp_ordered(">", x, m.real(float(-octaves)))
        return builder.select(within, result, m.real(0.0))

    return vector(vector), build


def by_width(values: dict[int, float]) -> Any:
    """A function for kernels that gives, for an array, the one of `values` for its bit width."""

    @intrinsic
    def constant(typing: Any, array: Any) -> Any:
        value = values[array.dtype.bitwidth]
        return array.dtype(array), lambda context, *_: context.get_constant(array.dtype, value)

    return constant


power_range = by_width({bits: float(octaves) for bits, octaves in POWER_RANGE.items()})
