"""Trouble at a real reactor is announced as it begins, and not at every step."""

import math

from orchestrator.real import RealRun
from orchestrator.real.alarms import Alarms, latest_troubles
from tests.workers.real.bench import first_run


def test_each_kind_of_trouble_is_announced_once_until_it_has_long_been_over(basin):
    spec = first_run(basin())
    alarms = Alarms(RealRun(spec.process, spec.reactor.settings))
    blind, unknown = {"y.level": math.nan, "note": "Why."}, {"gap": True}
    steps = {1: blind, 2: blind, 4: blind, 5: unknown, 6: unknown | {"safe": True}, 7: {"safe": True}, 15: blind}
    steps[17] = {"doubted": True, "note": "It may be right."}
    steps |= {18: {"status": "recovery"}, 19: {"status": "adapted"}}
    rows = ({"step": step, "status": "certified", "y.level": 2.0} | steps.get(step, {}) for step in range(20))
    assert list(filter(None, map(alarms.news, rows))) == [
        ("fault", "step 1: a sample is missing. Why."),
        ("uncertified", "step 5: an input is unknown."),
        ("safe", "step 6: THE SAFE INPUTS ARE NOT CONFIRMED, so check the reactor now."),
        ("safe", "step 7: the safe inputs apply."),
        ("fault", "step 15: a sample is missing. Why."),
        ("uncertified", "step 17: a limit may be broken, so check the reactor. It may be right."),
        ("uncertified", "step 18: no certificate covers the input."),
        ("adapted", "step 19: the model does not fit, and was widened."),
    ]


def test_a_fault_in_the_assay_file_stands_through_a_missed_step_until_it_is_corrected(basin, journal):
    spec, taken = first_run(basin()), {"step": 0, "status": "certified", "y.level": 2.0, "late_seconds": 0.1}
    run = RealRun(spec.process, spec.reactor.settings, journal=journal)
    journal.append("row", row=taken, faults=["A typo."])
    journal.append("row", row={"step": 1, "status": "recovery", "gap": True})
    assert latest_troubles(run) == ["step 1: an input is unknown.", "A typo."]
    journal.append("row", row=taken | {"step": 2})
    assert latest_troubles(run) == []
