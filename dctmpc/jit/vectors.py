"""Four numbers that a kernel holds in one register, and adds or multiplies at once.

The rows of a reactor's matrices are so short that a loop which the compiler vectorises spends most of its time starting
and ending. Rows that are `padded` to whole vectors need neither. No index is checked.
"""

import operator
from collections.abc import Callable
from fractions import Fraction
from functools import partial, wraps
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types

from dctmpc.arrays import Array
from dctmpc.jit.kernels import Function, part, routine

LANES = 4
_GROWTH = 30.0  # an entry this many times the one on the diagonal takes its place

Vector = Any  # It has +, −, × and ÷ with another. In plain Python it is an array.
_MACHINE_TYPE = ir.VectorType(ir.DoubleType(), LANES)


class _VectorType(types.Type):
    pass


@extending.register_model(_VectorType)
class _VectorModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _MACHINE_TYPE)


_VECTOR, _FLOAT = _VectorType("Vector"), types.float64
_PLACE = _FLOAT[:, ::1].copy(readonly=True), types.intp, types.intp


def _built(signature: Any, build: Callable[..., Any]) -> Callable[[Function], Function]:
    """In machine code, the function is what `build` makes of LLVM's builder and the arguments. Its body is Python's."""

    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        if isinstance(signature.args[0], types.Array):
            matrix, row, column, *rest = arguments
            matrix = context.make_array(signature.args[0])(context, builder, matrix)
            place = builder.add(builder.mul(row, builder.extract_value(matrix.shape, 1)), column)
            arguments = builder.bitcast(builder.gep(matrix.data, [place]), _MACHINE_TYPE.as_pointer()), *rest
        return build(builder, *arguments)

    def register(function: Function) -> Function:
        extending.type_callable(function)(lambda _: wraps(function)(lambda *_: signature))
        extending.lower_builtin(function, *signature.args)(lower)
        return function

    return register


def _store(builder: Any, address: Any, value: Any) -> None:
    builder.store(value, address, align=8)


def _packed(builder: Any, *values: Any) -> Any:
    packed = _MACHINE_TYPE(ir.Undefined)
    for lane, value in enumerate(values):
        packed = builder.insert_element(packed, value, ir.IntType(32)(lane))
    return packed


def _unpacked(builder: Any, value: Any) -> Any:
    values = ir.ArrayType(ir.DoubleType(), LANES)(ir.Undefined)
    for lane in range(LANES):
        values = builder.insert_value(values, builder.extract_element(value, ir.IntType(32)(lane)), lane)
    return values


def _absolute(builder: Any, value: Any) -> Any:
    kind = ir.FunctionType(_MACHINE_TYPE, [_MACHINE_TYPE])
    return builder.call(builder.module.declare_intrinsic(f"llvm.fabs.v{LANES}f64", fnty=kind), [value])


@_built(_VECTOR(*_PLACE), lambda builder, address: builder.load(address, align=8))
def load(matrix: Array, row: int, column: int) -> Vector:
    return matrix[row, column : column + LANES].copy()


@_built(types.void(*_PLACE, _VECTOR), _store)
def store(matrix: Array, row: int, column: int, value: Vector) -> None:
    matrix[row, column : column + LANES] = value


@_built(_VECTOR(_FLOAT), lambda builder, value: _packed(builder, *[value] * LANES))
def spread(value: float) -> Vector:
    return np.full(LANES, value, float)


@_built(_VECTOR(*[_FLOAT] * LANES), _packed)
def vector(a: float, b: float, c: float, d: float) -> Vector:
    return np.array([a, b, c, d], float)


@_built(types.UniTuple(_FLOAT, LANES)(_VECTOR), _unpacked)
def lanes(value: Vector) -> tuple[float, float, float, float]:
    return tuple(value)


@_built(_VECTOR(_VECTOR), _absolute)
def absolute(value: Vector) -> Vector:
    return np.abs(value)


@_built(_FLOAT(_FLOAT, _FLOAT, _FLOAT), ir.IRBuilder.fma)
def fused(a: float, b: float, c: float) -> float:
    """a · b + c, rounded only once."""
    if not np.isfinite([a, b, c]).all():
        return c if np.isfinite([a, b]).all() else a * b + c
    exact = Fraction(a) * Fraction(b) + Fraction(c)
    try:
        return float(exact) if exact else a * b + c  # which gives a zero its sign
    except OverflowError:
        return np.inf if exact > 0 else -np.inf


# A product and a sum may become one instruction, which only rounds less.
for _operation, _instruction in ("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv"):
    _build = partial(getattr(ir.IRBuilder, _instruction), flags=["contract"])
    _built(_VECTOR(_VECTOR, _VECTOR), _build)(getattr(operator, _operation))


@part
def padded(count: int) -> int:
    """The least whole number of vectors' entries that holds this many."""
    return (count + LANES - 1) & -LANES


@part
def zero_row(matrix: Array, row: int, count: int) -> None:
    """Its first entries, and the rest of the last one's vector."""
    for column in range(0, count, LANES):
        store(matrix, row, column, spread(0.0))


@part
def add_row(target: Array, row: int, to: int, factor: float, source: Array, other: int, first: int, count: int) -> None:
    """Add `factor` times `count` entries of the `other` row from column `first` on, to those from column `to` on."""
    factors, done = spread(factor), 0
    while done < count:
        store(target, row, to + done, load(target, row, to + done) + factors * load(source, other, first + done))
        done += LANES


@routine
def solve_in_place(matrix: Array, width: int) -> None:
    """Gauss, for an implicit step's equations. The square comes first, `padded`, and the rest becomes the solutions.

    The diagonal nearly always serves as it is, and rows that stay in place keep their zeros.
    """
    size = len(matrix)
    for k in range(size):
        _pivot(matrix, k, width)
        first, inverse = k & -LANES, spread(1 / matrix[k, k])
        for c in range(first, width, LANES):
            store(matrix, k, c, load(matrix, k, c) * inverse)
        for r in range(k + 1, size):
            if matrix[r, k] != 0:
                add_row(matrix, r, first, -matrix[r, k], matrix, k, first, width - first)
    first = padded(size)
    for k in range(size - 1, 0, -1):
        for r in range(k):
            if matrix[r, k] != 0:
                add_row(matrix, r, first, -matrix[r, k], matrix, k, first, width - first)


@part
def _pivot(matrix: Array, k: int, width: int) -> None:
    pivot, largest = k, _GROWTH * abs(matrix[k, k])
    for r in range(k + 1, len(matrix)):
        if abs(matrix[r, k]) > largest:
            pivot, largest = r, abs(matrix[r, k])
    for c in range(0, width if pivot != k else 0, LANES):
        row = load(matrix, pivot, c)
        store(matrix, pivot, c, load(matrix, k, c))
        store(matrix, k, c, row)
