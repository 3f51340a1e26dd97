"""The joint set's geometry, against clouds of points that are moved and cut one by one."""

import numpy as np
import pytest
from scipy.optimize import linprog

from dctmpc.estimation.joint import Image, Joint, Patch, meeting, moved, settled
from dctmpc.estimation.patches import Mapping, covering


def coordinates(joint, points):
    return np.linalg.solve(joint.axes, (points - joint.centre).T).T


def excess(joint, points):
    """How far the worst point is outside, in the set's own coordinates."""
    e = coordinates(joint, points)
    outside_box = np.maximum(joint.box[0] - points, points - joint.box[1]) / np.ptp(joint.box, axis=0)
    return max(np.abs(e).max() - 1, (e @ joint.rows.T - joint.limits).max(initial=-1), outside_box.max())


def linear(joint, matrix, offset, rest):
    """The image under w → matrix · w + offset ± rest."""
    ends = np.outer([-np.inf, np.inf], np.ones(len(matrix)))
    return Image(matrix @ joint.centre + offset, matrix @ joint.axes, np.diag(rest), ends)


@pytest.mark.parametrize(("parameters", "states"), [(0, 1), (0, 3), (1, 1), (2, 4), (5, 6)])
@pytest.mark.parametrize("seed", range(4))
def test_no_point_is_lost_however_it_is_moved_and_cut(parameters, states, seed):
    rng, size = np.random.default_rng(seed), parameters + states
    scale = 10 ** rng.uniform(-3, 3, states)
    units = np.concatenate([np.ones(parameters), scale])
    joint = Joint.of_box(np.array([-units, units]))
    points = units * np.clip(rng.uniform(-2, 2, (400, size)), -1, 1)
    pace = rng.choice([0, 1e-6, 0.02, 0.5, 2], parameters) * (seed % 2)
    for _ in range(15):
        # Some states forget where they were, as stiff ones do, and some have next to no remainder.
        matrix = np.eye(size)[parameters:] * rng.choice([0, 1, 1], (states, 1)) + rng.normal(0, 0.2, (states, size))
        matrix, rest = scale[:, None] * matrix / units, scale * 10 ** rng.uniform(-8, -1, states)
        offset = scale * rng.normal(size=states)
        joint = moved(joint, [Patch(joint, linear(joint, matrix, offset, rest))], scale, pace)
        points[:, parameters:] = points @ matrix.T + offset + rest * rng.choice([-1, 1], (len(points), states))
        drifted = points[:, :parameters] + pace * rng.choice([-1, 1], (len(points), parameters))
        points[:, :parameters] = np.clip(drifted, -1, 1)

        sensor = rng.normal(size=(1, size)) / units
        values = points @ sensor[0]
        allowed = np.quantile(values, [0.04, 0.96], method="nearest")[:, None]
        joint = settled(meeting(joint, linear(joint, sensor, 0, [1e-12]), allowed), scale)
        points = points[(values >= allowed[0]) & (values <= allowed[1])]

        assert excess(joint, points) < 1e-5
        assert not joint.axes[:parameters, parameters:].any()
        assert len(joint.rows) <= (4 + 2) * size  # the deepest faces, and the box's


@pytest.mark.parametrize("seed", range(6))
def test_patches_lose_no_point_of_a_curved_map_and_enclose_it_more_tightly(seed):
    """(x, y) → (x + θ, y + x²), on a set that a sample has cut."""
    rng, scale = np.random.default_rng(seed), np.ones(2)
    joint, sensor = Joint.of_box(np.array([[-1, 0, -0.01], [1, 2, 0.01]])), rng.normal(size=(1, 3))
    points = joint.centre + np.clip(rng.uniform(-1.5, 1.5, (4000, 3)), -1, 1) @ joint.axes
    allowed = np.quantile(values := points @ sensor[0], [0.2, 0.8])[:, None]
    joint = settled(meeting(joint, linear(joint, sensor, 0, [0]), allowed), scale)
    theta, x, y = points[(values >= allowed[0]) & (values <= allowed[1])].T

    def image(cell):
        middle, rest = cell.box[:, 1].mean(), np.ptp(cell.box[:, 1]) ** 2 / 8
        return linear(cell, np.array([[1, 1, 0], [0, 2 * middle, 1]]), [0, rest - middle**2], [0, rest])

    def after(share):
        loose = Mapping(image, lambda patches: np.array([p.image.rest.max() * share for p in patches]), lambda *_: 1)
        return moved(joint, covering(joint, loose), scale, np.zeros(1))

    for found in (whole := after(0), patched := after(1e4)):
        assert excess(found, np.column_stack([theta, x + theta, y + x**2])) < 1e-6
    assert patched.box[0, 2] == pytest.approx((y + x**2).min(), abs=0.03)
    assert np.ptp(patched.box[:, 2]) < np.ptp(whole.box[:, 2])


def test_two_signals_of_one_state_pin_down_the_parameter_that_neither_measures():
    """x⁺ = x + θ. A box would forget that x and θ go together, and learn nothing from a late sample."""
    joint, scale, step = Joint.of_box(np.array([[-1, -1e-3], [1, 1e-3]])), np.ones(1), np.array([[1.0, 1]])
    for _ in range(50):
        joint = settled(moved(joint, [Patch(joint, linear(joint, step, 0, [1e-9]))], scale, np.zeros(1)), scale)
    joint = settled(meeting(joint, linear(joint, np.array([[0.0, 1]]), 0, [0]), np.array([[14.0], [16]])), scale)
    assert joint.box[:, 0] == pytest.approx([0.28, 0.32], abs=1e-3)


@pytest.mark.parametrize("seed", range(10))
def test_the_box_is_that_of_a_linear_program_and_an_empty_set_is_noticed(seed):
    rng = np.random.default_rng(seed)
    joint, rows = Joint.of_box(np.outer([-1.0, 1], np.ones(4))), rng.normal(size=(5, 4))
    allowed = rng.normal(0, 0.8, 5) + np.array([[-0.6], [0.6]])
    problem = {"A_ub": np.vstack([rows, -rows]), "b_ub": np.concatenate([allowed[1], -allowed[0]]), "bounds": (-1, 1)}
    found = meeting(joint, linear(joint, rows, 0, np.zeros(5)), allowed)
    found = found and settled(found, np.ones(2))
    if not linprog(np.zeros(4), **problem).success:
        assert found is None
        return
    exact = [[sign * linprog(sign * axis, **problem).fun for axis in np.eye(4)] for sign in (1, -1)]
    assert found.box == pytest.approx(np.array(exact), abs=1e-7)
