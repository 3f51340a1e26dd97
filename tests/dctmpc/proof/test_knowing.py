"""The truth stays within what is known, on random plants with random schedules, delays and lost samples."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from dctmpc import Assay, ControllerSettings, Uncertainty
from dctmpc.estimation.filtering import Boxed
from dctmpc.estimation.observer import Observer
from dctmpc.model.from_equations import EquationModel
from dctmpc.planning.planner import Planner
from dctmpc.planning.situation import Guess, Tuning
from dctmpc.process.choices import GainSettings, TerminalSettings
from dctmpc.process.law import Law
from dctmpc.process.system import system_of
from dctmpc.process.uncertainty import with_sensors

pytestmark = pytest.mark.slow

STEPS = 16
GAS = "p * x * y / (0.3 + y) + 0.1 * u * t"


def gas(x, u, p, step):
    return p * x[0] * x[1] / (0.3 + x[1]) + 0.1 * u * 0.5 * step


def planner_for(process, uncertainty):
    """One that is never asked for a plan, so it needs no tuning."""
    process = with_sensors(process, uncertainty)
    nx = system_of(process).nx
    guess = Guess(np.ones((1, nx)), np.zeros((1, 1)), np.zeros((1, 1, nx)), np.zeros((1, 2, nx + 1)))
    gains, terminal = GainSettings(states={}, inputs={"u": 1}), TerminalSettings(kind="horizon")
    tuning = Tuning(gains, terminal, np.ones(len(process.states)), guess, np.ones(nx))
    return Planner(process, ControllerSettings(), EquationModel(""), uncertainty, tuning)


def observer_for(planner):
    formulator = planner.formulator
    return Observer(formulator.prover, formulator.sensors, planner.settings)


class Batch:
    """Random inputs on a random plant. Most errors and disturbances are at the ends of their bounds."""

    def __init__(self, random_plant, seed, lost=0.2, *, direct=False):
        self.rng = rng = np.random.default_rng(seed)
        self.plant = plant = random_plant(rng, definitions={"gas": GAS}, disturbance=rng.choice([0, 2e-3]))
        names, self.lost = plant.process.state_names, lost
        self.unmeasured = [name for name in names[1:] if rng.random() < 0.4]
        self.sampled = [name for name in (*names, "gas") if name not in self.unmeasured]
        self.uncertainty = Uncertainty(
            disturbance=dict(zip(names, plant.disturbance.tolist(), strict=True)),
            measurement={name: float(10 ** rng.uniform(-4, -2)) for name in self.sampled},
            relative={name: float(rng.choice([0, 0.02, 0.1])) for name in self.sampled},
            every={name: int(rng.integers(1, 4)) for name in self.sampled},
            delay={name: int(rng.integers(0, 4)) for name in self.sampled},
            unmeasured=self.unmeasured,
        )
        process = replace(plant.process, states=tuple(replace(s, initial_error=0.03) for s in plant.process.states))
        if direct:  # so that the observer keeps a box
            errors, process, self.sampled = self.uncertainty.measurement, plant.process, names
            self.uncertainty = Uncertainty(
                disturbance=self.uncertainty.disturbance,
                measurement={name: errors.get(name, 0.0) for name in names},
                **{key: dict.fromkeys(names, value) for key, value in (("relative", 0), ("every", 1), ("delay", 0))},
            )
        self.planner = planner_for(process, self.uncertainty)
        self.observer, self.theta = observer_for(self.planner), self.draws(2)
        self.states = [process.initial_state + 0.03 * self.draws(len(names)) * (not direct)]

    def draws(self, size):
        return np.clip(self.rng.uniform(-2, 2, size), -1, 1)

    def run(self, tamper=lambda step, samples: samples, unknown=()):
        """What is known at each step. The inputs of the steps in `unknown` are kept from the observer."""
        plant, declared, names = self.plant, self.uncertainty, self.planner.process.signal_names
        held, drawn, known = plant.process.rest_input, [], None
        for step in range(STEPS):
            x = self.states[-1]
            truth = dict(zip(names, [*x, gas(x, held[0], plant.parameters(self.theta)["p"], step)], strict=False))
            bounds = {n: declared.measurement[n] + declared.relative[n] * abs(truth[n]) for n in self.sampled}
            drawn.append({name: truth[name] + bound * self.draws(1)[0] for name, bound in bounds.items()})
            samples = np.full(len(names), np.nan)
            for name in self.sampled:
                when = step - declared.delay[name]
                if when >= 0 and when % declared.every[name] == 0 and self.rng.random() >= self.lost:
                    samples[names.index(name)] = drawn[when][name]
            samples = tamper(step, samples)
            if step - 1 in unknown:
                known, held = self.observer.adrift(known), 0 * held
            known = self.observer.next(known, step - 1, held, None, samples) if step else self.observer.first(samples)
            yield known
            held = self.rng.uniform(0, 1, 1)
            reached = plant.step(x[None], held[None], self.theta[None], step)[0]
            self.states.append(np.maximum(reached + plant.disturbance * self.draws(len(x)), np.minimum(reached, 0)))

    def check(self, known):
        truth, joint = np.concatenate([self.theta, self.states[-1]]), known.now
        assert (truth >= joint.box[0] - 1e-9).all()
        assert (truth <= joint.box[1] + 1e-9).all()
        if isinstance(joint, Boxed):
            theta_set = self.observer.known_theta(known).theta_set
            assert np.abs(np.linalg.solve(theta_set.axes, self.theta - theta_set.centre)).max() <= 1.001
        else:
            assert np.abs(e := np.linalg.solve(joint.axes, truth - joint.centre)).max() <= 1.001
            assert (joint.rows @ e <= joint.limits + 1e-3).all()
        assert (np.abs(self.theta - known.theta_box.mean(axis=0)) <= np.ptp(known.theta_box, axis=0) / 2 + 1e-9).all()


@pytest.mark.parametrize("seed", range(24))
def test_the_true_states_and_parameters_stay_within_what_is_known(random_plant, seed):
    batch, before = Batch(random_plant, seed), None
    for known in batch.run(unknown=[5] * (seed % 4 == 0)):
        assert not known.contradiction
        assert known.inside or seed % 4 == 0
        if known.inside:
            batch.check(known)
        assert before is None or (np.ptp(known.theta_box, axis=0) <= np.ptp(before.theta_box, axis=0)).all()
        assert len(known.moments) <= 11
        before = known


@pytest.mark.parametrize("seed", range(12))
def test_a_box_holds_them_too_through_lost_samples_and_unknown_inputs(random_plant, seed):
    batch, sure = Batch(random_plant, 400 + seed, direct=True), []
    for known in batch.run(unknown=[5] * (seed % 2)):
        assert isinstance(known.now, Boxed)
        assert not known.contradiction
        sure.append(known.inside)
        if known.inside:
            batch.check(known)
    assert all(sure[:6])
    assert any(sure[6:])


@pytest.mark.parametrize("direct", [False, True], ids=["joint", "box"])
@pytest.mark.parametrize("seed", range(8))
def test_a_wild_sample_is_set_aside_and_the_others_of_its_step_are_kept(random_plant, seed, direct):
    batch = Batch(random_plant, 100 + seed, lost=0, direct=direct)
    every, delay = batch.uncertainty.every["x"], batch.uncertainty.delay["x"]
    wild = delay + every * (6 // every)

    def tamper(step, samples):
        samples[0] += 5 * (step == wild)
        return samples

    for step, known in enumerate(batch.run(tamper)):
        assert f"Set aside: x of step {wild - delay}." in known.remark if step == wild else not known.contradiction
        assert known.inside
        batch.check(known)


@pytest.mark.parametrize("direct", [False, True], ids=["joint", "box"])
def test_once_a_slightly_wild_sample_is_found_out_the_truth_is_known_again(random_plant, direct):
    """One that the others never contradict cannot be found. Some of the others pass at first."""
    delays = []
    for seed in range(12):
        batch, found = Batch(random_plant, 300 + seed, lost=0, direct=direct), None
        every, delay = batch.uncertainty.every["x"], batch.uncertainty.delay["x"]
        wild = delay + every * (1 + seed % 2)

        def tamper(step, samples, declared=batch.uncertainty, wild=wild):
            samples[0] += 3 * (declared.measurement["x"] + declared.relative["x"] * samples[0]) * (step == wild)
            return samples

        for step, known in enumerate(batch.run(tamper)):
            if found is None and known.contradiction and known.moments[0].step <= wild - delay:
                assert (wild - delay, 0) in [(sample.step, sample.signal) for sample in known.blamed]
                delays.append((found := step) - wild)
            if found or step < wild:
                batch.check(known)
    assert len(delays) >= 4
    assert max(delays) > 0


def observer_of(process, **uncertainty):
    return observer_for(planner_for(process, Uncertainty(**uncertainty)))


def test_an_unknown_input_may_have_been_anywhere_within_its_bounds_at_any_moment(plant):
    """x = 0.5 after a step allows y from 0.125 (u on in its second half) to 0.375 (in its first). Held, y is 0.25."""
    process = plant({"x": (0, -5, 5), "y": (0, -5, 5)}, {"x": "u", "y": "x"}, inputs={"u": (0, 1)}).process
    observer = observer_of(process, relative={"x": 0.01})
    known = observer.next(observer.adrift(observer.first(np.zeros(2))), 0, np.zeros(1), None, np.array([0.5, np.nan]))
    assert known.inside
    assert -0.3 < known.section[0, 1] <= 0.125
    assert 0.375 <= known.section[1, 1] < 0.8
    known = observer.next(known, 1, np.zeros(1), None, np.array([0.5, 0.625]))
    assert not known.contradiction
    assert known.section[:, 1] == pytest.approx([0.625] * 2, abs=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_assays_count_when_they_were_drawn_in_whatever_order_they_come(plant, seed):
    """x = exp(−p·t), sampled at random times and to 1%, of which one late sample is enough to find p."""
    rng, truth = np.random.default_rng(seed), 0.1 + 0.02 * seed
    process = plant({"x": (1, 0, 5)}, {"x": "-p * x"}, parameters={"p": (0.1, 0.2)}).process
    process = replace(process, states=(replace(process.states[0], initial_error=0.01),))
    observer, nothing = observer_of(process, relative={"x": 0.01}, assayed=["x"]), np.full(1, np.nan)
    times = rng.uniform(4, 8, 5)
    ready = np.ceil(times + rng.uniform(0, 6, 5))
    assays = [Assay("x", time, np.exp(-truth * time) * (1 + 0.0099 * rng.choice([-1, 1]))) for time in times]
    known = observer.first(nothing)
    for step in range(1, 15):
        known = observer.next(
            known, step - 1, np.zeros(1), None, nothing, [assays[n] for n in np.flatnonzero(ready == step)]
        )
        assert not known.contradiction
        assert known.section[0, 0] <= np.exp(-truth * step) <= known.section[1, 0]
    low, high = 0.15 + 0.05 * known.theta_box[:, 0]
    assert low - 1e-9 <= truth <= high + 1e-9
    assert high - low < 0.015


def test_an_assay_can_be_withdrawn_and_one_from_the_future_is_not_used(plant):
    process = plant({"x": (1, 0, 5)}, {"x": "p"}, parameters={"p": (0.1, 0.2)}).process
    process = replace(process, states=(replace(process.states[0], initial_error=0.001),))
    observer, nothing = observer_of(process, measurement={"x": 0.001}, assayed=["x"]), np.full(1, np.nan)
    known, widths, remarks = observer.first(nothing), [], []
    for step, assay in enumerate([Assay("x", 0.5, 1.06), Assay("x", 0.5, np.nan), Assay("x", 9, 2.1)]):
        known = observer.next(known, step, np.zeros(1), None, nothing, [assay])
        widths.append(np.ptp(known.section) / (step + 1))
        remarks.append(known.remark)
    assert widths == pytest.approx([0.008, 0.101, 0.101], abs=0.003)
    assert remarks[:2] == ["", "Withdrawn: x of step 0.5."]
    assert remarks[2].startswith("Not used")


def rising(plant, rate="p", **more):
    """From 1, at p = 0.15, which is θ = 0."""
    process = plant({"x": (1, 0, 50)}, {"x": rate}, parameters={"p": (0.1, 0.2)}, steps=80, **more).process
    process = replace(process, states=(replace(process.states[0], initial_error=0.001),))
    return observer_of(process, measurement={"x": 0.01}, assayed=["x"])


def knowing(observer, known, assays):
    for step in range(1, max(assays) + 1):
        news = [Assay("x", *pair) for pair in assays.get(step, [])]
        known = observer.next(known, step - 1, np.zeros(1), None, np.full(1, np.nan), news)
    return known


@pytest.mark.parametrize(
    ("first", "again", "void"),
    [(2.05, [], True), (2.5, [(10, 2.5)], False), (25, [], False), (2.5, [(10, 2.5), (10, np.nan)], True)],
)
def test_withdrawing_an_assay_that_is_no_longer_kept_ends_what_rested_on_it(plant, first, again, void):
    """One that was set aside, or that is given again, ends nothing."""
    observer = rising(plant)
    known = knowing(observer, observer.first(np.full(1, np.nan)), {11: [(10, first)], 62: [(10, np.nan), *again]})
    assert known.inside != void
    assert known.revised == void
    assert known.theta_box[0, 0] <= 0 <= known.theta_box[1, 0]
    known = observer.next(known, 62, np.zeros(1), None, np.full(1, np.nan), [Assay("x", 62, 10.3)])
    assert known.inside
    assert known.section[0, 0] <= 10.45 <= known.section[1, 0]


def test_a_withdrawn_assay_leaves_nothing_in_a_start_that_was_made_afresh(plant):
    """The proof loses the set in the first step, whose input is unknown."""
    observer = rising(plant, "p + u * x**2", inputs={"u": (0, 2)})
    assays = {3: [(2, 1.3)], 7: [(6, 2.05)], 8: [(2, 1.301)], 9: [(6, np.nan)]}
    known = knowing(observer, observer.adrift(observer.first(np.full(1, np.nan))), assays)
    assert known.inside
    assert known.section[0, 0] <= 2.35 <= known.section[1, 0]
    assert known.theta_box[0, 0] <= 0 <= known.theta_box[1, 0]


def test_a_wild_sample_after_an_unknown_input_is_still_a_contradiction(plant):
    observer = rising(plant, "p + u")
    known = knowing(observer, observer.adrift(observer.first(np.full(1, np.nan))), {2: [(1, 31)]})
    assert known.contradiction
    assert known.section[1, 0] < 2.5


def test_a_late_first_sample_moves_the_start_and_says_so(plant):
    process = plant({"x": (1, 0, 5)}, {"x": "u"}).process
    observer = observer_of(process, measurement={"x": 0.01}, delay={"x": 1})
    known = observer.next(observer.first(np.full(1, np.nan)), 0, np.ones(1), None, np.array([1.3]))
    assert "not at `initial`, as earlier steps assumed, to judge by x of step 0" in known.remark
    assert known.section[:, 0] == pytest.approx([2.29, 2.31], abs=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_a_plan_is_proven_from_the_joint_set_for_the_true_plant(random_plant, seed):
    """With feedback on x, whose error is partly relative. Θ is cut into pieces where that helps."""
    batch = Batch(random_plant, 200 + seed)
    step, known = 8, next(itertools.islice(batch.run(), 8, None))
    plant, system, x = batch.plant, batch.planner.rows.system, batch.states[-1]
    gains = np.zeros((4, 1, system.nx))
    gains[1:, 0, 0] = -0.3
    law = Law(np.tile(system.clocked(x, 0), (4, 1)), np.full((4, 1), 0.5), gains)
    theta_set, box = batch.observer.known_theta(known).theta_set, system.clocked(known.section, step)
    parts = [theta_set, *theta_set.halves(seed % 2)]
    whole, *halves = (
        batch.planner.formulator.prover.prove(step, box, law.inputs[0], part, law).reach for part in parts
    )
    bound, relative, sign = batch.uncertainty.measurement["x"], batch.uncertainty.relative["x"], (-1) ** seed
    for k in range(4):
        u = law.inputs[k] + gains[k, 0, 0] * (x[0] + sign * (bound + relative * x[0]) - law.states[k, 0])
        x = plant.step(x[None], u[None], batch.theta[None], step + k)[0]
        for reach in (whole, np.max(halves, axis=0)):
            assert (np.array([-x, x]) <= reach[k, :, : len(x)] + 1e-9).all()
            assert (np.array([-u[0], u[0]]) <= reach[k, :, system.nx] + 1e-9).all()
