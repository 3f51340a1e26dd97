"""The language of equations: numbers, names, + − * / ** ^, parentheses and a few functions. Nothing is executed."""

import math
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca

MAX_LENGTH, MAX_NESTING = 10_000, 50

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(ca, name) for name in ("exp", "log", "log10", "sqrt", "tanh", "sin", "cos", "tan", "atan")},
    "abs": ca.fabs,
    "min": ca.fmin,
    "max": ca.fmax,
}
_OF_SEVERAL = ("min", "max")
_SUMS, _PRODUCTS = {"+": operator.add, "-": operator.sub}, {"*": operator.mul, "/": operator.truediv}
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|\S))"
)
_DECIMAL_COMMA = re.compile(r"(?<![\w.])([0-9]+),(?=([0-9]+)(?![0-9.]))")
_AS_TYPESET = str.maketrans(dict(zip("−–×·⋅÷²³", [*"--***/", "^2", "^3"], strict=True)))
NO_CONDITIONS = (
    "There are no conditions. Use min, max, `schedules`, or a switch such as (1 + tanh((t - 10) / 0.1)) / 2."
)
_OTHER_NAMES = {"ln": "The natural logarithm is `log`.", "pow": "Write a power as a^b."}
_OTHER_NAMES |= dict.fromkeys(("if", "if_else", "ifelse", "where", "piecewise", "heaviside", "step"), NO_CONDITIONS)
_OTHER_NAMES |= {"sign": NO_CONDITIONS, "power": _OTHER_NAMES["pow"], "log2": "Write log(a) / log(2)."}
_OTHER_NAMES |= dict.fromkeys(("clip", "clamp", "sat"), "Write min(max(a, low), high).")
_OTHER_NAMES |= dict.fromkeys(
    ("floor", "ceil", "round", "int", "mod"), "For a value that jumps in time, use `schedules`."
)
# Notations from elsewhere. They explain a failure better than the first token that does not fit.
_FOREIGN = {
    r"(?i)\b(if|then|else)\b|[?<>≤≥]|[=!]=": NO_CONDITIONS,
    r"=": "Write only what stands to the right of `=`.",
    r"\b(np|numpy|math|ca|casadi)\.\w": "Write a function without its module, as in exp(a).",
    r"[0-9] ?%": "Write a percentage as a fraction, such as 0.05.",
    r"[][{}]": "Use only round parentheses, and plain names.",
}


class EquationError(ValueError):
    """The message gives the place within the equation, and the remedy."""


class _Token(NamedTuple):
    kind: str
    text: str
    column: int


@dataclass(frozen=True)
class Equation:
    """In postfix order: each item is a number, a name, or (operand count, function)."""

    items: tuple[float | str | tuple[int, Callable[..., Any]], ...]

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(item for item in self.items if isinstance(item, str)))

    def expression(self, values: Mapping[str, ca.SX]) -> ca.SX:
        stack: list[ca.SX] = []
        for item in self.items:
            if isinstance(item, tuple):
                stack[-item[0] :] = [item[1](*stack[-item[0] :])]
            else:
                stack.append(values[item] if isinstance(item, str) else ca.SX(item))
        return stack[0]


def is_name(text: str) -> bool:
    return text.isidentifier() and re.fullmatch(r"\w+", text) is not None


def parse_equation(text: str, declared: Callable[[str], bool] = lambda _: False) -> Equation:
    """Precedence is Python's: a power binds tighter than a sign on its left, and groups to the right.

    Whether a name is `declared` only decides the remedy, if it is called like a function.
    """
    if len(text) > MAX_LENGTH:
        raise EquationError(f"is longer than {MAX_LENGTH:,} characters. Split it into `definitions`.")
    return _Parser(text.translate(_AS_TYPESET).rstrip(), declared).parse()


class _Parser:
    def __init__(self, text: str, declared: Callable[[str], bool]) -> None:
        self._text, self._declared = text, declared
        found = [(str(match.lastgroup), match) for match in _TOKEN.finditer(text)]
        self._tokens = [_Token("end", "", len(text) + 1)]  # the next one is last
        self._tokens += [_Token(kind, match[kind], match.start(kind) + 1) for kind, match in reversed(found)]
        self._items: list[Any] = []

    def parse(self) -> Equation:
        self._sum(0)
        self._expect("")
        return Equation(tuple(self._items))

    def _sum(self, depth: int) -> None:
        self._product(depth)
        while self._tokens[-1].text in _SUMS:
            function = _SUMS[self._tokens.pop().text]
            self._product(depth)
            self._items.append((2, function))

    def _product(self, depth: int) -> None:
        self._factor(depth)
        while self._tokens[-1].text in _PRODUCTS:
            function = _PRODUCTS[self._tokens.pop().text]
            self._factor(depth)
            self._items.append((2, function))

    def _factor(self, depth: int) -> None:
        if depth > MAX_NESTING:
            raise EquationError(f"is nested more than {MAX_NESTING} deep. Split it into `definitions`.")
        if self._tokens[-1].text in _SUMS:
            negative = self._tokens.pop().text == "-"
            self._factor(depth + 1)
            self._items += [(1, operator.neg)] * negative
            return
        self._atom(depth)
        if self._tokens[-1].text in ("**", "^"):
            self._tokens.pop()
            self._factor(depth + 1)
            self._items.append((2, operator.pow))

    def _atom(self, depth: int) -> None:
        token = self._tokens.pop()
        if token.kind == "number":
            if not math.isfinite(float(token.text)):
                raise EquationError(f"the number at character {token.column} is too large. Check its exponent.")
            self._items.append(float(token.text))
        elif token.text == "(":
            self._sum(depth + 1)
            self._expect(")")
        elif token.kind != "name":
            raise self._unexpected(token, "a number, a name or `(`", "Check the operators around it.")
        elif self._tokens[-1].text == "(":
            self._call(token.text, depth)
        else:
            self._items.append(token.text)

    def _call(self, name: str, depth: int) -> None:
        if name not in FUNCTIONS:
            if not self._declared(name):
                remedy = _OTHER_NAMES.get(name.lower(), f"The functions are {', '.join(FUNCTIONS)}.")
            elif [token.text for token in self._tokens[-3:]] != [")", "t", "("]:
                remedy = f"To multiply, write `{name} * (`."
            else:
                remedy = f"Write `{name}` without `(t)`."
            raise EquationError(f"`{name}` is not a function. {remedy}")
        self._expect("(")
        start = self._tokens[-1].column
        self._sum(depth + 1)
        if name not in _OF_SEVERAL:
            if self._tokens[-1].text == ",":
                other = " For another base, write log(a) / log(base)." * (name == "log")
                raise EquationError(f"`{name}` takes one value. Write decimals with a point.{other}")
            self._items.append((1, FUNCTIONS[name]))
        commas: list[int] = []
        while name in _OF_SEVERAL and (not commas or self._tokens[-1].text == ","):
            commas.append(self._tokens[-1].column - 1)
            self._expect(",")
            self._sum(depth + 1)
            self._items.append((2, FUNCTIONS[name]))
        self._expect(")")
        for match in _DECIMAL_COMMA.finditer(self._text, start - 1, commas[-1] + 50) if len(commas) > 1 else ():
            if match.end(1) in commas:
                remedy = f"Write decimals with a point: {match[1]}.{match[2]}. For two, put a space after the comma."
                raise EquationError(f"{match[1]},{match[2]} may be one value of `{name}` or two. {remedy}")

    def _expect(self, text: str) -> None:
        token = self._tokens.pop()
        if token.text == text:
            return
        remedy = "Check the parentheses."
        if token.kind in ("name", "number") or token.text == "(":
            remedy = "Write each multiplication with `*`, and leave units out."
        elif token.text == ",":
            remedy = "Write decimals with a point."
        elif (text, token.text) == (",", ")"):
            remedy = "Give min and max two values or more."
        elif token.text not in ("", ")"):
            remedy = "Use only + - * / ** ^, parentheses and functions."
        raise self._unexpected(token, f"`{text}`" if text else "an operator", remedy)

    def _unexpected(self, token: _Token, wanted: str, remedy: str) -> EquationError:
        found = f"{token.text[:40]!r} at character {token.column}" if token.text else "the end"
        remedy = next((better for pattern, better in _FOREIGN.items() if re.search(pattern, self._text)), remedy)
        return EquationError(f"expected {wanted}, but found {found}. {remedy}")
