"""The last steps of a noisy batch, in which the volume runs out while the substrate must not."""

import pytest

from dctmpc import design_controller, make_controller
from orchestrator.campaign import load_campaign
from workers.reactor import Reactor
from workers.simulated import SimulatedPlant


@pytest.mark.slow
def test_a_certificate_for_the_rest_of_the_batch_is_never_given_up_for_a_shorter_one():
    campaign = {
        "process": "penicillin",
        "plant": {"parameters": {"Y_xs": 0.35, "S_i": 188}},
        "measurement": {"bound": {"X": 0.005, "S": 0.002, "P": 0.002, "V": 0.002}},
    }
    spec = next(load_campaign(campaign).runs())
    settings, process = spec.reactor.settings, spec.process
    controller = make_controller(design_controller(process, uncertainty=settings.uncertainty()))
    *rows, _ = Reactor(process, controller, SimulatedPlant(process, settings, 1), 1, 25).advance(200).rows
    ends = [row["step"] + row["cover"] for row in rows]
    assert set(ends[ends.index(100) :]) == {100}
