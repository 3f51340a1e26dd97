"""`variants.search`: its ranges, and the runs of a trial. The last axis of its campaign holds one trial."""

from __future__ import annotations

import random
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from dctmpc import InputError
from dctmpc.io import KeyPath
from orchestrator.campaign.schema import MAX_RUNS, SearchSettings
from orchestrator.campaign.variants import Range, Resolver, check_keys, read_ranges, too_many_runs
from orchestrator.store.records import SearchRecord

if TYPE_CHECKING:
    from orchestrator.campaign.loading import Campaign, RunSpec

SEARCH: KeyPath = ("variants", "search")

_NOT_SETTINGS = ("name", "seed", "repeats")
_STARTS = 50  # points that are tried for a valid first trial, if the middle of the ranges is not one


@dataclass(frozen=True)
class Search:
    settings: SearchSettings
    seed: int
    ranges: Sequence[Range]
    first: dict[str, float]  # the values of trial 1, which are valid


def with_search(campaign: Campaign, settings: SearchSettings, seed: int, resolve: Resolver) -> Campaign:
    """A campaign whose own runs are those of the first trial, so that whatever checks a campaign checks that."""
    document, at = campaign.document, (*SEARCH, "ranges")
    ranges = read_ranges(document, at, resolve)
    for item in ranges:
        if item.key in _NOT_SETTINGS:
            raise InputError(f"{item.place}: {item.key}: is no setting to search for. Set it at the top.")
    check_keys([*campaign.axes, *([item.assigned(item.low)] for item in ranges)])
    errors = []
    for values in _starts(ranges, seed):
        first = _at(replace(campaign, axes=[*campaign.axes, []], search=Search(settings, seed, ranges, values)), values)
        try:
            specs = list(first.runs(check=True))
        except InputError as error:
            errors.append(error)
        else:
            _check_trial(first, specs, settings.count)
            return first
    raise errors[0]


def trial_runs(campaign: Campaign, number: int, values: Mapping[str, float]) -> list[RunSpec]:
    """Raises InputError if the values are not valid."""
    specs = list(_at(campaign, values).runs(check=True))
    return [_numbered(spec, number, specs[-1].variant) for spec in specs]


def run_names(campaign: Campaign) -> Iterator[tuple[str, str]]:
    """Each `(run, name)` that the campaign may have. Every trial's name has the values of the first."""
    if campaign.search is None:
        yield from ((spec.run, spec.name) for spec in campaign.runs())
        return
    specs = list(campaign.runs())
    for number in range(1, campaign.search.settings.count + 1):
        for spec in (_numbered(spec, number, specs[-1].variant) for spec in specs):
            yield spec.run, spec.name


def search_record(campaign: Campaign) -> SearchRecord | None:
    """For the manifest, before any trial."""
    if campaign.search is None:
        return None
    settings, specs = campaign.search.settings, list(campaign.runs())
    return SearchRecord(
        count=settings.count,
        generation=settings.generation,
        score=settings.score,
        maximize=bool(specs[0].process.objective.maximize),
        trial_runs=len(specs),
        trial_steps=sum(spec.process.steps for spec in specs),
        trials=[],
    )


def refuse_search(campaign: Campaign, reason: str) -> None:
    """For a command that needs to know all the runs in advance."""
    if campaign.search:
        remedy = "Use the best.yaml that `dctmpc run` writes, or add --set variants.search=null."
        raise campaign.document.error([(SEARCH, f"{reason}. {remedy}")])


def _starts(ranges: Sequence[Range], seed: int) -> Iterator[dict[str, float]]:
    yield {item.key: item.at(0.5) for item in ranges}
    draw = random.Random(seed).random
    for _ in range(_STARTS):
        yield {item.key: item.at(draw()) for item in ranges}


def _at(campaign: Campaign, values: Mapping[str, float]) -> Campaign:
    assert campaign.search
    entry = {path: leaf for item in campaign.search.ranges for path, leaf in item.assigned(values[item.key]).items()}
    return replace(campaign, axes=[*campaign.axes[:-1], [entry]])


def _numbered(spec: RunSpec, trial: int, variants: int) -> RunSpec:
    own = spec.run.removeprefix("run-001") if variants == 1 else spec.run
    return replace(
        spec,
        run="-".join(filter(None, (f"trial-{trial:03}", own.lstrip("-")))),
        name=f"trial {trial}, {spec.name}",
        variant=(trial - 1) * variants + spec.variant,
        trial=trial,
    )


def _check_trial(campaign: Campaign, specs: Sequence[RunSpec], count: int) -> None:
    document = campaign.document
    if any(spec.reactor.settings.real for spec in specs):
        reason = "cannot drive real reactors, since it tries settings that break limits, and many batches in turn."
        raise document.error([(SEARCH, f"{reason} Search with plant.kind: simulated, then run the best trial.")])
    if len({(spec.process.objective.maximize, spec.process.objective.minimize) for spec in specs}) > 1:
        reason = "cannot give a trial one score, since its variants' processes have different objectives."
        raise document.error([(SEARCH, f"{reason} Search each in a campaign of its own.")])
    simulators = any(spec.settings["plant"]["kind"] == "simulator" for spec in specs)
    if simulators and document.get(("plant", "kind")) != "simulator":
        reason = "could not find a variant's own simulator after a resume."
        raise document.error([(SEARCH, f"{reason} Set plant.kind: simulator at the top.")])
    if count * len(specs) > MAX_RUNS:
        raise too_many_runs(document)
