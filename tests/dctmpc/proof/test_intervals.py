"""Each range, affine form and band holds the values of its function, as NumPy or CasADi gives them."""

import itertools
import operator
from fractions import Fraction

import casadi as ca
import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebvander

from dctmpc.jit.kernels import kernel
from dctmpc.process import machine as op
from dctmpc.proof import bands, intervals
from dctmpc.proof import forms as affine
from dctmpc.proof.forms import SIZES, SLOPES, constant_forms
from dctmpc.proof.intervals import MEET
from dctmpc.proof.rewriting import constant_ranges, interval_code

# Only kernels can call these as they are.
bound, defined, run_intervals, run_forms = (
    kernel(f.py_func) for f in (intervals.bound, intervals.defined, intervals.run_intervals, affine.run_forms)
)
constant_bands, run_bands = kernel(bands.constant_bands.py_func), kernel(bands.run_bands.py_func)


def power(a, b):
    return np.where((a < 0) & (b > 0) & (b != np.floor(b)), 0, np.power(a, b))


UNARY = {
    "NEG": np.negative,
    "SQ": np.square,
    "TWICE": lambda a: 2 * a,
    "INV": np.reciprocal,
    "ASSIGN": np.positive,
    "EXP": np.exp,
    "LOG": np.log,
    "SQRT": lambda a: np.sqrt(np.maximum(a, 0)),
    "TANH": np.tanh,
    "SIN": np.sin,
    "COS": np.cos,
    "TAN": np.tan,
    "ATAN": np.arctan,
    "FABS": np.abs,
    "SIGN": np.sign,
    "NOT": np.logical_not,
}
BINARY = {
    "ADD": np.add,
    "SUB": np.subtract,
    "MUL": np.multiply,
    "DIV": np.divide,
    "POW": power,
    "CONSTPOW": power,
    "FMIN": np.minimum,
    "FMAX": np.maximum,
    "LT": np.less,
    "LE": np.less_equal,
    "EQ": np.equal,
    "IF_ELSE_ZERO": lambda a, b: np.where(a != 0, b, 0),
}
ENDS = (-np.inf, -7.0, -3.0, -2.0, -0.5, -1e-9, 0.0, 1e-9, 0.5, 1.0, 1.5, 2.0, 3.0, 7.0, np.inf)
RANGES = [pair for pair in itertools.combinations_with_replacement(ENDS, 2) if pair[0] < np.inf and pair[1] > -np.inf]
POINTS = np.unique([*ENDS[1:-1], *np.linspace(-8, 8, 33), *(np.pi / 2 * np.arange(-4, 5)), -1e6, -40, 40, 1e6])


def within(values, low, high, slack=1e-12):
    room = slack * (1 + np.abs(values))
    return bool(((low - room <= values) & (values <= high + room)).all())


def test_every_operation_of_the_machine_is_listed():
    assert sorted(getattr(op, name) for name in UNARY | BINARY) == list(range(MEET))


@pytest.mark.parametrize("name", UNARY | BINARY)
def test_a_range_holds_every_value(name):
    code, inside = getattr(op, name), {a: (a[0] <= POINTS) & (a[1] >= POINTS) for a in RANGES}
    with np.errstate(all="ignore"):
        table = BINARY[name](POINTS[:, None], POINTS) if name in BINARY else np.diag(UNARY[name](POINTS))
    for a, b in itertools.product(RANGES, RANGES) if name in BINARY else zip(RANGES, RANGES, strict=True):
        values = 1.0 * (table[inside[a]][:, inside[b]] if name in BINARY else table.diagonal()[inside[a]])
        assert within(values[np.isfinite(values)], *bound(code, a, b)), (a, b)
        assert not (np.isnan(values).any() and defined(code, a, b)), (a, b)


@pytest.mark.parametrize(
    ("name", "a", "b"),
    [
        ("DIV", (1.0, 2.0), (0.0, 1.0)),
        ("INV", (-1.0, 0.0), (-1.0, 0.0)),
        ("LOG", (0.0, 1.0), (0.0, 1.0)),
        ("TAN", (1.5, 1.6), (1.5, 1.6)),
        ("POW", (0.0, 1.0), (-0.5, -0.5)),
        ("POW", (-1.0, 1.0), (-2.0, -2.0)),
    ],
)
def test_a_pole_counts_as_undefined(name, a, b):
    assert not defined(getattr(op, name), a, b)


FORMULAS = [
    *("x * y", "x**2 - y**3", "x / y", "1 / x", "x**-2", "exp(x * y)", "log(x)", "tanh(3 * x)", "atan(3 * x)"),
    *("sin(2 * x)", "cos(2 * x)", "tan(x)", "fabs(x - y)", "fmin(x, y)", "fmax(x, y * z)", "sign(x) * y"),
    *(
        "sqrt(x)",
        "root(x, 0.3)",
        "root(x, 1.7)",
        "x**-0.5",
        "fabs(x)**y",
        "2**x",
        "fabs(x)**fabs(x)",
        "x**101",
        "x**102",
    ),
    *("if_else(x < y, x * z, y)", "(x <= y) + (x == z)", "fmin(x, x + 0 * y) - fmax(y, -y)"),
    # Each of these is rewritten.
    *("x - fmin(x, y)", "x - fmax(y, x)", "fmin(x, y) - x", "fmax(x, y) - y", "x / (y + x)", "x / (y - x)"),
    *("-2 * x * z / (0.1 + x + x**2 / y)", "x**2 / (y**2 + x**2)", "x * y / ((1 + x) * (z + y))", "x / (y * z + x)"),
    *(
        "x * y / (x * z + y - x * y)",
        "x / (1 + x) * x / (2 + x)",
        "x / (y / (1 + x) + x) / -z",
        "x * (1 / (x + x * y))",
    ),
]


def compiled(text):
    """The program, and the same formula as CasADi evaluates it."""
    z = ca.SX.sym("z", 3)
    names = vars(ca) | dict(zip("xyz", ca.vertsplit(z), strict=True))
    plain = eval(text, names | {"root": lambda a, b: a**b})
    guarded = eval(text, names | {"root": lambda a, b: ca.fmax(a, 0) ** b, "sqrt": lambda a: ca.sqrt(ca.fmax(a, 0))})
    return interval_code(z, plain), lambda points: ca.Function("f", [z], [guarded])(points.T).full()[0]


def range_of(program, box):
    ranges = constant_ranges(program)
    ranges[:3] = np.transpose(box)
    everywhere = run_intervals(program.instructions, program.starts[0], program.starts[1], ranges)
    return ranges[program.results[0]], everywhere


@pytest.mark.parametrize("text", FORMULAS)
def test_rewriting_keeps_the_value(text):
    (program, function), rng = compiled(text), np.random.default_rng(0)
    points = rng.uniform(-2, 2, (100, 3))
    for point, value in zip(points, function(points), strict=True):
        if np.isfinite(value):
            assert range_of(program, [point, point])[0] == pytest.approx([value, value], rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("text", FORMULAS)
def test_a_rewritten_range_holds_every_value(text):
    (program, function), rng = compiled(text), np.random.default_rng(1)
    for _ in range(60):
        box = np.sort(rng.uniform(-1, 2, (2, 3)) * (rng.random((2, 3)) < 0.7), axis=0)  # many ends are exactly 0
        values = function(np.clip(box[0] + np.ptp(box, axis=0) * rng.uniform(-0.5, 1.5, (60, 3)), *box))
        ends, everywhere = range_of(program, box)
        assert within(values[np.isfinite(values)], *ends), box
        assert np.isfinite(values).all() or not everywhere, box


@pytest.mark.parametrize(
    ("text", "expected"),
    [("x / (0.1 + x)", (0, 10 / 10.1)), ("x**2 / (4 + x**2)", (0, 100 / 104)), ("x - fmin(x, 3)", (0, 7))],
)
def test_saturations_have_exact_ranges(text, expected):
    assert range_of(compiled(text)[0], [[0, 0, 0], [10, 0, 0]])[0] == pytest.approx(expected)


def at_times(cubics, times):
    """The last axis of `cubics` holds Chebyshev coefficients, and becomes the times."""
    return cubics @ chebvander(times, 3).T


def moving_forms(program, rng, size, speed):
    """With two unknowns. Also the terms, by (register, centre or sizes or slope, coefficient)."""
    forms = constant_forms(program, 2)
    terms = forms.terms.reshape(-1, 4, 4)
    terms[:3] = rng.normal(size=(3, 4, 4)) * speed ** np.arange(4) * [[1], [0], [size], [size]]
    terms[:3, 0, 0] = rng.uniform(-1, 2, 3) * (rng.random(3) < 0.85)
    terms[:3, 1] = np.abs(terms[:3, 2:]).sum(axis=1)
    return forms, terms


@pytest.mark.parametrize("text", FORMULAS)
def test_an_affine_form_holds_every_value_at_every_time(text):
    """The operands are correlated, and their ranges are cut, so that the centre often lies outside them."""
    (program, function), rng, checked = compiled(text), np.random.default_rng(2), 0
    for _ in range(200):
        size = 10 ** rng.uniform(-3, 0)
        forms, terms = moving_forms(program, rng, size, rng.choice([0, 0.01, 0.1, 0.4]))
        forms.rest[:3] = size * rng.choice([0, 0.2], 3)
        d, e, times = (np.clip(rng.uniform(-2, 2, shape), -1, 1) for shape in ((2, 200), (3, 200), 200))

        def affine(rows, d=d, terms=terms, times=times):
            values = at_times(terms[rows], times)
            return values[..., 0, :] + (values[..., 2:, :] * d).sum(axis=-2)

        points = (affine(slice(3)) + e * forms.rest[:3, None]).T
        kept = points[:, 0] >= np.quantile(points[:, 0], rng.choice([0, 0.7]))
        forms.ranges[:3] = np.transpose([points[kept].min(axis=0), points[kept].max(axis=0)])
        if run_forms(program, forms):
            values, result, checked = function(points[kept]), program.results[0], checked + 1
            rest = forms.rest[result] + 1e-12 * np.abs(terms[result]).sum()
            assert within(values, affine(result)[kept] - rest, affine(result)[kept] + rest)
            assert within(values, forms.ranges[result, 0] - 1e-12 * rest, forms.ranges[result, 1] + 1e-12 * rest, 1e-9)
    assert checked >= 30


@pytest.mark.parametrize("text", FORMULAS)
def test_a_band_holds_every_value_at_every_time(text):
    (program, function), rng, moving = compiled(text), np.random.default_rng(3), 0
    for _ in range(150):
        lower = rng.normal(size=(3, 4)) * rng.choice([0.01, 0.1, 0.4]) ** np.arange(4) + [0.5, 0, 0, 0]
        gaps = rng.choice([0, 0.01, 1], (3, 1)) * (
            np.array([1, 0, 0, 0]) + rng.uniform(-0.3, 0.3, (3, 4)) * [0, 1, 1, 1]
        )
        times, shares = np.clip(rng.uniform(-1.2, 1.2, 100), -1, 1), np.clip(rng.uniform(-1, 2, (3, 100)), 0, 1)
        points = at_times(lower, times) + shares * at_times(gaps, times)
        bands = constant_bands(program, np.array([points.min(axis=1), points.max(axis=1)]))
        bands.ends[:3] = np.hstack([lower, lower + gaps])
        everywhere, result = run_bands(program.instructions, *program.starts[:2], bands), program.results[0]
        values = function(points.T)
        with np.errstate(invalid="ignore"):
            (low, high), known = at_times(bands.ends[result].reshape(2, 4), times), np.isfinite(values)
        assert known.all() or not everywhere
        assert within(values[known], low[known], high[known], 1e-9)
        assert within(values[known], *bands.ranges[result], 1e-9)
        moving += bool(bands.ends[result, 1])
    assert moving > 10 or any(name in text for name in ("tan(", "**y", "**fabs", "2**", "<=", "sign"))


@pytest.mark.parametrize("text", ["x * y", "x / (y + x)", "exp(x) * sqrt(y)", "x**y", "tan(x) - log(z)"])
@pytest.mark.parametrize(("column", "order"), [(SLOPES, 2), (1, 4)])
def test_the_rest_of_a_smooth_form_is_of_second_order_in_width_and_fourth_in_time(text, column, order):
    program, rests = compiled(text + " + x**2 * y**2 * z")[0], []
    for size in (3e-2, 3e-3):
        forms = constant_forms(program, 1)
        forms.terms[:3, 0], forms.terms[:3, column] = [0.7, 1.2, 0.4], size * np.array([1, -1, 0.5])
        forms.terms[:3, SIZES] = np.abs(forms.terms[:3, SLOPES])
        forms.ranges[:3] = forms.terms[:3, :1] + [-size, size]
        assert run_forms(program, forms)
        rests.append(forms.rest[program.results[0]])
    assert np.log10(rests[0] / rests[1]) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("name", ["ADD", "SUB", "MUL", "DIV"])
def test_an_interval_is_rounded_outwards_and_only_if_it_must_be(name):
    rng, exact = np.random.default_rng(4), getattr(operator, {"DIV": "truediv"}.get(name, name.lower()))
    numbers = [*rng.normal(size=25) * 10.0 ** rng.integers(-20, 20, 25), 1.0, -0.5, 3.0, 0.1, 1e-200, -1e-310, 1e100]
    for a, b in itertools.product(numbers, numbers):
        (low, high), true = bound(getattr(op, name), (a, a), (b, b)), exact(Fraction(a), Fraction(b))
        assert low <= true <= high, (a, b)
        if 1e-250 < abs(true) < 1e300 and abs(a) > 1e-250:
            assert high - low <= (0 if float(true) == true else 1e-15 * abs(true)), (a, b)
