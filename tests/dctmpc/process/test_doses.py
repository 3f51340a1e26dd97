"""The keys of boluses in a process file, and rounding to what a device can give."""

import numpy as np
import pytest

from dctmpc import ControllerSettings, InputError, ModelSettings
from dctmpc.process.doses import DOWN, NEAREST, UP, Doses
from tests.boluses import JAR, dosed, jar


def test_a_bolus_rests_at_no_dose_and_its_limits_hold_always(tmp_path):
    process = jar(tmp_path, schedules={"warm": {"values": [[0, 1], ["120 min", 0.5]], "period": "0.125 d"}})
    assert (process.boluses.tolist(), process.rest_input.tolist(), process.limits) == ([True], [0], "always")
    assert process.timetable[:, 0].tolist() == [1, 1, 0.5] * 4 + [1]
    assert process.clock(1, 1.0).tolist() == [2, 1]
    assert not jar(tmp_path, derivatives=JAR["derivatives"] | {"made": "dose"}).boluses.any()


def test_a_schedule_changes_at_its_step_however_that_time_is_rounded(tmp_path):
    process = jar(tmp_path, sample_time=0.1, schedules={"warm": [[0, 1], [0.3, 2], [0.7, 3]]})
    assert process.timetable[:9, 0].tolist() == [1, 1, 1, 2, 2, 2, 2, 3, 3]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"schedules": {"warm": [[0, 1], [2.4, 0.5]]}}, r"line \d+.*between two steps.*Use 2 or 3"),
        ({"schedules": {"warm": {"values": [[0, 1]], "period": 1.5}}}, "period.*Use 1 or 2"),
        ({"schedules": {"warm": {"values": [[0, 1], [4, 2]], "period": 4}}}, "more than the last, 4"),
        ({"schedules": {"warm": [[1, 1]]}}, "must start at 0"),
        ({"schedules": {"warm": 37}}, "goes under `constants`"),
        ({"schedules": {"warm": [0, 1]}}, r"rows of \[time, value\]"),
        ({"schedules": {"warm": [[0, 1]], "sugar": [[0, 1]]}}, "already defined under `states`"),
        ({"jumps": {"suger": "1"}}, "Did you mean sugar"),
        ({"jumps": {"sugar": "sugar + doze"}}, "`doze` is not defined"),
        ({"jumps": {"sugar": "sugar / dose"}}, "the jump of sugar is undefined"),
        ({"inputs": dosed(min_dose=5)}, "at most 4"),
        ({"inputs": dosed(min_dose=1, bounds=[-1, 4])}, r"Make the bounds \[0, 4\]"),
        ({"inputs": dosed(min_dose=3.5, resolution=3)}, "no multiple"),
        ({"inputs": dosed(resolution=1, max_move=0.5)}, "could never change"),
        ({"soft_constraints": {"lean": "dose <= 1"}}, "needs a price"),
        ({"soft_constraints": {"lean": {"keep": "dose", "price": 1}}}, "compares nothing"),
        ({"soft_constraints": {"lean": {"keep": "dose <= 1", "price": -1}}}, "positive cost"),
    ],
)
def test_a_slip_is_named_with_its_remedy(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        jar(tmp_path, **changes)


def test_networks_are_refused(tmp_path):
    ((_, message),) = ModelSettings(kind="network").problems(ControllerSettings(), jar(tmp_path, limits="samples"))
    assert "`jumps`" in message


@pytest.mark.parametrize("keys", [{"min_dose": 0.7}, {"resolution": 0.3}, {"min_dose": 0.7, "resolution": 0.3}])
@pytest.mark.parametrize("threshold", [NEAREST, DOWN, UP])
def test_rounded_doses_can_be_given_stay_so_and_add_up_to_what_was_wanted(tmp_path, keys, threshold):
    doses, rng = Doses(jar(tmp_path, inputs=dosed(**keys))), np.random.default_rng(0)
    wanted = 3.5 * rng.random((300, 1)) ** 4
    given = doses.carried(wanted, threshold=threshold)
    assert ((given == 0) | (given >= keys.get("min_dose", 0)) & (given <= 4)).all()
    assert "resolution" not in keys or given / 0.3 == pytest.approx(np.round(given / 0.3), abs=1e-12)
    assert np.abs(np.cumsum(given - wanted)).max() < 0.9
    assert (doses.carried(given) == given).all()


def test_an_input_that_was_given_by_others_is_not_rounded(tmp_path):
    doses = Doses(jar(tmp_path, inputs=dosed(min_dose=1)))
    assert doses.carried(np.full((2, 1), 0.4), np.full((2, 1), 0.4)).tolist() == [[0.4], [0]]
