"""Numba's pointers, and a type for a run of single-precision numbers behind one.

The rows of the kernel's matrices are a few registers long. The compiler does not
vectorise loops so short, and Numba's arrays cost more to pass than to sum.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, register_model

# Numbers in a vector. Two or four registers hide some of the latency of a sum.
WIDTH = 32
# The side of a square that fits the registers.
TILE = 16
_FUSED = ("contract",)


class Vector(types.Type):
    """`WIDTH` real or complex numbers."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Vector{WIDTH}({dtype})")


def _floats(dtype: Any) -> ir.VectorType:
    return ir.VectorType(ir.FloatType(), WIDTH * (1 + (dtype == types.complex64)))


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, _floats(kind.dtype))


def _start(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value).data
    return value


@intrinsic
def _pointers(_: Any, members: Any, n_bytes: Any) -> Any:
    """A named tuple with each array as a pointer, `n_bytes` past its start."""
    kinds = [types.CPointer(x.dtype) if hasattr(x, "dtype") else x for x in members]
    result = types.NamedTuple(kinds, members.instance_class)

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        values = [
            cgutils.pointer_add(builder, _start(context, builder, kind, x), args[1])
            if hasattr(kind, "dtype")
            else x
            for kind, x in zip(members, cgutils.unpack_tuple(builder, args[0]))
        ]
        return context.make_tuple(builder, result, values)

    return result(members, types.intp), build


@intrinsic
def _at(_: Any, array: Any, offset: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.gep(_start(context, builder, array, args[0]), [args[1]])

    return types.CPointer(array.dtype)(array, types.intp), build


def _address(builder: Any, pointer: Any, args: Any) -> Any:
    kind = _floats(pointer.dtype).as_pointer()
    return builder.bitcast(builder.gep(args[0], [args[1]]), kind)


@intrinsic
def _load(_: Any, pointer: Any, offset: Any) -> Any:
    def build(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.load(_address(builder, pointer, args), align=4)

    return Vector(pointer.dtype)(pointer, types.intp), build


@intrinsic
def _store(_: Any, pointer: Any, offset: Any, value: Any) -> Any:
    def build(_: Any, builder: Any, __: Any, args: Any) -> None:
        builder.store(args[2], _address(builder, pointer, args), align=4)

    return types.void(pointer, types.intp, Vector(pointer.dtype)), build


@intrinsic
def _zeros(_: Any, pointer: Any) -> Any:
    return Vector(pointer.dtype)(pointer), lambda *_: _floats(pointer.dtype)(None)


def _shuffled(builder: Any, vector: Any, places: list[int]) -> Any:
    mask = ir.VectorType(ir.IntType(32), len(places))(places)
    return builder.shuffle_vector(vector, vector, mask)


@intrinsic
def _transpose(_: Any, out: Any, out_step: Any, given: Any, step: Any) -> Any:
    """Of a `TILE` of numbers. The steps lead from each row to the next."""
    kind = ir.VectorType(ir.IntType(given.dtype.bitwidth), TILE)
    zipped = np.arange(2 * TILE).reshape(2, -1).T.reshape(2, -1).tolist()
    masks = [ir.VectorType(ir.IntType(32), TILE)(x) for x in zipped]

    def build(_: Any, builder: Any, __: Any, args: Any) -> None:
        def rows(start: Any, step: Any) -> list:
            offsets = (builder.mul(step, step.type(i)) for i in range(TILE))
            places = (builder.gep(start, [x]) for x in offsets)
            return [builder.bitcast(x, kind.as_pointer()) for x in places]

        tile = [builder.load(x, align=4) for x in rows(*args[2:])]
        # Each perfect shuffle moves one bit of the row's number into the column's.
        for _ in range(TILE.bit_length() - 1):
            pairs = zip(tile, tile[TILE // 2 :])
            tile = [builder.shuffle_vector(*pair, x) for pair in pairs for x in masks]
        for row, place in zip(tile, rows(*args[:2])):
            builder.store(row, place, align=4)

    return types.void(out, types.intp, given, types.intp), build


@intrinsic
def _add(_: Any, left: Any, right: Any) -> Any:
    return left(left, left), lambda _, builder, __, args: builder.fadd(*args)


@intrinsic
def _add_multiple(_: Any, total: Any, factor: Any, vector: Any) -> Any:
    """``total + factor * vector``."""
    is_complex, kind = isinstance(factor, types.Complex), _floats(vector.dtype)

    def build(_: Any, builder: Any, __: Any, args: Any) -> Any:
        def plus(total: Any, number: Any, vector: Any) -> Any:
            first = builder.insert_element(kind(None), number, ir.IntType(32)(0))
            spread = _shuffled(builder, first, [0] * kind.count)
            term = builder.fmul(spread, vector, flags=_FUSED)
            return builder.fadd(total, term, flags=_FUSED)

        if not is_complex:
            return plus(*args)
        real, imaginary = (builder.extract_value(args[1], part) for part in (0, 1))
        swapped = _shuffled(builder, args[2], [i ^ 1 for i in range(kind.count)])
        turned = builder.fmul(swapped, kind([-1.0, 1.0] * WIDTH))
        return plus(plus(args[0], real, args[2]), imaginary, turned)

    return vector(vector, vector.dtype if is_complex else types.float32, vector), build


@intrinsic
def _activated(_: Any, vector: Any, is_ramp: Any) -> Any:
    """Of real numbers, ``(x + r) / 2`` or else ``x / r``, with ``r^2 = 1 + x^2``."""
    kind = _floats(types.float32)

    def build(_: Any, builder: Any, __: Any, args: Any) -> Any:
        root = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(kind, [kind]), f"llvm.sqrt.v{WIDTH}f32"
        )
        square = builder.fadd(builder.fmul(args[0], args[0]), kind([1.0] * WIDTH))
        radius = builder.call(root, [square])
        ramp = builder.fmul(builder.fadd(args[0], radius), kind([0.5] * WIDTH))
        return builder.select(args[1], ramp, builder.fdiv(args[0], radius))

    return vector(vector, types.boolean), build


# Numba drops the first argument of each, which a type checker cannot know.
activated: Any = _activated
add: Any = _add
add_multiple: Any = _add_multiple
at: Any = _at
load: Any = _load
pointers: Any = _pointers
store: Any = _store
transpose: Any = _transpose
zeros: Any = _zeros
