"""Equations as plain data. CasADi's own serialisation is tied to its version, and stored results are not."""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca

_NAMES = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}
_CODES = {name: code for code, name in _NAMES.items()}
_NEXT_TO_ZERO = 1e-100
_ROUNDED = 0.003  # of its operands' size: how far from a kink its rounding reaches

Builder = Callable[[str, list[ca.SX]], ca.SX]


def to_program(function: ca.Function) -> list[list[Any]]:
    """List the function's scalar operations in order, each as [operation, result slot, *operands]."""
    symbols = [ca.SX.sym("v", function.numel_in(i)) for i in range(function.n_in())]
    flat = ca.Function("flat", symbols, [ca.densify(function(*symbols))])
    program = []
    for k in range(flat.n_instructions()):
        name = _NAMES[flat.instruction_id(k)]
        operands = [flat.instruction_constant(k)] if name == "const" else flat.instruction_input(k)
        program.append([name, flat.instruction_output(k)[-1], *operands])
    return program


def from_program(program: Sequence[Sequence[Any]], sizes: Sequence[int], build: Builder | None = None) -> ca.Function:
    """Rebuild a function of vectors of these sizes. `build` may make an operation in a way of its own."""
    symbols = [ca.SX.sym(name, size) for name, size in zip("xupt", sizes, strict=False)]
    slots: dict[int, ca.SX] = {}
    results: dict[int, ca.SX] = {}
    for name, slot, *operands in program:
        if name == "const":
            slots[slot] = ca.SX(operands[0])
        elif name == "input":
            slots[slot] = symbols[operands[0]][operands[1]]
        elif name == "output":
            results[slot] = slots[operands[0]]
        else:
            slots[slot] = (build or _operation)(name, [slots[operand] for operand in operands])
    return ca.Function("rates", symbols, [ca.vertcat(*(results[row] for row in sorted(results)))])


def rebuilt(function: ca.Function, *, guard_roots: bool, round_kinks: bool = False) -> ca.Function:
    """The same function, made easier for CasADi's solvers.

    A guarded root of less than 0 is 0, with a finite slope: an integrator's trial points overshoot 0 where the solution
    only touches it, as when a tank runs empty. A rounded minimum or maximum lets an optimiser settle on its kink.
    """

    def build(name: str, operands: list[ca.SX]) -> ca.SX:
        if guard_roots and _is_root(name, operands):
            operands[0] = ca.fmax(operands[0], _NEXT_TO_ZERO)
        if round_kinks and name in ("fmin", "fmax"):
            a, b = operands
            apart = ca.sqrt((a - b) ** 2 + _ROUNDED**2 * (a * b) ** 2 / (a**2 + b**2 + _NEXT_TO_ZERO) + _NEXT_TO_ZERO)
            return (a + b + (apart if name == "fmax" else -apart)) / 2
        return _operation(name, operands)

    return from_program(to_program(function), [function.numel_in(i) for i in range(function.n_in())], build)


def _operation(name: str, operands: list[ca.SX]) -> ca.SX:
    return (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(_CODES[name], *operands)


def _is_root(name: str, operands: list[ca.SX]) -> bool:
    if name in ("pow", "constpow"):
        return not operands[1].is_constant() or (float(operands[1]) > 0 and not float(operands[1]).is_integer())
    return name == "sqrt"
