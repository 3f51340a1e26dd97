"""`dctmpc check`: list a campaign's runs, and say whether each controller can certify a first plan."""

from __future__ import annotations

import os
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import typer

from dctmpc import Design, InputError, Verdict, check_design, make_controller
from dctmpc.control.wording import chance_text
from dctmpc.design.diagnosis import NO_SOURCE
from dctmpc.process.sensors import Sensors
from dctmpc.process.uncertainty import gaussian
from orchestrator.campaign import Campaign, RunSpec, load_campaign
from orchestrator.campaign.search import Search, trial_runs
from orchestrator.cli.conventions import FAILED
from orchestrator.cli.options import CampaignFile, Overrides, parse_overrides
from orchestrator.listener import Listener
from orchestrator.real import RealRun, inspect_plants
from orchestrator.running.preparation import designed
from orchestrator.terminal.display import ProgressDisplay, plain_console, printable
from workers.own_simulator import SimulatorSettings
from workers.simulated import simulated_plant
from workers.spec import MeasurementSettings

MAX_LISTED = 200
_POOR = 0.9  # of the best result


def check(campaign: CampaignFile, overrides: Overrides = None) -> None:
    """Validate a campaign, list its runs and try each first plan. Exits with 1 if a batch cannot be certified."""
    loaded, console = load_campaign(campaign, parse_overrides(overrides)), plain_console()
    well = check_campaign(loaded, ProgressDisplay(), lambda line: console.print(printable(line)))
    raise typer.Exit(0 if well else FAILED)


def check_campaign(campaign: Campaign, listener: Listener, say: Callable[[str], None]) -> bool:
    """Returns whether all is well. It starts nothing, and writes only to the model cache."""
    first: dict[str, RunSpec] = {}
    runs: dict[str, list[str]] = defaultdict(list)
    plants, count, tried = {}, 0, set[str]()
    specs = trial_runs(campaign, 1, campaign.search.first) if campaign.search else campaign.runs()
    for count, spec in enumerate(specs, start=1):
        first.setdefault(spec.design, spec)
        runs[spec.design].append(spec.run)
        if spec.reactor.settings.real:
            plants[spec.run] = RealRun(spec.process, spec.reactor.settings)
        if isinstance(plant := spec.reactor.settings.plant, SimulatorSettings) and repr(plant) not in tried:
            tried.add(repr(plant))
            _try_simulator(campaign, spec)
        if count <= MAX_LISTED:
            say(spec.run if spec.name == spec.run else f"{spec.run}  {spec.name}")
    total = count * (campaign.search.settings.count if campaign.search else 1)
    say(f"The campaign is valid, and has {total} run{'s' * (total > 1)}.")
    if campaign.search:
        for line in _describe_search(campaign.search):
            say(line)
    for warning in campaign.warnings():
        say(f"Warning: {warning}")
    if plants:
        inspect_plants(plants, say)
        say(
            f"Real reactors: {len(plants)} answered, and all their readings and inputs are usable. Nothing was written."
        )

    well = True
    for key, spec in first.items():
        settings, names = spec.reactor.settings, runs[key]
        scope = "All runs" if len(names) == count else names[0] + f" and {len(names) - 1} more" * (len(names) > 1)
        try:
            design = designed(spec.process, settings, listener.message)
        except InputError as error:
            raise campaign.document.error([(("process",), str(error))]) from None
        if settings.controller.kind == "custom":
            for warning in _try_policy(campaign, spec, design):
                say(warning)
        if not settings.controller.certifies:
            say(f"{scope}: the {settings.controller.kind} controller certifies nothing.")
            continue
        verdict = check_design(design, listener.message)
        well &= verdict.certified and verdict.finishes is not False
        outcome = f"is certified for {verdict.steps} steps" if verdict.certified else "CANNOT be certified"
        say(f"{scope}: the first plan {outcome}.")
        say(f"  Model: {settings.model.kind}. Certificate: {design.controller.certificate}.")
        if settings.measurement != MeasurementSettings():
            say(f"  Samples: {_samples(design)}.")
        if allowed := _allowances(design):
            say(f"  It allows for: {allowed}.")
        if gaussian(design.uncertainty):
            say(f"  {chance_text(design.uncertainty.risk)}")
        if settings.controller.adapt:
            say("  If the samples refute the model, it is widened, and later steps are `adapted`.")
        for line in _advice(verdict):
            say(f"  {line}")
    return well


def _describe_search(search: Search) -> Iterator[str]:
    count, generation = search.settings.count, min(search.settings.generation, search.settings.count)
    yield f"It is a search. Trials: {count}, {generation} at a time. Score: the {search.settings.score} of their runs."
    for item in search.ranges:
        yield f"  {item.key}: {'whole numbers ' * item.whole}from {item.low:g} to {item.high:g}"
    yield "Only the first trial is listed and checked, since the others depend on the results."


def _try_simulator(campaign: Campaign, spec: RunSpec) -> None:
    try:
        simulated_plant(spec.process, spec.reactor).close()
    except Exception as error:  # the user's own code
        cause = (
            error if isinstance(error, InputError) else f"{type(error).__name__}: {error}. Check it and its options."
        )
        raise campaign.document.error([(("plant", "factory"), f"{spec.run} cannot begin. {cause}")]) from None


def _try_policy(campaign: Campaign, spec: RunSpec, design: Design) -> Iterator[str]:
    """On the samples with which the nominal plant begins: from its folder, and then from the design's copy alone."""
    process, sensors = design.process, Sensors(design.process, design.uncertainty)
    truth = sensors.truth(process.initial_state, process.rest_input, process.nominal_parameters, 0)

    def begin(folder: str) -> None:
        settings = design.controller.model_copy(update={"filter": False, "folder": folder})
        controller = make_controller(replace(design, controller=settings))
        controller.step(controller.start(), np.where(sensors.arriving(0), truth, np.nan))

    try:
        begin(design.controller.folder)
    except Exception as error:  # the user's own code
        cause = error if isinstance(error, InputError) else "".join(traceback.format_exception(error, limit=-2))
        raise campaign.document.error(
            [(("controller", "factory"), f"{spec.run} cannot begin.\n{cause}".rstrip())]
        ) from None
    try:
        begin(os.devnull)
    except Exception as error:
        yield (
            f"Warning: the stored copy of {design.controller.factory} fails ({error}), and a search, a resume or "
            "another machine may need it. List the files that it reads in controller.files."
        )


def _allowances(design: Design) -> str:
    """The declared ways in which the plant may differ from the equations."""
    process, declared = design.process, design.uncertainty
    per = f" per {process.time_unit or 'unit of time'}"
    parts = [
        f"{item.name} varying freely" if item.drift == "any" else f"{item.name} drifting by {item.drift:g}{per}"
        for item in process.parameters
        if item.drift
    ]
    parts += [f"{name} off by {100 * share:g}%" for name, share in declared.actuation.items()]
    parts += [f"{name} disturbed by {100 * share:g}% a step" for name, share in declared.relative_disturbance.items()]
    return "; ".join(parts)


def _samples(design: Design) -> str:
    """Each signal is named, since a state that the campaign leaves out is taken to be measured exactly."""
    sensors, parts = Sensors(design.process, design.uncertainty), []
    for n, name in enumerate(design.process.signal_names):
        errors = [f"{sensors.bound[n]:.4g}"] * bool(sensors.bound[n])
        errors += [f"{100 * sensors.relative[n]:.4g}%"] * bool(sensors.relative[n])
        often = "at every step" if sensors.every[n] == 1 else f"every {sensors.every[n]} steps"
        late = f", {sensors.delay[n]} late" * bool(sensors.delay[n])
        accuracy = f"to ±{' + '.join(errors)}" if errors else "exactly"
        parts.append(f"{name} {often}{late}, {accuracy}" if sensors.sampled[n] else f"{name} never")
    return "; ".join(parts)


def _advice(verdict: Verdict) -> Iterator[str]:
    if verdict.source == NO_SOURCE:
        yield f"Warning: expect the batch to break a limit, even at the nominal parameters. {verdict.problem}"
    elif verdict.problem:
        yield f"{'Further ahead' if verdict.certified else 'Constraint'}: {verdict.problem}"
        yield f"Largest source of tube width (the spread of what may happen): {verdict.source}."
    if verdict.shortage:
        yield f"The measurements are NOT enough. {verdict.shortage}"
    elif verdict.problem:
        yield f"What to change: {verdict.remedy}"
    if verdict.between:
        yield f"Warning: {verdict.between}"
    if verdict.finishes:
        yield "The measurements are enough to keep the limits: every step of its simulated batches is covered."
    if verdict.share is not None:
        text = f"the nominal batch reaches {verdict.share:.0%} of the best possible result."
        yield f"With them, {text}" if verdict.share >= _POOR else f"Warning: {text} More samples may raise that."
