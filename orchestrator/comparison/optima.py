"""The best that each simulated run could have done, had it known its parameters and every disturbance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dctmpc import Process, optimum
from orchestrator.comparison.outcomes import Outcome

_Case = tuple[str, tuple[float, ...], bytes]
_BEATEN = 1.002


def with_optima(outcomes: Sequence[Outcome], say: Callable[[str], None]) -> list[Outcome]:
    """Runs with the same process, start, parameters and disturbances share one solve. `say` hears of each."""
    cases: dict[_Case, list[int]] = {}
    problems: dict[_Case, tuple[Process, dict[str, float], np.ndarray]] = {}
    for index, outcome in enumerate(outcomes):
        if outcome.status == "finished" and outcome.settings["plant.kind"] == "simulated":
            process, rows = outcome.load()
            parameters = {name: outcome.settings[f"plant.parameters.{name}"] for name in process.parameter_names}
            disturbances = np.zeros((process.steps, len(process.states)))  # a plant's own states have none
            for i, column in enumerate(f"w.{name}" for name in process.state_names):
                if column in rows.column_names:  # adding turns -0.0 into 0.0
                    disturbances[:, i] += rows[column].fill_null(0).to_numpy()[: process.steps]
            start = [outcome.settings.get(f"plant.initial.{state.name}", state.initial) for state in process.states]
            key = process.digest, (*parameters.values(), *start), disturbances.tobytes()
            cases.setdefault(key, []).append(index)
            problems.setdefault(key, (_starting_at(process, start), parameters, disturbances))
    if not cases:
        say("No run has an optimum: that takes a finished run of a simulated plant, with known equations.")

    solved = list(outcomes)
    for count, (key, indices) in enumerate(cases.items(), start=1):
        best = optimum(*problems[key])
        found = f"{best.score:.5g}" if best.solved else "not found, since no try kept the limits. It has no ratio."
        say(f"[{count}/{len(cases)}] The optimum for {outcomes[indices[0]].name} is {found}")
        for index in indices if best.solved else ():
            share = _share(outcomes[index], float(best.score))
            solved[index] = replace(outcomes[index], optimum=float(best.score), share=share)
        if any((solved[index].share or 0) > _BEATEN for index in indices):
            say("      A run did better. Unless it broke a limit, this optimum is only a local one.")
    return solved


def _starting_at(process: Process, start: Sequence[float]) -> Process:
    states = tuple(replace(state, initial=value) for state, value in zip(process.states, start, strict=True))
    return process if states == process.states else replace(process, states=states)


def _share(outcome: Outcome, best: float) -> float | None:
    """For tracking: the share of the best improvement on staying at the initial state."""
    score, goal = outcome.results.get("objective", np.nan), outcome.goal
    if goal.maximize or goal.minimize:
        gain, most = (score, best) if goal.maximize else (-score, -best)
        if most > 0:
            return float(gain / most)
        return float(most / gain) if most < 0 and gain < 0 else None  # both are costs
    process, rows = outcome.load()
    parameters = [outcome.settings[f"plant.parameters.{name}"] for name in process.parameter_names]
    inputs = np.column_stack([rows[f"u.{name}"].to_numpy() for name in process.input_names])
    start = [rows[f"x.{name}"][0].as_py() for name in process.state_names]
    staying = process.score(np.tile(start, (len(rows), 1)), inputs, parameters)
    return float((staying - score) / (staying - best)) if staying > best else None
