"""SIMD vectors for Numba kernels, whose own vectoriser leaves recursions and exp alone.

A vector is 64 bytes of floats, which LLVM splits into the registers that the machine has.
Vectors take + - * / < > and ==, with each other or with a number on the right.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

__all__: list[str] = []

VECTOR_BYTES = 64
# By bit width. `exp` is zero below this, so that no product of two results is denormal.
EXP_CUTOFF = {32: -43.0, 64: -350.0}

_MANTISSA_BITS = {32: 23, 64: 52}
_EXP_TERMS = {32: 8, 64: 14}
_LOG_TERMS = {32: 5, 64: 11}
_LN2_HEAD, _LN2_TAIL = 0.693359375, -2.1219444005469058e-4
_INT32 = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.lanes))


def _vector_of(row: Any) -> _Vector:
    return _Vector(row.dtype, VECTOR_BYTES * 8 // row.dtype.bitwidth)


def _repeat(builder: Any, value: Any, lanes: int) -> Any:
    empty = ir.VectorType(value.type, lanes)(ir.Undefined)
    first = builder.insert_element(empty, value, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_INT32, lanes)(None))


def _widen(context: Any, builder: Any, value: Any, kind: Any, vector: _Vector) -> Any:
    if isinstance(kind, _Vector):
        return value
    return _repeat(builder, context.cast(builder, value, kind, vector.dtype), vector.lanes)


def _call(builder: Any, name: str, vector: _Vector, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    name = name.format(f"v{vector.lanes}f{vector.dtype.bitwidth}")
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _define(symbol: Callable[..., Any], build: Callable[..., Any], *, test: bool = False) -> None:
    @type_callable(symbol)
    def infer(context: Any) -> Any:
        def result(left: Any, right: Any) -> Any:
            if isinstance(left, _Vector) and (left == right or isinstance(right, types.Number)):
                return _Vector(types.boolean, left.lanes) if test else left
            return None

        return result

    @lower_builtin(symbol, _Vector, _Vector)
    @lower_builtin(symbol, _Vector, types.Number)
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = signature.args
        return build(builder, values[0], _widen(context, builder, values[1], right, left))


for _symbols, _name in [
    ((operator.add, operator.iadd), "fadd"),
    ((operator.sub, operator.isub), "fsub"),
    ((operator.mul, operator.imul), "fmul"),
    ((operator.truediv,), "fdiv"),
]:
    for _symbol in _symbols:
        _define(_symbol, lambda b, x, y, name=_name: getattr(b, name)(x, y, flags=["contract"]))
for _symbol, _name in [(operator.lt, "<"), (operator.gt, ">"), (operator.eq, "==")]:
    _define(_symbol, lambda b, x, y, name=_name: b.fcmp_ordered(name, x, y), test=True)


def _address(context: Any, builder: Any, row: Any, array: Any, start: Any) -> Any:
    data = context.make_array(row)(context, builder, array).data
    pointer = context.get_value_type(_vector_of(row)).as_pointer()
    return builder.bitcast(builder.gep(data, [start]), pointer)


def _inside(context: Any, builder: Any, row: Any, array: Any, start: Any) -> Any:
    """Which lanes of the vector at `start` lie before the row's end."""
    count = _vector_of(row).lanes
    left = builder.sub(context.make_array(row)(context, builder, array).nitems, start)
    numbers = ir.VectorType(_INT32, count)(list(range(count)))
    return builder.icmp_signed("<", numbers, _repeat(builder, builder.trunc(left, _INT32), count))


@intrinsic
def lanes(typing: Any, array: Any) -> Any:
    """How many of the array's numbers a vector holds."""
    return types.intp(array), lambda c, *_: c.get_constant(types.intp, _vector_of(array).lanes)


@intrinsic
def full(typing: Any, array: Any, value: Any) -> Any:
    """A vector of the array's type with `value` in every lane."""
    vector = _vector_of(array)
    return vector(array, value), lambda c, b, _, values: _widen(c, b, values[1], value, vector)


@intrinsic
def load(typing: Any, row: Any, start: Any) -> Any:
    """The vector at `start` of a contiguous row. Bounds are not checked."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, row, *values), align=4)

    return _vector_of(row)(row, types.intp), build


@intrinsic
def store(typing: Any, row: Any, start: Any, vector: Any) -> Any:
    """Write a vector at `start` of a contiguous row. Bounds are not checked."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, row, *values[:2]), align=4)

    return types.void(row, types.intp, vector), build


@intrinsic
def load_within(typing: Any, row: Any, start: Any, fill: Any) -> Any:
    """As `load`, with `fill` in the lanes past the row's end."""
    vector = _vector_of(row)

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        place = context, builder, row, *values[:2]
        rest = _widen(context, builder, values[2], fill, vector)
        arguments = _address(*place), _INT32(4), _inside(*place), rest
        return _call(builder, "llvm.masked.load.{}.p0", vector, rest.type, *arguments)

    return vector(row, types.intp, fill), build


@intrinsic
def store_within(typing: Any, row: Any, start: Any, vector: Any) -> Any:
    """As `store`, but for the lanes past the row's end."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        place = context, builder, row, *values[:2]
        arguments = values[2], _address(*place), _INT32(4), _inside(*place)
        _call(builder, "llvm.masked.store.{}.p0", vector, ir.VoidType(), *arguments)

    return types.void(row, types.intp, vector), build


@intrinsic
def repeated(typing: Any, row: Any, index: Any) -> Any:
    """row[index] in every lane. Bounds are not checked."""
    vector = _vector_of(row)

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = context.make_array(row)(context, builder, values[0]).data
        return _repeat(builder, builder.load(builder.gep(data, [values[1]])), vector.lanes)

    return vector(row, types.intp), build


@intrinsic
def transpose(
    typing: Any, source: Any, start: Any, step: Any, target: Any, to: Any, stride: Any
) -> Any:
    """Turn a square: its vectors are `step` apart from source[start], and `stride` apart from
    target[to] afterwards. Bounds are not checked."""
    count = _vector_of(source).lanes

    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        def place(kind: Any, square: Any, k: int) -> Any:
            array, first, apart = square
            at = builder.add(first, builder.mul(apart, apart.type(k)))
            return _address(context, builder, kind, array, at)

        rows = [builder.load(place(source, values[:3], k), align=4) for k in range(count)]
        halves = (range(count // 2), range(count // 2, count))
        masks = [
            ir.VectorType(_INT32, count)([n for k in h for n in (k, k + count)]) for h in halves
        ]
        for _ in range(count.bit_length() - 1):  # each perfect shuffle moves one bit of the index
            pairs = zip(rows[: count // 2], rows[count // 2 :], strict=True)
            rows = [builder.shuffle_vector(a, b, mask) for a, b in pairs for mask in masks]
        for k, row in enumerate(rows):
            builder.store(row, place(target, values[3:], k), align=4)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), build


@intrinsic
def where(typing: Any, test: Any, vector: Any, other: Any) -> Any:
    """`vector` in the lanes where `test` holds, and `other` in the rest."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.select(*values[:2], _widen(context, builder, values[2], other, vector))

    return vector(test, vector, other), build


@intrinsic
def first_lane(typing: Any, test: Any) -> Any:
    """The first lane in which `test` holds, or the number of lanes."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(test.lanes))
        count = builder.cttz(bits, ir.IntType(1)(0))
        return builder.zext(count, context.get_value_type(types.intp))

    return types.intp(test), build


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _reduction(combine: Callable[..., Any], vector: _Vector) -> Any:
    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        value, count = values[0], vector.lanes
        while count := count // 2:
            halves = (ir.VectorType(_INT32, count)([*range(at, at + count)]) for at in (0, count))
            value = combine(builder, *(builder.shuffle_vector(value, value, h) for h in halves))
        return builder.extract_element(value, _INT32(0))

    return vector.dtype(vector), build


@intrinsic
def maximum(typing: Any, left: Any, right: Any) -> Any:
    """The larger of two vectors, lane by lane."""
    return left(left, right), lambda _, builder, __, values: _larger(builder, *values)


@intrinsic
def largest(typing: Any, vector: Any) -> Any:
    """The largest lane."""
    return _reduction(_larger, vector)


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""
    return _reduction(lambda builder, left, right: builder.fadd(left, right), vector)


class _Maths:
    """Instructions on the vectors of one type."""

    def __init__(self, context: Any, builder: Any, vector: _Vector) -> None:
        self.builder, self.vector, self.width = builder, vector, vector.dtype.bitwidth
        self.real = context.get_value_type(vector)
        self.whole = ir.VectorType(ir.IntType(self.width), vector.lanes)
        self.mantissa = _MANTISSA_BITS[self.width]

    def fma(self, *terms: Any) -> Any:
        values = (self.real(term) if isinstance(term, float) else term for term in terms)
        return _call(self.builder, "llvm.fmuladd.{}", self.vector, self.real, *values)

    def polynomial(self, x: Any, coefficients: list[Any]) -> Any:
        """By Estrin's scheme, whose chain of dependent steps is short."""
        while len(coefficients) > 1:
            pairs = zip(coefficients[::2], coefficients[1::2], strict=False)
            odd = coefficients[-1:] if len(coefficients) % 2 else []
            coefficients = [self.fma(high, x, low) for low, high in pairs] + odd
            x = self.builder.fmul(x, x)
        return coefficients[0]


@intrinsic
def nearest(typing: Any, vector: Any) -> Any:
    """Each lane rounded to a whole number."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _call(builder, "llvm.rint.{}", vector, values[0].type, values[0])

    return vector(vector), build


@intrinsic
def exp(typing: Any, vector: Any) -> Any:
    """e to each lane, which must not overflow. NaN, and all under `EXP_CUTOFF`, give 0."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        m, x = _Maths(context, builder, vector), values[0]
        # Adding this rounds to a whole number, and leaves that in the lowest bits.
        magic = 1.5 * 2**m.mantissa
        rounded = m.fma(x, 1 / math.log(2), magic)
        octaves = builder.fsub(rounded, m.real(magic))
        rest = m.fma(octaves, -_LN2_TAIL, m.fma(octaves, -_LN2_HEAD, x))
        series = m.polynomial(rest, [1 / math.factorial(k) for k in range(_EXP_TERMS[m.width])])
        exponent = builder.shl(builder.bitcast(rounded, m.whole), m.whole(m.mantissa))
        result = builder.bitcast(builder.add(builder.bitcast(series, m.whole), exponent), m.real)
        normal = builder.fcmp_ordered(">", x, m.real(EXP_CUTOFF[m.width]))
        return builder.select(normal, result, m.real(0.0))

    return vector(vector), build


@intrinsic
def log(typing: Any, vector: Any) -> Any:
    """The logarithm of each lane, which must be zero or a normal positive number."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        m, x = _Maths(context, builder, vector), values[0]
        bits = builder.bitcast(x, m.whole)
        root_half = builder.bitcast(m.real(math.sqrt(0.5)), m.whole)
        exponent = builder.ashr(builder.sub(bits, root_half), m.whole(m.mantissa))
        near_one = builder.sub(bits, builder.shl(exponent, m.whole(m.mantissa)))
        near_one = builder.bitcast(near_one, m.real)
        s = builder.fdiv(builder.fsub(near_one, m.real(1.0)), builder.fadd(near_one, m.real(1.0)))
        terms = [2 / (2 * k + 1) for k in range(_LOG_TERMS[m.width])]
        octaves = builder.trunc(exponent, ir.VectorType(_INT32, vector.lanes))
        whole = builder.fmul(builder.sitofp(octaves, m.real), m.real(math.log(2)))
        result = m.fma(s, m.polynomial(builder.fmul(s, s), terms), whole)
        return builder.select(builder.fcmp_ordered(">", x, m.real(0.0)), result, m.real(-math.inf))

    return vector(vector), build
