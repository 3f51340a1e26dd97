import numpy as np
import pytest
from scipy.integrate import solve_ivp

from dctmpc import builtin_process
from workers.simulated import SimulatedPlant
from workers.spec import ReactorSettings

PROCESS = builtin_process("penicillin")
FEED = np.array([0.02])
BOUND = {"X": 1e-3, "S": 2e-3}


def plant(seed=0, **settings):
    return SimulatedPlant(PROCESS, ReactorSettings(**settings), seed)


def noise(plant, steps=60):
    """The disturbances and the measurement errors."""
    pairs = [(plant.measure(step), plant.apply(step, FEED)) for step in range(steps)]
    return np.array([a.disturbance for _, a in pairs]), np.array([r.measurement - r.state for r, _ in pairs])


def test_a_step_is_the_equations_at_the_true_parameters_plus_the_disturbance():
    simulated = plant(plant={"parameters": {"Y_xs": 0.35}}, disturbance={"bound": BOUND})
    disturbance = simulated.apply(0, FEED).disturbance

    def rates(_, x):
        return np.array(PROCESS.rates(x, FEED, [0.35, 195])).ravel()

    expected = solve_ivp(rates, (0, 1), PROCESS.initial_state, rtol=1e-11, atol=1e-13).y[:, -1]
    assert disturbance[:2].all()
    np.testing.assert_allclose(simulated.measure(1).state, expected + disturbance, atol=1e-9)


@pytest.mark.parametrize("kind", ["uniform", "extreme", "none"])
def test_each_kind_of_noise_fills_its_bound(kind):
    settings = {"bound": BOUND, "kind": kind}
    disturbances, errors = noise(plant(disturbance=settings, measurement=settings))
    for drawn in (disturbances, errors):
        shares = drawn[:, :2] / [1e-3, 2e-3]
        assert not drawn[:, 2:].any()
        if kind == "none":
            assert not shares.any()
            continue
        assert np.abs(shares).max() <= 1 + 1e-9
        assert (shares.min(axis=0) < -0.8).all()
        assert (shares.max(axis=0) > 0.8).all()
        assert np.allclose(np.abs(shares), 1) == (kind == "extreme")
    assert np.allclose(disturbances, errors) == (kind == "none")


def test_disturbances_depend_on_the_seed_and_not_on_the_measurement_noise():
    first, _ = noise(plant(1, disturbance={"bound": BOUND}), 5)
    again, _ = noise(plant(1, disturbance={"bound": BOUND}, measurement={"bound": BOUND}), 5)
    other, _ = noise(plant(2, disturbance={"bound": BOUND}), 5)
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


def test_the_actuator_saturates():
    assert plant().apply(0, np.array([5.0])).input == [0.2]


def gaps(simulated, steps=4000):
    return np.isnan([simulated.measure(step).measurement for step in range(steps)])


def test_drops_are_seeded_spare_step_0_and_leave_the_noise_alone():
    lossy = {"drop": 0.3, "bound": BOUND}
    missing = gaps(plant(1, measurement=lossy))
    np.testing.assert_allclose(missing.mean(axis=0), 0.3, atol=0.03)
    assert np.array_equal(missing, gaps(plant(1, measurement=lossy)))
    assert not np.array_equal(missing, gaps(plant(2, measurement=lossy)))
    assert gaps(plant(measurement={"drop": {"X": 1}})).sum(axis=0).tolist() == [3999, 0, 0, 0]
    kept, whole = (noise(plant(1, measurement=given), 10)[1] for given in (lossy, {"bound": BOUND}))
    assert np.array_equal(kept[~missing[:10]], whole[~missing[:10]])


def test_a_slow_assay_is_sampled_every_n_steps_and_the_controller_is_told():
    missing = gaps(plant(measurement={"every": {"X": 4}}), 10)
    assert np.flatnonzero(~missing[:, 0]).tolist() == [0, 4, 8]
    assert not missing[:, 1:].any()
    assert ReactorSettings(measurement={"every": {"X": 4}}).uncertainty().every == {"X": 4}
