"""The small linear programs, against SciPy's."""

import numpy as np
import pytest
from scipy.optimize import linprog

from dctmpc.proof.programs import Cuts, furthest


@pytest.mark.parametrize("seed", range(40))
def test_a_bound_is_never_below_the_maximum_even_among_nearly_parallel_cuts(seed):
    rng, size, parallel = np.random.default_rng(seed), 2 + seed % 7, seed % 2
    rows = rng.normal(size=(3 * size, size))
    if parallel:
        rows[size:] = np.vstack([rows[:size], -rows[:size]]) + 10 ** rng.uniform(-12, -4) * rows[size:]
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    limits = rows @ rng.uniform(-1, 1, size) + 10 ** rng.uniform(-5, 0, len(rows))
    objectives = rng.normal(size=(4, size))
    exact = np.array([-linprog(-row, rows, limits, bounds=(-1, 1)).fun for row in objectives])
    found = furthest(objectives, Cuts(rows, limits))
    assert (found >= exact - 1e-7).all()
    assert parallel or found == pytest.approx(exact, abs=1e-6)


def test_cuts_that_leave_nothing_are_noticed():
    assert np.isnan(furthest(np.ones((1, 2)), Cuts(np.array([[1.0, 0], [-1, 0]]), np.array([0.2, -0.3])))).all()
