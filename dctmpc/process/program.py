"""Equations as plain data. CasADi's own serialisation is tied to its version, and stored results are not."""

from collections.abc import Sequence
from typing import Any

import casadi as ca

_NAMES = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}
_CODES = {name: code for code, name in _NAMES.items()}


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


def from_program(program: Sequence[Sequence[Any]], sizes: tuple[int, int, int]) -> ca.Function:
    """Rebuild the rates (x, u, p) → dx/dt."""
    symbols = [ca.SX.sym(name, size) for name, size in zip("xup", sizes, strict=True)]
    slots: dict[int, ca.SX] = {}
    rates = ca.SX.zeros(sizes[0])
    for name, slot, *operands in program:
        if name == "const":
            slots[slot] = ca.SX(operands[0])
        elif name == "input":
            slots[slot] = symbols[operands[0]][operands[1]]
        elif name == "output":
            rates[slot] = slots[operands[0]]
        else:
            build = ca.SX.unary if len(operands) == 1 else ca.SX.binary
            slots[slot] = build(_CODES[name], *(slots[operand] for operand in operands))
    return ca.Function("rates", symbols, [rates])
