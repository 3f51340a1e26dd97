import math
import operator

import casadi as ca
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from dctmpc.process.equations import EquationError, parse_equation

VALUES = {"a": 1.5, "NO": 0.25, "μ_1": 2.0, "lambda": 3.0}
BINARY = {"+": (1, operator.add), "-": (1, operator.sub), "*": (2, operator.mul), "/": (2, operator.truediv)}


def value_of(text):
    return float(parse_equation(text).expression({name: ca.SX(value) for name, value in VALUES.items()}))


def wrapped(term, least):
    """A term is (text, precedence, value). It gets parentheses only where it needs them."""
    return term[0] if term[1] >= least else f"({term[0]})"


def combined(left, sign, right, space):
    level, function = BINARY[sign]
    assume(sign != "/" or abs(right[2]) > 1e-3)
    return f"{wrapped(left, level)}{space}{sign}{space}{wrapped(right, level + 1)}", level, function(left[2], right[2])


def extended(terms):
    return st.one_of(
        st.builds(combined, terms, st.sampled_from(list(BINARY)), terms, st.sampled_from(["", " ", "\n "])),
        terms.map(lambda t: (f"-{wrapped(t, 3)}", 3, -t[2])),
        terms.map(lambda t: (f"tanh({t[0]})", 5, math.tanh(t[2]))),
        st.builds(lambda t, sign: (f"{wrapped(t, 5)}{sign}2", 4, t[2] ** 2), terms, st.sampled_from(["**", "^"])),
        st.builds(lambda s, t: (f"max({s[0]}, {t[0]})", 5, max(s[2], t[2])), terms, terms),
    )


ATOMS = [*VALUES.items(), ("2", 2), ("1e-1", 0.1), (".5", 0.5), ("3.", 3), ("1.5E+0", 1.5)]
TERMS = st.recursive(st.sampled_from([(text, 5, value) for text, value in ATOMS]), extended, max_leaves=10)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(TERMS)
def test_an_equation_has_the_value_of_the_tree_it_was_printed_from(term):
    assert value_of(term[0]) == pytest.approx(term[2], rel=1e-9, abs=1e-9)


@settings(derandomize=True, deadline=None, max_examples=500)
@given(st.one_of(st.text(max_size=12), st.text("a1.e+-*/^(), ", max_size=12)))
def test_any_text_is_either_an_expression_or_an_equation_error(text):
    try:
        equation = parse_equation(text)
    except EquationError:
        return
    assert equation.expression({name: ca.SX.sym("v") for name in equation.names}).shape == (1, 1)


@pytest.mark.parametrize(
    ("text", "value"),
    [("-2^2", -4), ("2^3^2", 512), ("2**-1", 0.5), ("2*a^2", 4.5), ("8/4/2", 1), ("2 × a − 1", 2), ("a²", 2.25)],
)
def test_precedence(text, value):
    assert value_of(text) == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').system('true')", "not a function"),
        ("a.real", "Use only"),
        ("2 a", "multiplication"),
        ("a (1 + a)", "To multiply"),
        ("0,5 * a", "decimals"),
        ("ln(a)", "natural logarithm"),
        ("(a + 1", "parentheses"),
        ("min(a)", "expected `,`"),
        ("a +", "the end"),
        ("1e999", "too large"),
        ("(" * 500 + "a" + ")" * 500, "nested"),
        ("-" * 5000 + "a", "nested"),
        ("a+" * 6000 + "a", "longer"),
    ],
    ids=lambda text: text[:20],
)
def test_errors_say_what_to_do(text, message):
    with pytest.raises(EquationError, match=message):
        parse_equation(text, VALUES.__contains__)
