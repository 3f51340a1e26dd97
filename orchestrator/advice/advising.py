"""Take each reactor's controller through its log, and ask it for the next step."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dctmpc import Decision, Design, InputError, Process, design_controller, make_controller
from dctmpc.calibration.batches import Batch
from dctmpc.io import suggest
from dctmpc.io.log_settings import folded
from dctmpc.process.sensors import Sensors
from orchestrator.advice.history import History
from orchestrator.advice.logs import load_logs
from orchestrator.campaign import Campaign, RunSpec
from orchestrator.campaign.search import refuse_search

_SAME = 1e-9  # of an input's range


@dataclass(frozen=True)
class Advice:
    reactor: str
    process: Process
    history: History
    decision: Decision | None  # None once the batch is over
    remarks: list[str]

    @property
    def certified(self) -> bool:
        return bool(self.decision and self.decision.status in ("certified", "fallback") and not self.disputed)

    @property
    def disputed(self) -> bool:
        """Today's samples contradict the log. A forgotten dose does that too, and here someone can go and look."""
        return bool(self.decision and self.decision.set_aside)


def advice_for(campaign: Campaign, log: Path, say: Callable[[str], None]) -> tuple[list[Advice], list[str]]:
    """For each reactor of the log, and the remarks on the log itself."""
    refuse_search(campaign, "has not chosen the settings to advise with")
    specs, designs, found = list(campaign.runs()), dict[str, Design](), []
    batches, remarks = load_logs(log, specs[0].process)
    chosen = [_run_of(batch, specs, log) for batch in batches]
    histories = [
        History(spec.process, Sensors(spec.process, spec.reactor.settings.uncertainty()), batch)
        for spec, batch in zip(chosen, batches, strict=True)
    ]
    for batch, spec, history in zip(batches, chosen, histories, strict=True):
        if spec.design not in designs:
            own = spec.reactor.settings
            designs[spec.design] = design_controller(spec.process, own.controller, own.model, own.uncertainty(), say)
        say(f"Going through the log of {batch.name}")
        found.append(_advised(batch.name, spec, designs[spec.design], history))
    return found, remarks


def _run_of(batch: Batch, specs: Sequence[RunSpec], log: Path) -> RunSpec:
    """The run of that name. Any will do if they all have one controller."""
    named = [spec for spec in specs if folded(batch.name) in (folded(spec.name), folded(spec.run))]
    if not named and len({spec.design for spec in specs}) > 1:
        remedy = f"Name it as one of its runs, in a column `reactor`. {suggest(batch.name, [s.name for s in specs])}"
        raise InputError(f"{log}: the campaign has several controllers, and none for {batch.name}. {remedy}")
    spec, start = (named or specs)[0], batch.start.mean(axis=0)
    if spec.process.input_names != specs[0].process.input_names or not np.allclose(
        start, specs[0].process.initial_state
    ):
        raise InputError(f"{log}: {batch.name} has other inputs or another `initial`. Give it a campaign of its own.")
    return spec


def _advised(name: str, spec: RunSpec, design: Design, history: History) -> Advice:
    """A step whose advice was followed is kept as it was planned, so a run's own log leads to that run's inputs."""
    process, settings, remarks = design.process, spec.reactor.settings, [*history.remarks]
    if history.now >= process.steps:
        return Advice(name, process, history, None, remarks)
    told = settings.plant.true_parameters(process) if settings.controller.kind == "known" else None
    controller, slack = make_controller(design, told), _SAME * np.ptp(process.input_bounds, axis=0)
    state = controller.start(spec.reactor.controller_seed)
    for step in range(history.now + 1):
        measurement, assays = history.arriving(step)
        after, taken = _, advised = controller.step(state, measurement, assays=assays)
        if step < history.now and (np.abs(advised.input - history.inputs[step]) > slack).any():
            after, taken = controller.step(state, measurement, assays=assays, applied=history.inputs[step])
        state = after
        remarks += _remarks(process, history, step, advised, taken)
    return Advice(name, process, history, taken, remarks)


def _remarks(process: Process, history: History, step: int, advised: Decision, taken: Decision) -> Iterator[str]:
    for signal, time, value, *_ in taken.set_aside:
        yield f"{signal} = {value:g} at time {time:g} contradicts the model, and was set aside. Check it."
    if step == history.now - 1:
        for name in np.array(process.input_names)[process.boluses & (advised.input != 0) & (taken.input == 0)]:
            yield f"No {name} is logged at step {step}, where some was advised. If it was given, add it and ask again."
