"""Fits to logs that SciPy integrates, or that have a closed form."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

from dctmpc import InputError, Uncertainty, load_process
from dctmpc.calibration.batches import Batch, Series
from dctmpc.calibration.calibrate import calibrate, suggest_noise
from dctmpc.calibration.course import Course
from dctmpc.calibration.model import Model
from dctmpc.calibration.replay import Replayer
from dctmpc.calibration.witness import Stepped
from dctmpc.io import dump_yaml

pytestmark = pytest.mark.slow

TIMES = np.linspace(0.3, 7.9, 20)
ERRORS = Uncertainty(measurement={"x": 0.02})


def quiet(_):
    pass


@pytest.fixture
def process_of(tmp_path):
    def make(derivatives, parameters, measured=(), **more):
        file = {
            "sample_time": 0.5,
            "steps": 16,
            "states": {name: {"initial": 1, "bounds": [-50, 50]} for name in derivatives},
            "inputs": {"u": {"bounds": [0, 2]}},
            "parameters": {name: {"bounds": bounds} for name, bounds in parameters.items()},
            "derivatives": derivatives,
            "objective": {"maximize": "x"},
        }
        (tmp_path / "p.yaml").write_text(dump_yaml(file | more))
        return replace(load_process(tmp_path / "p.yaml"), measured=measured)

    return make


@pytest.fixture
def tank(process_of):
    return process_of({"x": "gain * u - leak * x"}, {"gain": [0.2, 5], "leak": [0.05, 2]})


def series(times, low, high=None):
    times, low = np.array(times, float), np.array(low, float)
    return Series(times, low, low if high is None else high, 2 + np.arange(len(times)), np.zeros(len(times), int))


def batch(samples, u=((0, 1),), start=((1,), (1,))):
    samples = {
        name: values if isinstance(values, Series) else series(TIMES, values) for name, values in samples.items()
    }
    return Batch("b", np.array(start, float), {"u": series(*zip(*u, strict=True))}, samples, ("log.csv",))


def level(gain, leak, u=1.0, start=1.0, times=TIMES):
    return gain * u / leak + (start - gain * u / leak) * np.exp(-leak * times)


def logs(rng, truths, error=0.02):
    inputs = rng.uniform(0.5, 2, len(truths))
    noisy = [level(*truth, u) + rng.uniform(-error, error, len(TIMES)) for truth, u in zip(truths, inputs, strict=True)]
    return [batch({"x": values}, [(0, u)]) for values, u in zip(noisy, inputs, strict=True)]


def holds(fitted, truth):
    low, high = fitted.process.parameter_bounds
    return ((low <= truth) & (truth <= high)).all(axis=-1)


def test_a_stiff_process_with_a_kink_a_clock_and_a_signal_has_the_right_values_and_slopes(process_of):
    rates = {"x": "u - min(a * x, 0.8) + 0.1 * sin(t)", "y": "2000 * (b * x - y)"}
    process = process_of(rates, {"a": [0.1, 1], "b": [1, 3]}, ("gas",), definitions={"gas": "b * y + u"})
    inputs, point = [(0.2, 0.3), (1.23, 1.7), (4, 0)], np.array([0.1, -0.3, 0.5])
    logged = batch(dict.fromkeys(("x", "y", "gas"), TIMES), inputs, [(0.8, 1), (1.2, 1)])
    course = Course(Model(process, np.ones(2)), logged)

    def exact(unknowns):
        (a, b), state, found = course.model.scale.parameters(unknowns[:2]), [1 + 0.2 * unknowns[2], 1], []
        for first, last, u in [(0, 1.23, 0.3), (1.23, 4, 1.7), (4, 8, 0)]:

            def slope(t, z, u=u):
                return [u - min(a * z[0], 0.8) + 0.1 * np.sin(t), 2000 * (b * z[0] - z[1])]

            path = solve_ivp(slope, (first, last), state, "LSODA", dense_output=True, rtol=1e-11, atol=1e-12)
            (x, y), state = path.sol(TIMES[(first < TIMES) & (last >= TIMES)]), path.y[:, -1]
            found.append([x, y, b * y + u])
        return np.hstack(found).ravel()

    assert course.values(point) == pytest.approx(exact(point), rel=1e-5)
    differences = np.transpose([(exact(point + d) - exact(point - d)) / 2e-4 for d in 1e-4 * np.eye(3)])
    assert course.slopes(point) == pytest.approx(differences, abs=0.01)


def test_the_estimate_is_that_of_least_squares_and_its_error_the_textbook_s(tank):
    batches = logs(np.random.default_rng(0), [(1.5, 0.4)] * 4)
    fitted = calibrate(tank, ERRORS, batches, quiet)

    def residuals(p):
        return np.concatenate([level(*p, one.inputs["u"].low[0]) - one.samples["x"].low for one in batches])

    exact = least_squares(residuals, [1, 1], xtol=1e-12)
    assert fitted.process.nominal_parameters == pytest.approx(exact.x, rel=1e-4)
    errors = np.sqrt(np.linalg.inv(exact.jac.T @ exact.jac).diagonal() * 2 * exact.cost / 78)
    assert fitted.bounds.errors * np.ptp(tank.parameter_bounds, axis=0) / 2 == pytest.approx(errors, rel=0.2)
    assert holds(fitted, [1.5, 0.4])
    assert (np.ptp(fitted.process.parameter_bounds, axis=0) < 0.05 * np.ptp(tank.parameter_bounds, axis=0)).all()


def test_the_bounds_hold_new_batches_that_scatter_far_more_than_the_standard_error(tank):
    shares = []
    for rng in map(np.random.default_rng, range(12)):
        truths, new = (rng.normal([1.5, 0.4], [0.1, 0.02], (count, 2)) for count in (6, 500))
        fitted = calibrate(tank, ERRORS, logs(rng, truths, 0.005), quiet)
        assert holds(fitted, truths).all()
        assert (np.ptp(fitted.process.parameter_bounds, axis=0) < 0.4 * np.ptp(tank.parameter_bounds, axis=0)).all()
        shares.append(holds(fitted, new).mean())
    assert np.mean(shares) > 0.95


def test_batches_that_each_show_one_parameter_determine_both_together(process_of):
    """With u held, x′ = a·u + b has one slope. Only batches with different feeds can tell a from b."""
    process, rng = process_of({"x": "a * u + b"}, {"a": [0.2, 5], "b": [0.05, 2]}), np.random.default_rng(0)
    batches = [
        batch({"x": 1 + (1.5 * u + 0.4) * TIMES + rng.uniform(-0.02, 0.02, 20)}, [(0, u)]) for u in (0.5, 1, 1.5, 2)
    ]
    fitted = calibrate(process, ERRORS, batches, quiet)
    assert holds(fitted, [1.5, 0.4])
    assert np.ptp(fitted.process.parameter_bounds, axis=0).max() < 0.05


def test_several_first_guesses_get_past_a_local_minimum(process_of):
    process = process_of({"x": "w * cos(w * t)"}, {"w": [0.2, 4]})
    fitted = calibrate(process, ERRORS, [batch({"x": 1 + np.sin(3.6 * TIMES)})], quiet)
    assert fitted.process.nominal_parameters == pytest.approx([3.6], rel=1e-4)
    stuck = fitted.regression.solved(np.zeros(1), 1e-7)
    assert abs(fitted.parameters(stuck.unknowns)[0] - 3.6) > 0.5


def test_what_the_logs_cannot_determine_is_named_and_keeps_its_bounds(process_of):
    ranges = {"a": [0.5, 3], "b": [0.5, 3], "leak": [0.05, 2], "idle": [1, 2]}
    process = process_of({"x": "a * b * u - leak * x", "y": "idle"}, ranges)
    batches = [replace(one, start=np.ones((2, 2))) for one in logs(np.random.default_rng(0), [(1.5, 0.4)] * 4)]
    fitted = calibrate(process, ERRORS, batches, quiet)
    assert fitted.bounds.undetermined.tolist() == [False, False, False, True]
    assert fitted.bounds.combinations == [[0, 1]]
    assert holds(fitted, np.array([[0.5, 3, 0.4, 1], [3, 0.5, 0.4, 2]])).all()
    assert np.ptp(fitted.process.parameters[2].bounds) < 0.1


@pytest.mark.parametrize(
    ("rate", "ranges", "truth"),
    [
        ("a * b * u - 0.4 * x", {"a": [0.01, 100], "b": [0.01, 100]}, [0.05, 30]),
        ("(a + b + c + d) * u - 0.4 * x", {name: [0.1, 1] for name in "abcd"}, [0.1, 0.1, 0.3, 1]),
        ("min(1.5 * u, cap) - 0.4 * x", {"cap": [1, 8]}, [7]),
    ],
)
def test_a_curved_ridge_or_a_plateau_narrows_nothing_away(process_of, rate, ranges, truth):
    process = process_of({"x": rate}, ranges)
    for rng in map(np.random.default_rng, range(4)):
        fitted = calibrate(process, ERRORS, logs(rng, [(1.5, 0.4)] * 4), quiet)
        assert holds(fitted, truth)
        assert fitted.bounds.combinations == [list(range(len(truth)))] or fitted.bounds.undetermined.all()


def test_the_one_sample_of_a_batch_that_differs_is_no_typing_error(tank):
    gains = np.array([1.3, 1.7, 1.65])
    ends = [batch({"x": series(TIMES[-1:], level(gain, 0.4)[-1:])}) for gain in gains]
    fitted = calibrate(tank, ERRORS, [*logs(np.random.default_rng(0), [(1.5, 0.4)]), *ends], quiet)
    assert fitted.regression.used.all()
    assert not fitted.outliers.any()
    assert holds(fitted, np.column_stack([gains, [0.4] * 3])).all()


@pytest.mark.parametrize(
    "logged",
    [
        series(TIMES, 0 * TIMES),
        series(TIMES, np.random.default_rng(0).uniform(-0.02, 0.02, 20)),
        series([2], [-np.inf], np.array([0.5])),
    ],
)
def test_a_signal_that_shows_nothing_gets_a_bound_and_spoils_nothing(process_of, logged):
    process = process_of({"x": "gain * u - 0.4 * x", "y": "0"}, {"gain": [0.2, 5]})
    batches = [batch({"x": level(1.5, 0.4), "y": logged}, start=[(1, 0), (1, 0)])]
    noise = suggest_noise(calibrate(process, ERRORS, batches, quiet), ERRORS, quiet)
    assert not noise.excessive
    assert len(logged.time) > 1 or noise.uncertainty.measurement["y"] >= 0.05


def test_a_typing_error_is_left_out_a_doubtful_value_is_kept_and_both_are_flagged(tank):
    batches = logs(np.random.default_rng(0), [(1.5, 0.4)] * 3)
    batches[0].samples["x"].low[12] += 0.07
    without = batch({"x": Series(*(np.delete(field, 4) for field in batches[0].samples["x"]))})
    clean = calibrate(tank, ERRORS, [replace(batches[0], samples=without.samples), *batches[1:]], quiet)
    batches[0].samples["x"].low[4] = 1e6
    fitted = calibrate(tank, ERRORS, batches, quiet)
    regression = fitted.regression
    assert np.flatnonzero(~regression.used).tolist() == [4]
    assert np.flatnonzero(fitted.outliers).tolist() == [4, 12]
    assert fitted.process.nominal_parameters == pytest.approx(clean.process.nominal_parameters, rel=1e-4)


def test_a_limit_counts_only_against_values_beyond_it_and_an_uncertain_start_is_found(tank):
    true = level(1.5, 0.4, start=1.2)
    high = np.where(true > 3, np.inf, true)
    logged = batch({"x": series(TIMES, np.minimum(true, 3), high)}, start=[(0.7,), (1.3,)])
    fitted = calibrate(tank, Uncertainty(measurement={"x": 0.001}), [logged], quiet)
    assert fitted.process.nominal_parameters == pytest.approx([1.5, 0.4], rel=1e-3)
    assert fitted.regression.courses[0].start(fitted.unknowns[2:]) == pytest.approx([1.2], rel=1e-3)


def test_a_dense_log_is_thinned_and_its_pulses_keep_their_total(process_of):
    times = np.linspace(0, 8, 40_001)
    pulses = np.column_stack([times, np.arange(len(times)) % 4 == 0])
    logged = batch({"x": series(times, 1 + 0.25 * 1.5 * times)}, pulses)
    fitted = calibrate(process_of({"x": "gain * u"}, {"gain": [0.2, 5]}), ERRORS, [logged], quiet)
    assert fitted.process.nominal_parameters == pytest.approx([1.5], rel=1e-3)
    assert len(fitted.values) == 1000


def test_equations_that_blow_up_at_every_guess_are_refused(process_of):
    with pytest.raises(InputError, match="cannot be integrated through the batch b"):
        calibrate(process_of({"x": "a * x**2"}, {"a": [1, 2]}), ERRORS, [batch({"x": TIMES})], quiet)


@pytest.mark.parametrize(
    ("declared", "least", "most"), [({"x": 0.06}, 0.06, 0.06), ({"x": 0.01}, 0.03, 0.07), ({}, 0.03, 0.07)]
)
def test_a_bound_that_suffices_is_kept_and_any_other_is_found(tank, declared, least, most):
    uncertainty = Uncertainty(measurement=declared)
    fitted = calibrate(tank, uncertainty, logs(np.random.default_rng(0), [(1.5, 0.4)] * 3, 0.05), quiet)
    noise = suggest_noise(fitted, uncertainty, quiet)
    assert least <= noise.uncertainty.measurement["x"] <= most
    assert [replay.outcome for replay in noise.replays] == ["agrees"] * 3
    assert not noise.excessive
    tight = Replayer(fitted.process, Uncertainty(measurement={"x": 0.02}), np.ones(1))
    assert tight.replay(Stepped(fitted.regression, 0), fitted.misses[:20]).outcome == "contradicts"


def test_a_drift_is_put_down_to_a_disturbance_and_not_to_the_sensor(process_of):
    process, rng = process_of({"x": "gain * u"}, {"gain": [0.2, 5]}), np.random.default_rng(0)
    times, drift = 0.5 * np.arange(1, 17), np.cumsum(np.repeat([0.05, -0.05], 8))
    batches = [batch({"x": series(times, 1 + times + drift + rng.uniform(-1e-3, 1e-3, 16))}) for _ in range(3)]
    declared = Uncertainty(measurement={"x": 0.002})
    noise = suggest_noise(calibrate(process, declared, batches, quiet), declared, quiet)
    assert noise.uncertainty.disturbance["x"] == pytest.approx(1.2 * 0.05, rel=0.1)
    assert noise.uncertainty.measurement["x"] < 0.02
    assert [replay.outcome for replay in noise.replays] == ["agrees"] * 3


def test_production_that_stops_in_one_batch_is_put_down_to_the_model_and_not_to_an_assay_that_is_good(process_of):
    process, rng = process_of({"x": "gain * u * x"}, {"gain": [0.05, 0.5]}, steps=48), np.random.default_rng(0)
    process = replace(process, states=(replace(process.states[0], bounds=(0, 500)),))
    times, declared = 0.5 * np.arange(1, 49), Uncertainty(relative={"x": 0.03})
    courses = [np.exp(0.2 * np.minimum(times, end)) for end in (20.4, 24, 24, 24, 24)]
    batches = [batch({"x": series(times, course * rng.uniform(0.97, 1.03, 48))}) for course in courses]
    noise = suggest_noise(calibrate(process, declared, batches, quiet), declared, quiet)
    assert noise.needed["x"] < 3  # The least widths alone would make it 6.5.
    assert [replay.outcome for replay in noise.replays] == ["agrees"] * 5


def test_no_sensible_bounds_make_a_tank_oscillate(tank):
    fitted = calibrate(tank, ERRORS, [batch({"x": 3 + 2.5 * np.sin(2 * TIMES - 0.9)})], quiet)
    assert fitted.regression.used.all()
    assert suggest_noise(fitted, ERRORS, quiet).excessive == ["x"]


def test_a_parameter_that_falls_in_every_batch_gets_a_drift_and_the_other_none(tank):
    rng, batches = np.random.default_rng(0), []
    for u in (0.6, 1, 1.5, 2):
        exact = solve_ivp(lambda t, x, u=u: (1.8 - 0.05 * t) * u - 0.4 * x, (0, 8), [1], t_eval=TIMES, rtol=1e-9).y[0]
        batches.append(batch({"x": exact + rng.uniform(-0.02, 0.02, len(TIMES))}, [(0, u)]))
    fitted = calibrate(tank, ERRORS, batches, quiet)
    gain, leak = fitted.process.parameters
    assert 0.04 < gain.drift < 0.15
    assert leak.drift == 0
    assert holds(fitted, np.array([[1.8, 0.4], [1.41, 0.4]])).all()
