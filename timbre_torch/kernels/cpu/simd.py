"""A SIMD vector type for Numba, whose own vectoriser leaves recursions and exp alone.

A vector is 64 bytes with AVX-512, and else 32, which LLVM splits if the registers are smaller.
Vectors of floats take + - * / < > and ==, with each other or with a number on the right. The
functions here build LLVM instructions; those that kernels call are in `vector` and `elementary`.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import lower_builtin, models, register_model, type_callable

__all__: list[str] = []

FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
VECTOR_BYTES = 64 if "+avx512f" in FEATURES else 32
INT32 = ir.IntType(32)


class Vector(types.Type):
    """Numba's type for so many `lanes` of a `dtype`."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.lanes))


def vector_of(row: Any) -> Vector:
    """The type of the vectors in an array of the type `row`."""
    return Vector(row.dtype, VECTOR_BYTES * 8 // row.dtype.bitwidth)


def splat(builder: Any, value: Any, lanes: int) -> Any:
    """Build a vector with one `value` in every lane."""
    empty = ir.VectorType(value.type, lanes)(ir.Undefined)
    first = builder.insert_element(empty, value, INT32(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(INT32, lanes)(None))


def as_vector(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    """Build `value`, a number or a vector of the type `kind`, as a `vector`."""
    if isinstance(kind, Vector):
        return value
    return splat(builder, context.cast(builder, value, kind, vector.dtype), vector.lanes)


def call_llvm(builder: Any, name: str, vector: Vector, result: Any, *arguments: Any) -> Any:
    """Build a call of one of LLVM's own functions, whose `name` has {} for the vector's type."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    name = name.format(f"v{vector.lanes}f{vector.dtype.bitwidth}")
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _define(symbol: Callable[..., Any], build: Callable[..., Any], *, test: bool = False) -> None:
    @type_callable(symbol)
    def infer(context: Any) -> Any:
        def result(left: Any, right: Any) -> Any:
            if isinstance(left, Vector) and (left == right or isinstance(right, types.Number)):
                return Vector(types.boolean, left.lanes) if test else left
            return None

        return result

    @lower_builtin(symbol, Vector, Vector)
    @lower_builtin(symbol, Vector, types.Number)
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = signature.args
        return build(builder, values[0], as_vector(context, builder, values[1], right, left))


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


def hide(builder: Any, value: Any) -> Any:
    """Build a copy of an integer or a pointer that the optimiser cannot trace back."""
    return builder.asm(ir.FunctionType(value.type, [value.type]), "", "=r,0", [value], False)


def maximum(builder: Any, left: Any, right: Any) -> Any:
    """Build the maximum of two vectors, which is `right` where either is NaN."""
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)
