"""The equations as a program for intervals, arranged so that a value which appears twice does not widen them.

Plain intervals treat the two S in S/(K + S) as unrelated, and so give it a range far above 1. With S divided out, as
1/(K/S + 1), the range is exact. Likewise a − min(a, b) becomes max(a − b, 0), which is plainly never negative. And a
rate that partly cancels itself, as in q − Y·q or q − q/(K + q), is taken out as a factor.

It also leaves fewer kinds of operation: a reciprocal becomes a quotient, and |a| the larger of a and −a.
"""

from collections import Counter
from functools import partial, reduce
from typing import NamedTuple

import casadi as ca
import numpy as np
from jaxtyping import Float, Int, Integer

import dctmpc.process.machine as op
from dctmpc.arrays import Array
from dctmpc.jit.kernels import kernel
from dctmpc.proof.intervals import MEET

_MOST_FACTORS = 16
Node = int  # a register


class IntervalCode(NamedTuple):
    """Rows of (operation, result, left, right, hint) on registers that start as `registers`, the argument first.

    The rows from `starts[i]` to `starts[i + 1]` give result i alone, and those from `starts[-2]` on give all at once.
    """

    instructions: Integer[Array, "_ 5"]
    starts: Int[Array, " _"]
    registers: Float[Array, " register"]
    results: Integer[Array, " _result"]


class _Term(NamedTuple):
    """sign · atom · the factors above / those below. Only the atom depends on the states."""

    sign: int
    atom: Node
    above: tuple[Node, ...] = ()
    below: tuple[Node, ...] = ()


def interval_code(argument: ca.SX, result: ca.SX, states: int = 0) -> IntervalCode:
    """The first so many entries of the argument are `states`."""
    code = op.assemble(argument, result)
    graph = _Graph(argument.numel(), states)
    computed = set(code.instructions[:, 1].tolist())
    nodes = {
        register: register if register < argument.numel() else graph.constant(value)
        for register, value in enumerate(code.registers.tolist())
        if register not in computed
    }
    for operation, to, left, right in code.instructions.tolist():
        nodes[to] = graph.rewritten(operation, nodes[left], nodes[right])
    results = [nodes[register] for register in code.results.tolist()]
    parts = [graph.rows([node]) for node in results] + [graph.rows(results)]
    return IntervalCode(
        np.array([row for part in parts for row in part], np.uint32).reshape(-1, 5),
        np.cumsum([0, *map(len, parts)]),
        np.array(graph.registers, float),
        np.array(results, np.uint32),
    )


@kernel
def constant_ranges(program: IntervalCode) -> Array:
    """Ranges by (register, side), with the constants in place. One that is not a number may be anything."""
    ranges = np.empty((len(program.registers), 2))
    for r in range(len(ranges)):
        value = program.registers[r]
        ranges[r, 0], ranges[r, 1] = (value, value) if value == value else (-np.inf, np.inf)
    return ranges


class _Graph:
    """Equal expressions share one node, so a repeated value is recognised by its number."""

    def __init__(self, arguments: int, states: int) -> None:
        self.registers = [0.0] * arguments
        self._operations: dict[Node, tuple[int, Node, Node]] = {}
        self._nodes: dict[object, Node] = {}
        self._varying, self._of_states = set(range(arguments)), set(range(states))
        self._sums: dict[Node, list[_Term]] = {}

    def constant(self, value: float) -> Node:
        if value not in self._nodes:
            self._nodes[value] = len(self.registers)
            self.registers.append(value)
        return self._nodes[value]

    def node(self, operation: int, a: Node, b: Node) -> Node:
        key = (operation, *(sorted((a, b)) if operation in (op.ADD, op.MUL) else (a, b)))
        if key not in self._nodes:
            self._nodes[key] = new = len(self.registers)
            self.registers.append(0.0)
            self._operations[new] = operation, a, b
            self._varying.add(new)
            self._of_states |= {new} if {a, b} & self._of_states else set()
        return self._nodes[key]

    def rewritten(self, operation: int, a: Node, b: Node) -> Node:
        if operation == op.INV:
            return self._inverse(a)
        if operation in (op.LT, op.LE, op.EQ) and {a, b} <= self._varying:  # two values may move far, and never meet
            return self.node(operation, self.node(op.SUB, a, b), self.constant(0.0))
        self._sum(plain := self.node(operation, a, b))  # now, so that a long equation needs no deep recursion
        if operation == op.FABS:
            return self.node(MEET, self.node(op.FMAX, a, self.node(op.NEG, a, a)), plain)
        if operation == op.SUB:
            return self._overflow(a, b) or self._factored(self._collected(plain), plain)
        if operation == op.ADD:
            return self._collected(plain)
        if operation in (op.MUL, op.DIV):
            return self._saturations(plain)
        return plain

    def rows(self, results: list[Node]) -> list[tuple[int, ...]]:
        everything, essential = self._needed(results, hints=True), self._needed(results, hints=False)
        return [(self._operations[n][0], n, *self._operations[n][1:], n not in essential) for n in sorted(everything)]

    def _needed(self, results: list[Node], *, hints: bool) -> set[Node]:
        found, pending = set(), list(results)
        while pending:
            if (node := pending.pop()) in self._operations and node not in found:
                found.add(node)
                operation, a, b = self._operations[node]
                pending += [a] if operation == MEET and not hints else [a, b]
        return found

    def _inverse(self, node: Node) -> Node:
        return self.node(op.DIV, self.constant(1.0), node)

    def _parts(self, node: Node) -> tuple[int, Node, Node]:
        return self._operations.get(node, (-1, node, node))

    def _overflow(self, a: Node, b: Node) -> Node | None:
        """a − b without the repeat, if one is a minimum or maximum of the other and something else."""
        operation, *operands = self._parts(b)
        if operation in (op.FMIN, op.FMAX) and a in operands:
            other = operands[operands[0] == a]
            return self.node(op.FMIN + op.FMAX - operation, self.node(op.SUB, a, other), self.constant(0.0))
        operation, *operands = self._parts(a)
        if operation in (op.FMIN, op.FMAX) and b in operands:
            return self.node(operation, self.node(op.SUB, operands[operands[0] == b], b), self.constant(0.0))
        return None

    def _factored(self, found: Node, difference: Node) -> Node:
        """What was `found` for it, with a hint if one side has all of the other's factors that depend on the states."""
        sides = [self._factors(side, hinted=True) for side in self._parts(difference)[1:]]
        above, below = (first & second for first, second in zip(*sides, strict=True))
        rests = [(top - above, bottom - below) for top, bottom in sides]
        divides = any(self._of_states.isdisjoint(top + bottom) for top, bottom in rests)
        if found != difference or not divides or self._of_states.isdisjoint(above):
            return found
        shared, a, b = (self._saturations(self._ratio(*part)) for part in [(above, below), *rests])
        return self.node(MEET, found, self.node(op.MUL, shared, self.node(op.SUB, a, b)))

    def _collected(self, whole: Node) -> Node:
        """The sum with each atom once, if one has both signs in it."""
        terms = self._sum(whole)
        signs = {(term.atom, term.sign) for term in terms}
        if not any(atom in self._of_states and (atom, -sign) in signs for atom, sign in signs):
            return whole
        weights: dict[Node, Node] = {}
        for sign, atom, above, below in terms:
            weight = self._ratio(Counter(above), Counter(below))
            weight = weight if sign > 0 else self.node(op.NEG, weight, weight)
            weights[atom] = self.node(op.ADD, weights[atom], weight) if atom in weights else weight
        products = (self.node(op.MUL, atom, weight) for atom, weight in weights.items())
        return self.node(MEET, reduce(partial(self.node, op.ADD), products), whole)

    def _sum(self, whole: Node) -> list[_Term]:
        """Its terms, multiplied out as far as the factors do not depend on the states."""
        if whole not in self._of_states:
            return [_Term(1, self.constant(1.0), (whole,))]
        if whole not in self._sums:
            (operation, a, b), terms = self._parts(whole), [_Term(1, whole)]
            a, b = (b, a) if operation == op.MUL and b in self._of_states else (a, b)
            if operation in (op.ADD, op.TWICE, op.SUB, op.NEG):
                sign = 1 if operation in (op.ADD, op.TWICE) else -1
                terms = self._sum(a) * (operation != op.NEG) + [t._replace(sign=sign * t.sign) for t in self._sum(b)]
            elif operation == op.MUL and b not in self._of_states:
                terms = [term._replace(above=(*term.above, b)) for term in self._sum(a)]
            elif operation == op.DIV and b not in self._of_states:
                terms = [term._replace(below=(*term.below, b)) for term in self._sum(a)]
            self._sums[whole] = terms if len(terms) <= _MOST_FACTORS else [_Term(1, whole)]
        return self._sums[whole]

    def _saturations(self, whole: Node) -> Node:
        """Pair each sum that divides with the factors above that it shares. Each pair keeps both its ways."""
        above, below = self._factors(whole)
        pairs = []
        for divisor in list(below.elements()):
            terms = [(sign, *self._factors(term)) for sign, term in self._terms(divisor)]
            commons = [Counter({n: c for n, c in (top & above).items() if n in self._varying}) for _, top, _ in terms]
            if len(terms) < 2 or not (shared := max(commons, key=Counter.total)):
                continue
            total = None
            for sign, top, bottom in terms:
                term = self._ratio(top - shared, bottom + (shared - top))
                signed = term if sign > 0 else self.node(op.NEG, term, term)
                total = signed if total is None else self.node(op.ADD, total, signed)
            assert total is not None
            pairs.append(self.node(MEET, self._ratio(shared, Counter([divisor])), self._inverse(total)))
            above, below = above - shared, below - Counter([divisor])
        return self._ratio(above + Counter(pairs), below) if pairs else whole

    def _factors(self, whole: Node, *, hinted: bool = False) -> tuple[Counter[Node], Counter[Node]]:
        """What multiplies and what divides. A divisor's own divisor is left inside it, since that may not be 0."""
        found: tuple[Counter[Node], Counter[Node]] = Counter(), Counter()
        pending = [(whole, 0)]
        for count in range(2 * _MOST_FACTORS):
            if not pending:
                break
            node, side = pending.pop()
            operation, a, b = self._parts(node) if count < _MOST_FACTORS else (-1, node, node)
            if operation in (op.MUL, op.SQ):
                pending += [(a, side), (b, side)]
            elif operation in (op.NEG, op.TWICE):
                pending += [(a, side), (self.constant(-1.0 if operation == op.NEG else 2.0), side)]
            elif operation == op.DIV and not side:
                pending += [(a, 0), (b, 1)]
            elif operation == MEET and hinted:
                pending.append((a, side))
            elif node != self.constant(1.0):
                found[side][node] += 1
        for node, side in pending:
            found[side][node] += 1
        return found

    def _terms(self, whole: Node) -> list[tuple[int, Node]]:
        """(sign, term)"""
        found: list[tuple[int, Node]] = []
        pending = [(1, whole)]
        while pending:
            sign, node = pending.pop()
            operation, a, b = self._parts(node)
            if operation in (op.ADD, op.SUB) and len(found) + len(pending) < _MOST_FACTORS:
                pending += [(sign, a), (sign if operation == op.ADD else -sign, b)]
            else:
                found.append((sign, node))
        return found

    def _ratio(self, above: Counter[Node], below: Counter[Node]) -> Node:
        top, bottom = self._product(above), self._product(below)
        return self.node(op.DIV, top, bottom) if below else top

    def _product(self, factors: Counter[Node]) -> Node:
        parts = []
        for node, count in sorted(factors.items()):
            parts += [self.node(op.SQ, node, node)] * (count // 2) + [node] * (count % 2) if count > 1 else [node]
        total = parts[0] if parts else self.constant(1.0)
        for part in parts[1:]:
            total = self.node(op.MUL, total, part)
        return total
