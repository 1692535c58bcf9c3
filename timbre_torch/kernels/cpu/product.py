"""The innermost step of a matrix product: a tile of the result that stays in registers."""

import itertools
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from timbre_torch.kernels.cpu.simd import VECTOR_BYTES, call_llvm, hide, splat, vector_of

__all__: list[str] = []

# With a row of the right matrix and one factor, these fill AVX-512's 32 registers, or AVX2's 16.
TILE_ROWS = 8 if VECTOR_BYTES == 64 else 4
TILE_VECTORS = 3


class Place(NamedTuple):
    """Where a matrix lies in an array, in numbers from the array's start."""

    start: int
    down: int
    """From one row to the next."""


@intrinsic
def multiply_tile(typing: Any, arrays: Any, places: Any, sizes: Any, across: Any) -> Any:
    """out = left @ right, where `arrays` and `places` hold those of (left, right, out).

    `sizes` are left's rows, its columns, which lie `across` apart, and the vectors in a row of the
    others. Bounds are not checked.
    """

    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        matrices, layouts, counts = (cgutils.unpack_tuple(builder, part) for part in values[:3])
        arguments = [*counts, values[3]]
        for kind, matrix, layout in zip(arrays, matrices, layouts, strict=True):
            start, down = cgutils.unpack_tuple(builder, layout)
            data = context.make_array(kind)(context, builder, matrix).data
            arguments += [builder.gep(data, [start]), down]
        builder.call(_tiles(context, builder.module, arrays[0], arguments), arguments)

    return types.void(arrays, places, sizes, types.intp), build


def _tiles(context: Any, module: Any, array: Any, arguments: list[Any]) -> Any:
    """A function with code of its own for each size of tile, since registers have no index."""
    kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(module, kind, f"multiply_tile_{array.dtype}")
    if not function.is_declaration:
        return function
    function.linkage = "linkonce_odr"
    function.attributes.add("noinline")
    builder = ir.IRBuilder(function.append_basic_block())
    rows, inner, vectors, across, *rest = function.args
    matrices = rest[:2], rest[2:4], rest[4:]
    done = function.append_basic_block()
    size = builder.add(builder.mul(rows, rows.type(TILE_VECTORS)), vectors)
    switch = builder.switch(size, done)
    for height, width in itertools.product(range(1, TILE_ROWS + 1), range(1, TILE_VECTORS + 1)):
        builder.position_at_end(function.append_basic_block())
        switch.add_case(height * TILE_VECTORS + width, builder.block)
        _tile(context, builder, vector_of(array), matrices, (height, inner, width), across)
        builder.branch(done)
    builder.position_at_end(done)
    builder.ret_void()
    return function


def _tile(context: Any, builder: Any, vector: Any, matrices: Any, sizes: Any, across: Any) -> None:
    (left, right, out), (height, inner, width) = matrices, sizes
    real = context.get_value_type(vector)

    def row_of(matrix: Any, row: Any) -> Any:
        start, down = matrix
        return builder.gep(start, [builder.mul(row, down)])

    def vector_at(row: Any, number: int) -> Any:
        start = builder.gep(row, [inner.type(number * vector.lanes)])
        return builder.bitcast(start, real.as_pointer())

    # Hidden, each row keeps its own register, where LLVM would add its way from one to the next.
    rows = [hide(builder, row_of(left, inner.type(row))) for row in range(height)]
    cells = itertools.product(range(height), range(width))
    sums = {cell: cgutils.alloca_once_value(builder, real(0.0)) for cell in cells}
    with cgutils.for_range(builder, inner) as loop:
        column, line = builder.mul(loop.index, across), row_of(right, loop.index)
        vectors = [builder.load(vector_at(line, number), align=4) for number in range(width)]
        for row in range(height):
            factor = splat(builder, builder.load(builder.gep(rows[row], [column])), vector.lanes)
            for number, values in enumerate(vectors):
                terms = factor, values, builder.load(sums[row, number])
                added = call_llvm(builder, "llvm.fmuladd.{}", vector, real, *terms)
                builder.store(added, sums[row, number])
    for (row, number), total in sums.items():
        builder.store(builder.load(total), vector_at(row_of(out, inner.type(row)), number), align=4)
