"""A compiled interpreter for a process's equations.

One copy of machine code serves every process, and it runs an instruction over many points at once.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np
from jaxtyping import Float, Integer

from dctmpc.arrays import Array
from dctmpc.errors import InputError
from dctmpc.jit.kernels import inlined, kernel, part, routine
from dctmpc.jit.vectors import LANES, load, padded, spread, store
from dctmpc.process.program import to_program

_OPERATIONS = (
    *("add", "sub", "mul", "div", "neg", "sq", "twice", "inv", "assign", "exp", "log", "sqrt", "pow", "constpow"),
    *("tanh", "sin", "cos", "tan", "atan", "fabs", "sign", "fmin", "fmax", "lt", "le", "eq", "not", "if_else_zero"),
)
ADD, SUB, MUL, DIV, NEG, SQ, TWICE, INV, ASSIGN, EXP, LOG, SQRT, POW, CONSTPOW = range(14)
TANH, SIN, COS, TAN, ATAN, FABS, SIGN, FMIN, FMAX, LT, LE, EQ, NOT, IF_ELSE_ZERO = range(14, 28)


class Code(NamedTuple):
    """Rows of (operation, result, left, right) on registers that start as `registers`, the argument first."""

    instructions: Integer[Array, "_ 4"]
    registers: Float[Array, " register"]
    results: Integer[Array, " _result"]


def assemble(argument: ca.SX, result: ca.SX) -> Code:
    """Translate the expression, giving each value a register of its own."""
    registers, instructions = [0.0] * argument.numel(), []
    results = np.zeros(result.numel(), np.uint32)
    holds: dict[int, int] = {}
    for name, slot, *operands in to_program(ca.Function("code", [argument], [ca.cse(result)])):
        if name == "input":
            holds[slot] = operands[1]
        elif name == "output":
            results[slot] = holds[operands[0]]
        elif name == "const" or name in _OPERATIONS:
            if name != "const":
                instructions.append((_OPERATIONS.index(name), len(registers), holds[operands[0]], holds[operands[-1]]))
            holds[slot] = len(registers)
            registers.append(operands[0] if name == "const" else 0.0)
        else:
            raise InputError(f"The equations or their derivatives use '{name}', which is not supported. Rewrite them.")
    return Code(np.array(instructions, np.uint32).reshape(-1, 4), np.array(registers), results)


@part
def apply(operation: int, a: float, b: float) -> float:
    if operation == MUL:
        return a * b
    if operation == ADD:
        return a + b
    if operation == SUB:
        return a - b
    if operation == DIV:
        return a / b
    if operation == NEG:
        return -a
    if operation == SQ:
        return a * a
    if operation == TWICE:
        return 2 * a
    if operation == INV:
        return 1 / a
    if operation == EXP:
        return np.exp(a)
    if operation == LOG:
        return np.log(a)
    # A Runge–Kutta stage can overshoot 0 where the solution only touches it, so roots continue as 0.
    if operation == SQRT:
        return 0.0 if a < 0 else np.sqrt(a)
    if operation in (POW, CONSTPOW):
        return 0.0 if a < 0 < b and b != np.floor(b) else np.power(a, b)
    if operation == TANH:
        return np.tanh(a)
    if operation == SIN:
        return np.sin(a)
    if operation == COS:
        return np.cos(a)
    if operation == TAN:
        return np.tan(a)
    if operation == ATAN:
        return np.arctan(a)
    if operation == FABS:
        return abs(a)
    if operation == SIGN:
        return float(np.sign(a))
    if operation == FMIN:
        return min(a, b)
    if operation == FMAX:
        return max(a, b)
    if operation == LT:
        return 1.0 if a < b else 0.0
    if operation == LE:
        return 1.0 if a <= b else 0.0
    if operation == EQ:
        return 1.0 if a == b else 0.0
    if operation == NOT:
        return 1.0 if a == 0 else 0.0
    if operation == IF_ELSE_ZERO:
        return b if a != 0 else 0.0
    return a


@inlined
def new_registers(code: Code, points: int) -> Array:
    """For `run`, with the constants in place."""
    registers = np.empty((len(code.registers), padded(points)))
    for r in range(len(registers)):
        for j in range(0, points, LANES):
            store(registers, r, j, spread(code.registers[r]))
    return registers


@routine
def run(instructions: Array, registers: Array, points: int) -> None:
    """Run at each of the first columns of `registers`, which has whole vectors."""
    for n in range(len(instructions)):
        operation, to, a, b, j = instructions[n, 0], instructions[n, 1], instructions[n, 2], instructions[n, 3], 0
        while j < points:
            left, right = load(registers, a, j), load(registers, b, j)
            if operation == MUL or operation == SQ:  # noqa: SIM109  (`in` would compile to a loop)
                store(registers, to, j, left * right)
            elif operation == ADD or operation == TWICE:  # noqa: SIM109
                store(registers, to, j, left + right)
            elif operation == SUB:
                store(registers, to, j, left - right)
            elif operation == DIV:
                store(registers, to, j, left / right)
            elif operation == NEG:
                store(registers, to, j, left * spread(-1.0))
            else:
                for point in range(j, min(j + LANES, points)):
                    registers[to, point] = apply(operation, registers[a, point], registers[b, point])
            j += LANES


@kernel
def _evaluated(code: Code, points: Array) -> Array:
    registers, out = new_registers(code, len(points)), np.empty((len(points), len(code.results)))
    for j in range(len(points)):
        for r in range(points.shape[1]):
            registers[r, j] = points[j, r]
    run(code.instructions, registers, len(points))
    for j in range(len(points)):
        for n in range(len(code.results)):
            out[j, n] = registers[code.results[n], j]
    return out


def evaluate(code: Code, points: Float[Array, "n _argument"]) -> Float[Array, "n _result"]:
    """The results at each row of `points`."""
    return _evaluated(code, np.array(points, float, order="C"))
