"""The campaigns that are compared, how acados is set up for each, and how a batch is judged."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from benchmarks.acados.peer import Setup
from benchmarks.mismatch.cli import CAMPAIGNS, CEILINGS
from benchmarks.mismatch.loop import Outcome
from benchmarks.published.cases import CEILINGS as PUBLISHED
from dctmpc import optimum
from orchestrator.campaign import RunSpec, load_campaign
from workers.results.batch import Batch
from workers.results.violations import Excess, excess

_KNOWN = CEILINGS | {f"published/{name}": plants for name, plants in PUBLISHED.items()}


class Case(NamedTuple):
    campaign: str  # in configs/
    setup: Setup

    def runs(self) -> list[RunSpec]:
        return list(load_campaign(CAMPAIGNS / f"{self.campaign}.yaml").runs())

    def best(self, spec: RunSpec) -> float:
        """The best result known for that run's plant."""
        if self.campaign in _KNOWN:
            return _KNOWN[self.campaign][spec.name]
        return optimum(spec.process, spec.reactor.settings.plant.parameters).score


# acados has no default cost for these tasks, so each process has weights that suit it. Each back-off is about the least
# with which the real-time iteration keeps the limits in these very runs, which favours it.
_PENICILLIN = Setup(20, (0.005, 0.05), input_weight=0.004, damping=0.02, substeps=3)
_CHO = Setup(20, (0, 0.05), input_weight=0.01, damping=0.03)
CASES = {
    "noisy": Case("assayed", replace(_PENICILLIN, back_off={"X": (0, 0.001), "S": (0.001, 0)})),
    "assayed": Case("laboratory", replace(_PENICILLIN, back_off={"X": (0, 0.045), "S": (0.003, 0), "V": (0, 0.01)})),
    "drifting": Case(
        "mismatch/penicillin-ageing", replace(_PENICILLIN, back_off={"X": (0, 0.006), "S": (0.0015, 0)}, wander=3)
    ),
    "bolus": Case("boluses/cho", replace(_CHO, back_off={"G": (0.13, 0.1), "V": (0, 0.003)})),
    "penicillin": Case("corners", replace(_PENICILLIN, back_off={"X": (0, 0.002), "S": (0.0002, 0), "V": (0, 0.01)})),
    "dompc-bioreactor": Case(
        "published/dompc-bioreactor", Setup(20, (0.02, 0.05), 0.004, 0.05, back_off={"X": (0, 0.0005)}, substeps=2)
    ),
    "dompc-cstr": Case("published/dompc-cstr", Setup(0.6, (100, 100), 0.001, 0.001, back_off={"C_a": (0, 0.002)})),
}


def violations(spec: RunSpec, outcome: Outcome) -> Excess:
    """As a campaign counts them, and so between the samples too where there are boluses."""
    process, rows = spec.reactor.simulated(spec.process), len(outcome.states)
    columns = {f"x.{name}": values for name, values in zip(process.state_names, outcome.states.T, strict=True)}
    for name, values in zip(process.input_names, outcome.inputs.T, strict=True):
        columns[f"u.{name}"] = np.append(values, np.nan)
    truth = spec.reactor.settings.plant.true_parameters(process)
    return excess(Batch.simulated(process, truth, lambda name: columns.get(name, np.full(rows, np.nan))))
