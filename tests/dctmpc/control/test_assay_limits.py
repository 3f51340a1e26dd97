"""Results that are only limits, such as `<0.01`, count as the intervals that they are."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from dctmpc import (
    Assay,
    AssayLimit,
    ControllerSettings,
    InputError,
    Objective,
    State,
    Uncertainty,
    design_controller,
    make_controller,
)
from dctmpc.calibration.mismatch import Explainer
from dctmpc.estimation.box_filter import BoxFilter
from dctmpc.estimation.filtering import Sample, Taken
from dctmpc.estimation.history import Seen
from tests.dctmpc.control.test_as_written import Input, Parameter, Target, process_of

pytestmark = pytest.mark.slow

ERROR, FEED = 0.01, np.array([0.5])


@cache
def design_for(signal="level", start=None, bounds=(0, 2), steps=16, **settings):
    """The level moves by the inflow less a leak of 0.4 to 0.6, and only this signal is assayed."""
    process = process_of(
        lambda x, u, p: [u[0] - p[0]],
        [State("level", 1, bounds, initial_error=start)],
        [Input("inflow", (0, 1), 0.5)],
        [Parameter("leak", 0.5, (0.4, 0.6))],
        objective=Objective(track={"level": Target(1)}),
        definitions={"head": "level**2 + level"},
        sample_time=1,
        steps=steps,
    )
    unmeasured = [] if signal == "level" else ["level"]
    uncertainty = Uncertainty(measurement={signal: ERROR}, assayed=[signal], unmeasured=unmeasured)
    return design_controller(process, ControllerSettings(**settings), uncertainty=uncertainty)


def told(design, results, state=None, **options):
    """The last state, and the decisions, of steps that have these results and a steady inflow. All go through JSON."""
    controller, decisions = make_controller(design), []
    state, nothing = state or controller.start(), np.full(len(design.process.signal_names), np.nan)
    for step in range(state.step, max(results) + 1):
        state, decision = controller.step(state, nothing, assays=results.get(step, ()), **{"applied": FEED} | options)
        state = controller.load(json.loads(json.dumps(controller.dump(state), allow_nan=False)))
        decisions.append(decision)
    return state, decisions


def known(decision):
    return [decision.known_lo[0], decision.known_hi[0]]


def below(time, value, signal="level"):
    return AssayLimit(signal, time, value, "below")


def above(time, value, signal="level"):
    return AssayLimit(signal, time, value, "above")


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("signal", ["level", "head"])
def test_the_truth_stays_known_where_the_assay_has_a_narrow_range(signal, seed):
    rng, controller = np.random.default_rng(seed), make_controller(design := design_for(signal, 0.2))
    leak, level, state, results, sides = rng.uniform(0.4, 0.6), rng.uniform(0.8, 1.2), controller.start(), [], set()
    reading = (lambda x: x) if signal == "level" else (lambda x: x**2 + x)
    least, most = reading(0.99), reading(1.01)
    for step in range(design.process.steps):
        state, decision = controller.step(state, np.full(len(design.process.signal_names), np.nan), assays=results)
        assert decision.status == "certified"
        assert not decision.contradiction
        assert decision.known_lo[0] <= level <= decision.known_hi[0]
        assert decision.lo[0] <= leak <= decision.hi[0]
        share, rate = rng.choice([0, rng.random()]), decision.input[0] - leak
        read = reading(level + share * rate) + ERROR * rng.choice([-1, 1])
        limit = below(step + share, least, signal) if read < least else above(step + share, most, signal)
        results, level = [Assay(signal, step + share, read) if least <= read <= most else limit], level + rate
        sides.add(type(results[0]))
    assert AssayLimit in sides
    assert np.ptp(known(decision)) < 0.5  # Unseen, it would be over 3.


@pytest.mark.parametrize(
    ("limit", "ends"),
    [
        (below(2, 0.9), [0.8, 0.91]),
        (above(2, 1.1), [1.09, 1.2]),
        (below(2, 1.7), [0.8, 1.2]),
        (below(2, 1.71, "head"), [0.8, 0.9036]),
        (above(2, 2.31, "head"), [1.0969, 1.2]),
    ],
    ids=str,
)
def test_a_limit_cuts_its_closed_side_with_the_error_and_leaves_the_other(limit, ends):
    decision = told(design_for(limit.signal, 0.0), {2: [limit]})[1][-1]
    assert known(decision) == pytest.approx(ends, abs=2e-3)
    assert decision.hi[0] - decision.lo[0] == pytest.approx(np.ptp(ends) / 2, abs=2e-3)


def test_a_box_is_cut_by_a_limit_too():
    controller = make_controller(design := design_for(start=0.0))
    prior = controller.observer._filter.prior
    box = BoxFilter(controller._prover, controller._sensors, prior, design.controller)
    wide, step = box.afresh(np.array([[-1, 0.5], [1, 1.5]])), Taken(1, np.array([FEED, FEED]))
    assert box.sampled(wide, step, [Sample(1, 0, 0, 1, -1)], 1).box[:, 1] == pytest.approx([0.5, 1.01])
    assert box.sampled(wide, step, [Sample(1, 0, 0, 1, 1)], 1).box[:, 1] == pytest.approx([0.99, 1.5])
    assert box.sampled(wide, step, [Sample(1, 0, 0, 1.6, 1)], 1) is None


@pytest.mark.parametrize(
    ("limit", "bounds", "status"),
    [
        (below(2, 0.7), (-np.inf, 2), "certified"),
        (below(2, 1.2, "head"), (0, 2), "certified"),
        (below(2, 0.7), (0, 2), "recovery"),
        (below(2, 0.7), (-2, 2), "recovery"),
        (above(1.9, 1.5), (0, 2), "recovery"),
    ],
    ids=str,
)
def test_a_false_limit_is_a_contradiction_and_is_set_aside_as_a_limit(limit, bounds, status):
    decision = told(design_for(limit.signal, 0.0, bounds), {2: [limit]})[1][-1]
    assert (decision.contradiction, len(decision.set_aside), decision.status) == (True, 1, status)
    assert decision.set_aside[0] == pytest.approx(limit)
    assert known(decision) == pytest.approx([0.8, 1.2], abs=1e-5)


@pytest.mark.parametrize(
    ("later", "settled"),
    [(Assay("level", 3, 1), True), (below(3, 1.1), True), (below(3, 1.9), False), (above(3, 0.9), False)],
    ids=str,
)
def test_a_false_limit_that_is_open_past_a_bound_is_a_doubt_until_a_result_rules_it_out(later, settled):
    *_, raised, last = told(design_for(start=0.0), {2: [above(2, 1.5)], 3: [later]})[1]
    assert (raised.status, raised.doubted) == ("recovery", True)
    assert "level > 1.5 of step 2 was set aside, but it may lie beyond level ≤ 2" in raised.note
    assert ("may lie beyond" not in last.note) == (last.status == "certified") == settled


@pytest.mark.parametrize(
    ("bounds", "first", "start", "aside"),
    [
        ((0, 2), [below(0, 1.2)], [0, 1.21], False),
        ((0, 2), [above(0, 1.5)], [1.49, 2], False),
        ((0, 2), [below(0, 1.2), Assay("level", 0, 0.6)], [0.59, 0.61], False),
        ((0, 2), [above(0, 3)], [0.99, 1.01], True),
        ((0, np.inf), [above(0, 0.5)], [0.99, 1.01], False),
    ],
    ids=str,
)
def test_a_first_limit_gives_the_start_only_with_a_bound_on_its_open_side(bounds, first, start, aside):
    (decision,) = told(design_for(bounds=bounds), {0: first})[1]
    assert known(decision) == pytest.approx(start, abs=1e-5)
    assert bool(decision.set_aside) == aside


def test_a_first_limit_that_rules_initial_out_and_leaves_the_start_open_certifies_nothing_until_a_value_comes():
    first, second = told(design_for(bounds=(0, np.inf)), {0: [above(0, 1.5)], 1: [Assay("level", 1, 3)]})[1]
    assert (first.status, first.known_lo, first.contradiction) == ("recovery", None, False)
    assert known(second) == pytest.approx([2.99, 3.01], abs=1e-5)


def test_a_limit_between_steps_is_judged_where_it_was_drawn():
    controller = make_controller(design_for(start=0.0))
    state, _ = controller.step(controller.start(), [np.nan], applied=np.zeros(1))
    assert controller.step(state, [np.nan], assays=[above(0.9, 0.95)])[1].doubted


def test_a_withdrawn_limit_leaves_no_trace():
    decision = told(design_for(start=0.0), {1: [below(1, 0.95)], 2: [Assay("level", 1, np.nan)]})[1][-1]
    assert "Withdrawn: level of step 1." in decision.note
    assert known(decision) == pytest.approx([0.8, 1.2], abs=1e-5)


def test_an_old_limit_that_becomes_a_value_or_the_reverse_ends_what_rested_on_it():
    design, limit, value = design_for(start=0.0, steps=60), below(1, 1.0), Assay("level", 1, 1.0)
    for first in (limit, value):
        state, _ = told(design, {1: [first], 52: []}, hurry=True)
        for again in (limit, value):
            decision = told(design, {53: [Assay("level", 1, np.nan), again]}, state, hurry=True)[1][0]
            assert ("now withdrawn" in decision.note) == (again is not first)


def test_a_state_that_was_stored_with_no_sides_goes_on():
    controller = make_controller(design := design_for(start=0.0, steps=60))
    state, _ = told(design, {1: [Assay("level", 1, 1.0)], 2: [Assay("level", 2, 1.0)], 51: []}, hurry=True)
    old = replace(state, knowledge=state.knowledge._replace(spent=state.knowledge.spent[:, :3]))
    text = json.dumps(controller.dump(old))
    assert '"side": 0' in text
    loaded = controller.load(json.loads(text.replace(', "side": 0', "")))
    assert len(loaded.knowledge.spent) == 1
    assert controller.dump(loaded) == controller.dump(state)


def test_a_limit_is_no_value_to_a_mismatch_and_no_stuck_sensor():
    controller = make_controller(design_for(start=0.0, adapt=True))
    explainer = Explainer(controller._prover.step, controller._sensors, controller.observer.prior)

    def log(value, side):
        return [Seen(n, FEED + 0.3, np.ones((2, 1)), [Sample(n, 0.0, 0, value, side)]) for n in range(6)]

    # The level rises by at least 0.2 in a step, from 1.
    assert explainer.explain(log(0.9, 0), np.zeros(1)).sizes[0, 0] > 0.15
    assert not explainer.explain(log(0.9, 1), np.zeros(1)).sizes.any()
    assert explainer.explain(log(1.5, -1), np.zeros(1)).sizes[0, 0] == pytest.approx(0.1, abs=0.01)
    assert [len(controller._repeats(log(0.9, side))) for side in (0, -1, 1)] == [1, 0, 0]


def test_the_baseline_does_not_take_a_limit_for_the_state():
    design = design_for(kind="nmpc")
    inputs = [
        told(design, {0: a}, applied=None)[1][0].input[0] for a in ([], [below(0, 1.4)], [Assay("level", 0, 1.4)])
    ]
    assert inputs[0] == inputs[1] > inputs[2]


@pytest.mark.parametrize(
    ("limit", "message"), [(AssayLimit("level", 0, 1, "<"), "Give `below` for <"), (below(0, np.nan), "an `Assay` of")]
)
def test_a_limit_that_makes_no_sense_is_refused(limit, message):
    with pytest.raises(InputError, match=message):
        told(design_for(start=0.0), {0: [limit]})


def test_a_late_limit_that_rules_initial_out_ends_the_plan_that_assumed_it():
    """A value that comes with it makes the state known again at once."""
    design = design_for(bounds=(0, np.inf))
    controller, nothing = make_controller(design), np.full(1, np.nan)
    state, first = controller.step(controller.start(), nothing)
    level = 1.5 + first.input[0] - 0.5
    late = [above(0, 1.4), Assay("level", 1, level)]
    assert controller.step(state, nothing, hurry=True)[1].status == "fallback"
    assert controller.step(state, nothing, assays=late, hurry=True)[1].status == "recovery"
    decision = controller.step(state, nothing, assays=late)[1]
    assert decision.next_lo[0] <= level + decision.input[0] - 0.5 <= decision.next_hi[0]
