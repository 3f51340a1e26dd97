"""The published processes, their plants and their ceilings.

The processes and plants are those that `dctmpc init` writes. `ceilings.json` holds the best result known for each
plant. Those figures came with the processes: they are data, not computed here, and not proven to be global optima.
"""

import json
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import numpy as np

from dctmpc import Process
from orchestrator.campaign import load_campaign

CAMPAIGNS = Path(str(resources.files("configs"))) / "published"
CEILINGS: dict[str, dict[str, float]] = json.loads(Path(__file__).with_name("ceilings.json").read_text("utf-8"))


@dataclass(frozen=True)
class Case:
    """One process, with each plant's true parameters and ceiling by the plant's name."""

    process: Process
    plants: dict[str, dict[str, float]]
    ceilings: dict[str, float]

    def share(self, plant: str, score: float) -> float:
        """1 at the ceiling. For tracking it is the share of the best improvement on staying at the initial state."""
        process, ceiling = self.process, self.ceilings[plant]
        if process.objective.final:
            return score / ceiling if process.objective.maximize else ceiling / score
        states, inputs = (np.tile(row, (process.steps + 1, 1)) for row in (process.initial_state, process.rest_input))
        staying = process.score(states, inputs, process.parameter_values(self.plants[plant]))
        return (staying - score) / (staying - ceiling)


def load_case(name: str) -> Case:
    runs = list(load_campaign(CAMPAIGNS / f"{name}.yaml").runs())
    plants = {run.name: run.reactor.settings.plant.true_parameters(run.process) for run in runs}
    return Case(runs[0].process, plants, CEILINGS[name])
