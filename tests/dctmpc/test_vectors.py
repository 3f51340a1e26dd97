import itertools

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dctmpc.jit.kernels import kernel
from dctmpc.jit.vectors import LANES, fused, solve_in_place

pytestmark = pytest.mark.slow

solve = kernel(solve_in_place.py_func)


def solved(square, right, spare=LANES):
    """The solutions, once it is clear that nothing past them was touched."""
    size, first = len(square), -(-len(square) // LANES) * LANES
    width = first + right.shape[1]
    matrix = np.full((size, -(-width // LANES) * LANES + spare), 7.0)
    matrix[:, :size], matrix[:, first:width] = square, right
    solve(matrix, width)
    assert (matrix[:, -spare:] == 7).all()
    return matrix[:, first:width]


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.integers(0, 2**31), st.integers(1, 13), st.integers(1, 9), st.sampled_from([0.1, 1, 1e3]))
def test_an_implicit_step_is_solved_in_any_units(seed, size, columns, stiffness):
    rng = np.random.default_rng(seed)
    slopes = stiffness * rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.6)
    square, truth, units = np.eye(size) - slopes, rng.normal(size=(size, columns)), 10 ** rng.uniform(-3, 3, (size, 1))
    found = solved(units * square / units.T, units * (square @ truth)) / units
    assert np.abs(square @ (found - truth)).max() < 1e-8 * max(stiffness, 1)


def test_a_zero_on_the_diagonal_is_swapped_away():
    square = np.roll(np.diag([1.0, 2, 4, 5, 8]), 2, axis=1)
    assert solved(square, np.eye(5)) == pytest.approx(np.linalg.inv(square))


def test_a_singular_matrix_gives_no_finite_answer():
    assert not np.isfinite(solved(np.ones((2, 2)), np.array([[1.0], [2.0]]))).any()


def test_a_fused_product_in_python_is_the_processor_s_to_the_last_bit():
    machine = numba.njit(lambda a, b, c: fused(a, b, c))  # noqa: PLW0108  (or it would compile the Python body)
    edges = [0.0, -0.0, 5e-324, -1e-200, 0.1, -0.3, 3.0, 1.5, 1.7e308, -1.7e308, np.inf, -np.inf, np.nan]
    for a, b, c in itertools.product(edges, repeat=3):
        for added in (c, -a * b):
            assert repr(fused(a, b, added)) == repr(machine(a, b, added))
