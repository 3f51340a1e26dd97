"""The best that each simulated run could have done, had it known its parameters and every disturbance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dctmpc import Process, optimum
from orchestrator.comparison.outcomes import Outcome

_Case = tuple[str, tuple[float, ...], bytes]


def with_optima(outcomes: Sequence[Outcome], say: Callable[[str], None]) -> list[Outcome]:
    """Runs with the same process, parameters and disturbances share one solve. `say` hears of each."""
    cases: dict[_Case, list[int]] = {}
    problems: dict[_Case, tuple[Process, dict[str, float], np.ndarray]] = {}
    for index, outcome in enumerate(outcomes):
        if outcome.status == "finished" and outcome.settings["plant.kind"] == "simulated":
            process, rows = outcome.load()
            parameters = {name: outcome.settings[f"plant.parameters.{name}"] for name in process.parameter_names}
            columns = [rows[f"w.{name}"].fill_null(0).to_numpy()[: process.steps] for name in process.state_names]
            disturbances = np.column_stack(columns) + 0.0  # which turns -0.0 into 0.0
            key = outcome.goal.key, tuple(parameters.values()), disturbances.tobytes()
            cases.setdefault(key, []).append(index)
            problems.setdefault(key, (process, parameters, disturbances))
    if not cases:
        say("No run has an optimum: that takes a finished run of a simulated plant.")

    solved = list(outcomes)
    for count, (key, indices) in enumerate(cases.items(), start=1):
        best = optimum(*problems[key])
        found = f"{best.score:.5g}" if best.solved else "not found, so it has no ratio"
        say(f"[{count}/{len(cases)}] The optimum for {outcomes[indices[0]].name} is {found}")
        for index in indices if best.solved else ():
            solved[index] = replace(outcomes[index], optimum=float(best.score))
    return solved
