"""The bounds on ρ′ = M·ρ + b hold, and are close."""

import numpy as np
import pytest
from scipy.linalg import expm

from dctmpc.jit.kernels import kernel
from dctmpc.proof import growth

pytestmark = pytest.mark.slow

new_growth, grow = kernel(growth.new_growth.py_func), kernel(growth.grow.py_func)


@pytest.mark.parametrize("stiffness", [1e-3, 1, 30, 1e6])
@pytest.mark.parametrize("size", [1, 3, 4, 9])
def test_the_end_and_the_most_hold_in_any_units(size, stiffness):
    rng = np.random.default_rng(size)
    for _ in range(20):
        M = rng.random((size, size)) * (rng.random((size, size)) < 0.5) * min(stiffness, 1)
        np.fill_diagonal(M, rng.uniform(-1, 0.5, size) * min(stiffness, 1) - stiffness * (rng.random(size) < 0.5))
        b, rho, units = *(rng.random((2, size)) * (rng.random((2, size)) < 0.7)), 10 ** rng.uniform(-9, 9, size)
        whole = np.vstack([np.column_stack([M, b]), np.zeros(size + 1)])
        path = np.array([(expm(whole * t) @ [*rho, 1])[:size] for t in [0, *np.geomspace(1e-8, 1, 30)]])
        room, weights = new_growth(size), path.max(axis=0) + 1e-3
        room.M[:], room.b[:] = units[:, None] * M / units, units * b
        assert grow(room, units * rho, 1.0, units * weights)
        end, most = room.found[:2, :size] / units
        assert (end >= path[-1] * (1 - 1e-9) - 1e-15).all()
        assert (end <= path[-1] + 1e-3 * weights).all()
        assert (most >= path.max(axis=0) * (1 - 1e-9)).all()


@pytest.mark.parametrize("rate", [1e3, -1e15, np.nan, np.inf])
def test_what_has_no_bound_says_so(rate):
    room = new_growth(1)
    room.M[:], room.b[:] = rate, 1
    assert not grow(room, np.ones(1), 1.0, np.ones(1))
