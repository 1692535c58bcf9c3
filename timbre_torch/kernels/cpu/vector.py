"""What a kernel can do with SIMD vectors: loads, stores, masks and reductions."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from timbre_torch.kernels.cpu import simd
from timbre_torch.kernels.cpu.simd import INT32, Vector, as_vector, call_llvm, vector_of

__all__: list[str] = []

# By lanes and bit width: the processor's feature, and its instruction for `permute`.
_PERMUTATIONS = {
    (16, 32): ("+avx512f", "llvm.x86.avx512.permvar.sf.512"),
    (8, 64): ("+avx512f", "llvm.x86.avx512.permvar.df.512"),
    (8, 32): ("+avx2", "llvm.x86.avx2.permps"),
}


def _address(context: Any, builder: Any, row: Any, array: Any, start: Any) -> Any:
    data = context.make_array(row)(context, builder, array).data
    pointer = context.get_value_type(vector_of(row)).as_pointer()
    return builder.bitcast(builder.gep(data, [start]), pointer)


def _lanes_in_row(context: Any, builder: Any, row: Any, array: Any, start: Any) -> Any:
    """Which lanes of the vector at `start` lie before the row's end."""
    count = vector_of(row).lanes
    left = builder.sub(context.make_array(row)(context, builder, array).nitems, start)
    numbers = ir.VectorType(INT32, count)(list(range(count)))
    return builder.icmp_signed("<", numbers, simd.splat(builder, builder.trunc(left, INT32), count))


@intrinsic
def lanes(typing: Any, array: Any) -> Any:
    """How many of the array's numbers a vector holds."""
    return types.intp(array), lambda c, *_: c.get_constant(types.intp, vector_of(array).lanes)


@intrinsic
def full(typing: Any, array: Any, value: Any) -> Any:
    """A vector of the array's type with `value` in every lane."""
    vector = vector_of(array)
    return vector(array, value), lambda c, b, _, values: as_vector(c, b, values[1], value, vector)


@intrinsic
def load(typing: Any, row: Any, start: Any) -> Any:
    """The vector at `start` of a contiguous row. Bounds are not checked."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, row, *values), align=4)

    return vector_of(row)(row, types.intp), build


@intrinsic
def store(typing: Any, row: Any, start: Any, vector: Any) -> Any:
    """Write a vector at `start` of a contiguous row. Bounds are not checked."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, row, *values[:2]), align=4)

    return types.void(row, types.intp, vector), build


@intrinsic
def store_bytes(typing: Any, row: Any, start: Any, vector: Any) -> Any:
    """As `store`, for a vector of small integers and a row of bytes."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        narrow = ir.VectorType(ir.IntType(8), vector.lanes)
        place = builder.bitcast(_address(context, builder, row, *values[:2]), narrow.as_pointer())
        builder.store(builder.trunc(values[2], narrow), place, align=1)

    return types.void(row, types.intp, vector), build


def _if_whole(context: Any, builder: Any, row: Any, array: Any, start: Any) -> Any:
    """Branch on whether the vector at `start` lies within the row, and so needs no mask.

    Masks take time, and on AMD's processors a masked store takes much.
    """
    stop = builder.add(start, start.type(vector_of(row).lanes))
    size = context.make_array(row)(context, builder, array).nitems
    return builder.if_else(builder.icmp_signed("<=", stop, size))


@intrinsic
def load_within(typing: Any, row: Any, start: Any, fill: Any) -> Any:
    """As `load`, with `fill` in the lanes past the row's end."""
    vector = vector_of(row)

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        place = context, builder, row, *values[:2]
        rest = as_vector(context, builder, values[2], fill, vector)
        result = cgutils.alloca_once(builder, rest.type)
        with _if_whole(*place) as (whole, partial):
            with whole:
                builder.store(builder.load(_address(*place), align=4), result)
            with partial:
                arguments = _address(*place), INT32(4), _lanes_in_row(*place), rest
                some = call_llvm(builder, "llvm.masked.load.{}.p0", vector, rest.type, *arguments)
                builder.store(some, result)
        return builder.load(result)

    return vector(row, types.intp, fill), build


@intrinsic
def store_within(typing: Any, row: Any, start: Any, vector: Any) -> Any:
    """As `store`, but for the lanes past the row's end."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        place = context, builder, row, *values[:2]
        with _if_whole(*place) as (whole, partial):
            with whole:
                builder.store(values[2], _address(*place), align=4)
            with partial:
                arguments = values[2], _address(*place), INT32(4), _lanes_in_row(*place)
                call_llvm(builder, "llvm.masked.store.{}.p0", vector, ir.VoidType(), *arguments)

    return types.void(row, types.intp, vector), build


@intrinsic
def item(typing: Any, row: Any, index: Any) -> Any:
    """row[index], without the test for a negative index. Bounds are not checked."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = context.make_array(row)(context, builder, values[0]).data
        return builder.load(builder.gep(data, [values[1]]))

    return row.dtype(row, types.intp), build


@intrinsic
def permute(typing: Any, vector: Any, sources: Any) -> Any:
    """For each lane, the lane of `vector` that a vector of integers names."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        result = values[0]
        feature, name = _PERMUTATIONS.get((vector.lanes, vector.dtype.bitwidth), (None, ""))
        if feature and feature in simd.FEATURES:
            return call_llvm(builder, name, vector, result.type, *values)
        for lane in map(INT32, range(vector.lanes)):
            value = builder.extract_element(values[0], builder.extract_element(values[1], lane))
            result = builder.insert_element(result, value, lane)
        return result

    return vector(vector, sources), build


@intrinsic
def prefetch(typing: Any, row: Any, start: Any) -> Any:
    """Ask for the memory at `start` of a row, which may lie past its end."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        for_reading = INT32(0), INT32(2), INT32(1)
        arguments = _address(context, builder, row, *values), *for_reading
        call_llvm(builder, "llvm.prefetch.p0", vector_of(row), ir.VoidType(), *arguments)

    return types.void(row, types.intp), build


@intrinsic
def opaque(typing: Any, counter: Any) -> Any:
    """The `counter` of a short loop, hidden so that LLVM does not spend more on unrolling it."""
    return types.intp(types.intp), lambda _, builder, __, values: simd.hide(builder, values[0])


@intrinsic
def where(typing: Any, test: Any, vector: Any, other: Any) -> Any:
    """`vector` in the lanes where `test` holds, and `other` in the rest."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.select(*values[:2], as_vector(context, builder, values[2], other, vector))

    return vector(test, vector, other), build


@intrinsic
def count(typing: Any, test: Any) -> Any:
    """In how many lanes `test` holds."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(test.lanes))
        return builder.ctpop(builder.zext(bits, context.get_value_type(types.intp)))

    return types.intp(test), build


@intrinsic
def every(typing: Any, test: Any) -> Any:
    """Whether `test` holds in every lane."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(test.lanes))
        return builder.icmp_signed("==", bits, bits.type(-1))

    return types.boolean(test), build


def _reduction(combine: Callable[..., Any], vector: Vector) -> Any:
    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        value, count = values[0], vector.lanes
        while count := count // 2:
            halves = (ir.VectorType(INT32, count)([*range(at, at + count)]) for at in (0, count))
            value = combine(builder, *(builder.shuffle_vector(value, value, h) for h in halves))
        return builder.extract_element(value, INT32(0))

    return vector.dtype(vector), build


@intrinsic
def maximum(typing: Any, left: Any, right: Any) -> Any:
    """The larger of two vectors, lane by lane."""
    return left(left, right), lambda _, builder, __, values: simd.maximum(builder, *values)


@intrinsic
def minimum(typing: Any, left: Any, right: Any) -> Any:
    """The smaller of two vectors, lane by lane."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *values), *values)

    return left(left, right), build


@intrinsic
def largest(typing: Any, vector: Any) -> Any:
    """The largest lane."""
    return _reduction(simd.maximum, vector)


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""
    return _reduction(lambda builder, left, right: builder.fadd(left, right), vector)
