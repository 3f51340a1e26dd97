import numpy as np
import pytest
from scipy.integrate import solve_ivp

from dctmpc import builtin_process, load_process
from dctmpc.io import dump_yaml
from dctmpc.simulation.plant import SimulationError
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


@pytest.fixture
def written(tmp_path):
    """A plant with these states and derivatives, a feed, and a rate constant k."""

    def build(states, derivatives, **settings):
        process = {"sample_time": 0.5, "steps": 40, "states": states, "derivatives": derivatives}
        process |= {"inputs": {"feed": {"bounds": [0, 1]}}, "parameters": {"k": {"bounds": [9, 11]}}}
        (tmp_path / "p.yaml").write_text(dump_yaml(process | {"objective": {"maximize": next(iter(states))}}))
        return SimulatedPlant(load_process(tmp_path / "p.yaml"), ReactorSettings(**settings), 0)

    return build


def starved(simulated, steps=40):
    """The states, and the disturbances between them."""
    pairs = [(simulated.measure(step).state, simulated.apply(step, np.zeros(1)).disturbance) for step in range(steps)]
    states, disturbances = map(np.array, zip(*pairs, strict=True))
    return states, disturbances[:-1]


def test_stiff_equations_are_integrated_at_the_time_of_their_step(written):
    simulated = written({"x": {"initial": 1}}, {"x": "1e6 * k * (cos(t) - x) - sin(t) + feed"})
    np.testing.assert_allclose(starved(simulated)[0][:, 0], np.cos(0.5 * np.arange(40)), atol=1e-9)


@pytest.mark.slow
def test_a_disturbance_stops_at_a_declared_natural_bound_and_at_no_other(written):
    states = {
        "floor": {"initial": 0.01, "bounds": [0, None]},
        "ceiling": {"initial": 0.99, "bounds": [None, 1]},
        "drained": {"initial": 0.01, "bounds": [0, None]},
        "undeclared": {"initial": 0.01},
    }
    rates = {"floor": "feed - k * floor", "ceiling": "k * (1 - ceiling)", "drained": "-k * (drained + 0.001)"}
    noise = {"bound": dict.fromkeys(states, 0.1), "kind": "extreme"}
    x, w = starved(written(states, rates | {"undeclared": "-k * undeclared"}, disturbance=noise))
    assert x[:, 0].min() == 0
    assert x[:, 1].max() == 1
    assert (x[:, 2:].min(axis=0) < -0.09).all()
    assert (np.abs(w[:, :2]).min(axis=0) < 1e-3).all()
    assert (np.abs(w[:, 2:]) == 0.1).all()
    rest = np.array([0, 1, -0.001, 0])
    np.testing.assert_allclose(x[1:], rest + (x[:-1] - rest) * np.exp(-5) + w, atol=1e-9)


@pytest.mark.slow
def test_a_natural_bound_hides_no_violation_by_a_plant_outside_its_parameter_bounds(written):
    settings = {"plant": {"parameters": {"k": 8}}, "disturbance": {"bound": {"x": 0.1}, "kind": "extreme"}}
    x, w = starved(written({"x": {"initial": 0, "bounds": [0, None]}}, {"x": "k - 8.5 + feed"}, **settings))
    assert set(w.ravel()) == {0, 0.1}
    np.testing.assert_allclose(np.diff(x, axis=0), w - 0.25, atol=1e-9)


def test_a_substrate_that_runs_out_ends_at_0_and_not_just_below(written):
    x, w = starved(written({"S": {"initial": 1, "bounds": [0, None]}}, {"S": "feed - k * S / (1e-4 + S)"}))
    assert 0 <= x.min() <= x[-1, 0] < 1e-12
    assert not w.any()


@pytest.mark.slow
@pytest.mark.parametrize("outflow", ["sqrt(h)", "h^0.5", "0.1 * k * sqrt(2 * h)", "h^0.3"])
def test_a_tank_may_run_empty(written, outflow):
    x, _ = starved(written({"h": {"initial": 1, "bounds": [0, 2]}}, {"h": f"feed - {outflow}"}))
    assert (np.diff(x[:3, 0]) < 0).all()
    assert np.abs(x[5:]).max() < 1e-9


@pytest.mark.parametrize("changed", [{}, {"k": 9}])
def test_a_failure_names_the_state_and_blames_only_parameters_that_were_changed(written, changed):
    simulated = written({"x": {"initial": 1}}, {"x": "k * x^2 + feed"}, plant={"parameters": changed})
    with pytest.raises(SimulationError, match=r"from x = 1, feed = 0\. .* grows without bound") as caught:
        starved(simulated)
    assert ("plant.parameters" in str(caught.value)) == bool(changed), caught.value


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
