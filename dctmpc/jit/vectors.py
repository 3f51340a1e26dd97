"""Four numbers that a kernel holds in one register, and adds or multiplies at once.

The rows of a reactor's matrices are so short that a loop which the compiler vectorises spends most of its time starting
and ending. Rows that are `padded` to whole vectors need neither. No index is checked.
"""

import operator
from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import extending, types

from dctmpc.arrays import Array
from dctmpc.jit.kernels import part, routine

LANES = 4
_GROWTH = 30.0  # an entry this many times the one on the diagonal takes its place

Vector = Any  # It exists only inside kernels, where it has +, −, × and ÷ with another.
_MACHINE_TYPE = ir.VectorType(ir.DoubleType(), LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__("Vector")


_VECTOR = _VectorType()


@extending.register_model(_VectorType)
class _VectorModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _MACHINE_TYPE)


@part
def padded(count: int) -> int:
    """The least whole number of vectors' entries that holds this many."""
    return (count + LANES - 1) & -LANES


def _is_matrix(kind: Any) -> bool:
    return isinstance(kind, types.Array) and (kind.dtype, kind.ndim, kind.layout) == (types.float64, 2, "C")


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    matrix, (row, column) = context.make_array(signature.args[0])(context, builder, arguments[0]), arguments[1:3]
    place = builder.add(builder.mul(row, builder.extract_value(matrix.shape, 1)), column)
    return builder.bitcast(builder.gep(matrix.data, [place]), _MACHINE_TYPE.as_pointer())


def _load(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return (_VECTOR(matrix, types.intp, types.intp), build) if _is_matrix(matrix) else None


def _store(_: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[3], _address(context, builder, signature, arguments), align=8)

    return (types.void(matrix, types.intp, types.intp, _VECTOR), build) if _is_matrix(matrix) else None


def _packed(builder: Any, values: Any) -> Any:
    packed = _MACHINE_TYPE(ir.Undefined)
    for lane, value in enumerate(values):
        packed = builder.insert_element(packed, value, ir.IntType(32)(lane))
    return packed


def _spread(_: Any, value: Any) -> Any:
    return _VECTOR(types.float64), lambda context, builder, signature, arguments: _packed(builder, [*arguments] * LANES)


def _vector(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    return _VECTOR(*[types.float64] * LANES), lambda context, builder, signature, arguments: _packed(builder, arguments)


def _lanes(_: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = [builder.extract_element(arguments[0], ir.IntType(32)(lane)) for lane in range(LANES)]
        return context.make_tuple(builder, signature.return_type, values)

    return types.UniTuple(types.float64, LANES)(_VECTOR), build


def _absolute(_: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_MACHINE_TYPE, [_MACHINE_TYPE])
        return builder.call(builder.module.declare_intrinsic(f"llvm.fabs.v{LANES}f64", fnty=kind), arguments)

    return _VECTOR(_VECTOR), build


def _fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    return types.float64(*[types.float64] * 3), lambda context, builder, signature, arguments: builder.fma(*arguments)


load = cast(Callable[[Array, int, int], Vector], extending.intrinsic(_load))  # matrix[row, column : column + LANES]
store = cast(Callable[[Array, int, int, Vector], None], extending.intrinsic(_store))  # to the same place
spread = cast(Callable[[float], Vector], extending.intrinsic(_spread))  # one number in every lane
vector = cast(Callable[[float, float, float, float], Vector], extending.intrinsic(_vector))
lanes = cast(Callable[[Vector], tuple[float, float, float, float]], extending.intrinsic(_lanes))
absolute = cast(Callable[[Vector], Vector], extending.intrinsic(_absolute))
fused = cast(Callable[[float, float, float], float], extending.intrinsic(_fused))  # a · b + c, rounded only once


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    """A product and a sum may become one instruction, which only rounds less."""
    extending.type_callable(operation)(lambda _: lambda a, b: _VECTOR if a == b == _VECTOR else None)
    extending.lower_builtin(operation, _VectorType, _VectorType)(
        lambda context, builder, signature, arguments: getattr(builder, instruction)(*arguments, flags=["contract"])
    )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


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
