"""`dctmpc check`: list a campaign's runs, and say whether each controller can certify a first plan."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable

import typer

from dctmpc import InputError, check_design, design_controller
from dctmpc.control.diagnosis import NO_SOURCE
from dctmpc.settings import BASELINES
from orchestrator.campaign import Campaign, RunSpec, load_campaign
from orchestrator.cli.conventions import FAILED
from orchestrator.cli.options import CampaignFile, Overrides, parse_overrides
from orchestrator.listener import Listener
from orchestrator.real import RealRun, inspect_plants
from orchestrator.terminal.display import ProgressDisplay, plain_console, printable

MAX_LISTED = 200


def check(campaign: CampaignFile, overrides: Overrides = None) -> None:
    """Validate a campaign, list its runs and try each first plan. Exits with 1 if a batch cannot be certified."""
    loaded, console = load_campaign(campaign, parse_overrides(overrides)), plain_console()
    well = check_campaign(loaded, ProgressDisplay(), lambda line: console.print(printable(line)))
    raise typer.Exit(0 if well else FAILED)


def check_campaign(campaign: Campaign, listener: Listener, say: Callable[[str], None]) -> bool:
    """Returns whether all is well. It starts nothing, and writes only to the model cache."""
    first: dict[str, RunSpec] = {}
    runs: dict[str, list[str]] = defaultdict(list)
    plants, count = {}, 0
    for count, spec in enumerate(campaign.runs(), start=1):
        first.setdefault(spec.design, spec)
        runs[spec.design].append(spec.run)
        if spec.reactor.settings.real:
            plants[spec.run] = RealRun(spec.process, spec.reactor.settings)
        if count <= MAX_LISTED:
            say(spec.run if spec.name == spec.run else f"{spec.run}  {spec.name}")
    say(f"The campaign is valid, and has {count} run{'s' * (count > 1)}.")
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
            design = design_controller(
                spec.process, settings.controller, settings.model, settings.uncertainty(), listener.message
            )
        except InputError as error:
            raise campaign.document.error([(("process",), str(error))]) from None
        if settings.controller.kind in BASELINES:
            say(f"{scope}: the {settings.controller.kind} controller certifies nothing.")
            continue
        verdict = check_design(design)
        well &= verdict.certified and verdict.finishes is not False
        outcome = f"is certified for {verdict.steps} steps" if verdict.certified else "CANNOT be certified"
        say(f"{scope}: the first plan {outcome}.")
        say(f"  Model: {settings.model.kind}. Certificate: {design.controller.certificate}.")
        if verdict.source == NO_SOURCE:
            say(f"  Warning: expect the batch to break a limit, even at the nominal parameters. {verdict.problem}")
            say(f"  What to change: {verdict.remedy}")
        elif verdict.problem:
            say(f"  {'Further ahead' if verdict.certified else 'Constraint'}: {verdict.problem}")
            say(f"  Largest source of tube width (the spread of what may happen): {verdict.source}.")
            say(f"  What to change: {verdict.remedy}")
        if verdict.finishes:
            say("  The measurements are enough: every step of its simulated batches is covered.")
        elif verdict.shortage:
            say(f"  The measurements are NOT enough. {verdict.shortage}")
    return well
