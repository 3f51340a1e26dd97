import json
import math
import pickle

import pytest

from dctmpc import builtin_process, design_controller, make_controller
from workers.actor import Order, ReactorActor
from workers.reactor import Reactor
from workers.results.recorder import Earlier
from workers.results.tables import rows_in
from workers.rows import plan_columns, step_columns
from workers.simulated import SimulatedPlant
from workers.spec import ReactorSettings, ReactorSpec

PROCESS = builtin_process("penicillin")
PROFILE = {"kind": "profile", "inputs": {"u": 0.02}}


def prepare(controller, **settings):
    settings = ReactorSettings(controller=controller, **settings)
    design = design_controller(PROCESS, settings.controller, settings.model, settings.uncertainty())
    return ReactorSpec(settings=settings, plant_seed=1, controller_seed=2), "key", design


def decoded(piece):
    return [row for rows in rows_in(piece.data) for row in rows] if piece else []


def comparable(rows):
    return [{key: value for key, value in row.items() if key not in ("timestamp", "solve_seconds")} for row in rows]


@pytest.mark.parametrize(
    "controller",
    [PROFILE, pytest.param({"kind": "adaptive", "dither": 0.001}, marks=pytest.mark.slow)],
    ids=["profile", "adaptive"],
)
def test_a_run_handed_from_actor_to_actor_by_checkpoints_equals_an_unbroken_one(controller):
    arguments = prepare(controller, disturbance={"bound": {"X": 1e-3, "S": 1e-3}})
    spec, _, design = arguments
    whole = Reactor(PROCESS, make_controller(design), SimulatedPlant(PROCESS, spec.settings, 1), 2, 25).advance(1000)
    assert whole.ended
    assert whole.error is None
    assert [row["step"] for row in whole.rows] == list(range(101))
    assert all(row.keys() <= step_columns(PROCESS).keys() for row in whole.rows)
    assert all(row.keys() <= plan_columns(PROCESS).keys() for row in whole.plans)

    updates = [ReactorActor(30, math.inf).begin(*arguments)]
    while not (last := updates[-1]).ended:
        earlier = Earlier(json.loads(json.dumps(last.checkpoint)), last.trajectory.data, last.plans and last.plans.data)
        updates.append(ReactorActor(30, math.inf).begin(*arguments, earlier))
    assert [update.rows for update in updates] == [30, 60, 90, 101]
    assert comparable(decoded(last.trajectory)) == comparable(whole.rows)
    assert decoded(updates[2].plans) == whole.plans  # the last chunk has none
    assert (last.results["steps"], last.results["final.P"]) == (100, whole.rows[-1]["x.P"])


@pytest.mark.slow
def test_a_row_says_how_far_its_certificate_reaches():
    update = ReactorActor(1, math.inf).begin(*prepare({"horizon": 10}))
    assert decoded(update.trajectory)[0]["cover"] == len(decoded(update.plans)) - 1 == 10
    assert decoded(ReactorActor(1, math.inf).begin(*prepare(PROFILE)).trajectory)[0]["cover"] == 0


def test_a_chunk_that_is_out_of_time_still_takes_one_step():
    actor = ReactorActor(1000, 0)
    updates = actor.begin(*prepare(PROFILE)), actor.advance()
    assert [[row["step"] for row in decoded(update.trajectory)] for update in updates] == [[0], [0, 1]]


@pytest.mark.parametrize(("limits", "rows"), [((1000, math.inf), [101] * 3), ((60, math.inf), [60]), ((1000, 0), [1])])
def test_no_run_is_begun_after_one_that_is_unfinished(limits, rows):
    spec, key, design = prepare(PROFILE)
    updates = ReactorActor(*limits).work([Order(spec.model_dump(), key)] * 3, **{key: pickle.dumps(design)})
    assert [update.rows for update in updates] == rows


def test_a_checkpoint_of_another_format_is_refused():
    first = ReactorActor(10, math.inf).begin(*prepare(PROFILE))
    update = ReactorActor(10, math.inf).begin(*prepare(PROFILE), Earlier({"format": 99}, first.trajectory.data, None))
    assert "format 99" in update.error
    assert (update.rows, update.trajectory) == (10, None)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "told"), [("adaptive", False), ("known", True)])
def test_only_the_known_controller_is_told_the_truth(kind, told):
    arguments = prepare({"kind": kind}, plant={"parameters": {"Y_xs": 0.36}})
    first = decoded(ReactorActor(1, math.inf).begin(*arguments).trajectory)[0]
    expected = (0.36, 0.36) if told else (0.333, 0.5)
    assert (first["lo.Y_xs"], first["hi.Y_xs"]) == pytest.approx(expected, rel=1e-4)


def test_a_failure_keeps_the_rows_before_it_and_closes_the_plant():
    class JammedPump(SimulatedPlant):
        closed = 0

        def apply(self, step, value):
            if step == 3:
                raise OSError("the pump is jammed")
            return super().apply(step, value)

        def close(self):
            self.closed += 1

    spec, _, design = prepare(PROFILE)
    plant = JammedPump(PROCESS, spec.settings, 0)
    reactor = Reactor(PROCESS, make_controller(design), plant, seed=0, plan_every=25)
    reactor.advance(2)
    assert plant.closed == 0
    chunk = reactor.advance(100)
    assert chunk.error == "step 3: OSError: the pump is jammed"
    assert [row["step"] for row in chunk.rows] == [2]
    assert chunk.ended
    assert plant.closed == 1
