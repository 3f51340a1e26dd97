"""Equations as plain data. CasADi's own serialisation is tied to its version, and stored results are not."""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca

_NAMES = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}
_CODES = {name: code for code, name in _NAMES.items()}
_NEXT_TO_ZERO = 1e-100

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


def rebuilt(function: ca.Function, *, guard_roots: bool, rounding: float = 0.0) -> ca.Function:
    """The same function, made easier for CasADi's solvers.

    A guarded root of less than 0 is 0, with a finite slope: an integrator's trial points overshoot 0 where the solution
    only touches it, as when a tank runs empty. A rounded kink lets an optimiser settle on it. `rounding` is how far
    from the kink that reaches, as a share of the terms that meet there.
    """
    terms = _Terms()

    def apart(a: ca.SX, b: ca.SX) -> ca.SX:
        """|a − b|, rounded. In max(q − c, 0) the terms that meet are q and c, while max(S, 0) stays sharp."""
        size = (a * b) ** 2 / (a**2 + b**2 + _NEXT_TO_ZERO)
        if a.is_zero() or b.is_zero():
            size = terms.cancelled(a + b) / 4
        return ca.sqrt((a - b) ** 2 + rounding**2 * size + _NEXT_TO_ZERO)

    def build(name: str, operands: list[ca.SX]) -> ca.SX:
        if guard_roots and _is_root(name, operands):
            operands[0] = ca.fmax(operands[0], _NEXT_TO_ZERO)
        if rounding and name == "fabs":
            return apart(operands[0], ca.SX(0))
        if rounding and name in ("fmin", "fmax"):
            return (operands[0] + operands[1] + (1 if name == "fmax" else -1) * apart(*operands)) / 2
        result = _operation(name, operands)
        if rounding:
            terms.note(name, operands, result)
        return result

    return from_program(to_program(function), [function.numel_in(i) for i in range(function.n_in())], build)


class _Terms:
    """For each expression that has a sum in it, the squared size that it would have if the terms did not cancel."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[ca.SX, ca.SX]] = {}  # The expression is kept, so that its hash stays its own.

    def cancelled(self, value: ca.SX) -> ca.SX:
        return self._known.get(value.element_hash(), (value, ca.SX(0)))[1]

    def note(self, name: str, operands: list[ca.SX], result: ca.SX) -> None:
        sizes = [self.cancelled(value) for value in operands]
        if name in ("add", "sub"):
            size = sum(value**2 if own.is_zero() else own for value, own in zip(operands, sizes, strict=True))
        elif name == "mul":
            size = sizes[0] * operands[1] ** 2 + sizes[1] * operands[0] ** 2
        elif name == "div":
            size = sizes[0] / operands[1] ** 2
        elif name in ("neg", "twice"):
            size = sizes[0] * (4 if name == "twice" else 1)
        else:
            return
        self._known[result.element_hash()] = result, size


def _operation(name: str, operands: list[ca.SX]) -> ca.SX:
    return (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(_CODES[name], *operands)


def _is_root(name: str, operands: list[ca.SX]) -> bool:
    if name in ("pow", "constpow"):
        return not operands[1].is_constant() or (float(operands[1]) > 0 and not float(operands[1]).is_integer())
    return name == "sqrt"
