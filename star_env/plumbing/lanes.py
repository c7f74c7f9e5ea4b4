"""Eight float32 numbers as one value, so that a kernel reads as plain arithmetic and runs as SIMD.

Numba vectorises only long loops over memory. A `Lanes` value stays in one register. With the
compiler switched off it is a numpy array of eight, and each function here is its numpy twin.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from star_env.plumbing.arrays import Floats
from star_env.plumbing.jit import inline_kernel

WIDTH = 8
Lanes = Any
_VECTOR, _BITS = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _spread(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """The value as a vector; a number is repeated."""
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _BITS(None))


def _compiles_to(function: Any, emit: Callable[..., Any], numbers_alone: bool = True) -> None:
    """Give a function of one or two values, of which any may be a number, its instructions."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        return emit(builder, *(_spread(context, builder, *pair) for pair in pairs))

    unary = intrinsic(lambda _, x: (_LANES(x), generate))
    binary = intrinsic(lambda _, x, y: (_LANES(x, y), generate))

    def choose(*kinds: Any) -> Any:
        fits = all(
            kind == _LANES or isinstance(kind, types.Number | types.Boolean) for kind in kinds
        )
        if not fits or not (numbers_alone or _LANES in kinds):
            return None
        return (lambda x: unary(x)) if len(kinds) == 1 else (lambda x, y: binary(x, y))

    overload(function, strict=False, jit_options={"forceinline": True})(choose)


def spread(x: float) -> Lanes:
    """The number in every lane."""
    return np.full(WIDTH, x, np.float32)


def larger(x: Lanes, y: Lanes) -> Lanes:
    return np.maximum(x, y)


def smaller(x: Lanes, y: Lanes) -> Lanes:
    return np.minimum(x, y)


def above(x: Lanes, y: Lanes) -> Lanes:
    """1 where x > y, else 0."""
    return np.greater(x, y).astype(np.float32)


def root(x: Lanes) -> Lanes:
    return np.sqrt(x)


def total(x: Lanes) -> Lanes:
    """The sum of the lanes, in every lane. Pairs are added first, on every machine."""
    for distance in (1, 2, 4):
        x = x + x[np.arange(WIDTH) ^ distance]
    return x


def _exponent(x: Lanes) -> Lanes:
    return np.frexp(x)[1].astype(np.float32) - 1


def _mantissa(x: Lanes) -> Lanes:
    return 2 * np.frexp(x)[0]


def _emit_root(builder: Any, x: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f32"), [x]
    )


def _emit_total(builder: Any, x: Any) -> Any:
    for distance in (1, 2, 4):
        partners = _BITS([lane ^ distance for lane in range(WIDTH)])
        x = builder.fadd(x, builder.shuffle_vector(x, x, partners))
    return x


def _emit_exponent(builder: Any, x: Any) -> Any:
    biased = builder.lshr(builder.bitcast(x, _BITS), _BITS([23] * WIDTH))
    return builder.sitofp(builder.sub(biased, _BITS([127] * WIDTH)), _VECTOR)


def _emit_mantissa(builder: Any, x: Any) -> Any:
    fraction = builder.and_(builder.bitcast(x, _BITS), _BITS([2**23 - 1] * WIDTH))
    return builder.bitcast(builder.or_(fraction, _BITS([127 << 23] * WIDTH)), _VECTOR)


for _name in ("add", "sub", "mul", "truediv"):
    for _operator in (_name, f"i{_name}"):
        _emit = getattr(ir.IRBuilder, f"f{_name[-3:]}")
        _compiles_to(getattr(operator, _operator), _emit, numbers_alone=False)
_compiles_to(spread, lambda b, x: x)
_compiles_to(larger, lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
_compiles_to(smaller, lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
_compiles_to(
    above, lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), _VECTOR([1] * WIDTH), _VECTOR(None))
)
_compiles_to(root, _emit_root)
_compiles_to(total, _emit_total)
_compiles_to(_exponent, _emit_exponent)
_compiles_to(_mantissa, _emit_mantissa)


@inline_kernel
def log2(x: Lanes) -> Lanes:
    """Of positive numbers, to 2e-6: the series of artanh, around the middle of an octave."""
    mantissa = _mantissa(x)
    z = (mantissa - 2**0.5) / (mantissa + 2**0.5)
    return _exponent(x) + 0.5 + z * (2.88539008 + z * z * (0.96179669 + z * z * 0.57707802))


def load(rows: Floats, index: tuple[int, ...]) -> Lanes:
    """rows[index] of a C-ordered float32 array whose last axis has WIDTH entries."""
    return rows[index].copy()


def store(rows: Floats, index: tuple[int, ...], value: Lanes) -> None:
    rows[index] = value


def prefetch(rows: Floats, index: tuple[int, ...]) -> None:
    """Have the processor fetch rows[index], which is soon to be loaded."""


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, index_kind = signature.args[:2]
    parts = zip(index_kind, cgutils.unpack_tuple(builder, values[1]), strict=True)
    index = [context.cast(builder, part, own, types.intp) for own, part in parts]
    array = context.make_array(kind)(context, builder, values[0])
    shape, row = cgutils.unpack_tuple(builder, array.shape), index[0]
    for length, part in zip(shape[1:-1], index[1:], strict=True):
        row = builder.add(builder.mul(row, length), part)
    return builder.gep(builder.bitcast(array.data, _VECTOR.as_pointer()), [row])


def _holds_lanes(rows: Any, index: Any) -> bool:
    return (rows.dtype, rows.layout, rows.ndim) == (types.float32, "C", len(index) + 1)


@intrinsic
def _load(_: Any, rows: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return (_LANES(rows, index), generate) if _holds_lanes(rows, index) else None


@intrinsic
def _store(_: Any, rows: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _spread(context, builder, signature.args[2], values[2])
        builder.store(vector, _address(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return (types.none(rows, index, value), generate) if _holds_lanes(rows, index) else None


@intrinsic
def _prefetch(_: Any, rows: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word, address = ir.IntType(32), _address(context, builder, signature, values)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(
            fetch, [builder.bitcast(address, cgutils.voidptr_t), word(0), word(3), word(1)]
        )
        return context.get_dummy_value()

    return (types.none(rows, index), generate) if _holds_lanes(rows, index) else None


overload(prefetch, inline="always")(lambda rows, index: lambda rows, index: _prefetch(rows, index))
overload(load, inline="always")(lambda rows, index: lambda rows, index: _load(rows, index))
overload(store, inline="always")(
    lambda rows, index, value: lambda rows, index, value: _store(rows, index, value)
)
