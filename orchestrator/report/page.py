"""Assemble the report of a campaign."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from dctmpc.process.expressions import constraints_of
from orchestrator.comparison import Ranking, rank_variants, read_outcomes
from orchestrator.report import answers
from orchestrator.report.frame import render
from orchestrator.report.overview import MOST_KEYS, describe_overview, json_numbers
from orchestrator.report.packing import pack_runs
from orchestrator.report.runs import STATUSES, PlottedRun, load_run, objective_title
from orchestrator.report.search import describe_search, which_trial_won
from orchestrator.store import RunRecord, Store
from orchestrator.store.trials import Trials, unasked

_SCRIPTS = ("overview.js", "reactor.js", "page.js")
_COUNTS = ("steps", "violations", "uncertified_steps", "fallback_steps", "adapted_steps", "contradictions")


def render_page(store: Store, most: int | None = None) -> str:
    manifest, rankings = store.manifest(), rank_variants(read_outcomes(store))
    records = list(store.observed_records())
    read = _worth_reading(records, rankings, most)
    runs = [load_run(store, record, record.run in read) for record in records]
    places = {record.run: index for index, record in enumerate(records)}
    sections = {run: n for n, ranking in enumerate(rankings) for variant in ranking.variants for run in variant.runs}
    ordered = sorted(runs, key=lambda run: -run.process.steps)  # A section is drawn for its first run's process.
    groups = {r.goal.key: [run for run in ordered if sections[run.record.run] == n] for n, r in enumerate(rankings)}
    trials = Trials(store, manifest.search) if manifest.search and runs else None
    winners = [trials.best if trials else ranking.winner for ranking in rankings]
    overviews = [
        describe_overview(groups[r.goal.key], winner.runs if winner else (), places)
        for r, winner in zip(rankings, winners, strict=True)
    ]
    data = {
        "search": trials and describe_search(trials, objective_title(runs[0].process), places),
        "statuses": STATUSES,
        "overviews": overviews,
        "runs": [
            _describe_run(run) | {"overview": sections[run.record.run], "series": series}
            for run, series in zip(runs, pack_runs(runs), strict=True)
        ],
    }
    return render(
        "page.html",
        _SCRIPTS,
        data,
        manifest=manifest,
        trials=trials,
        unasked=any(unasked(manifest)),
        statuses=Counter(record.status for record in records),
        unread=len(records) - len(read),
        sections=[
            _section(r, groups[r.goal.key], overview, trials) for r, overview in zip(rankings, overviews, strict=True)
        ],
        places=places,
        most_keys=MOST_KEYS,
    )


def _worth_reading(records: Sequence[RunRecord], rankings: Sequence[Ranking], most: int | None) -> set[str]:
    """Under a cap: the winners, up to half the cap of runs in trouble, and an even spread of the rest."""
    if most is None or len(records) <= most:
        return {record.run for record in records}
    winners = [ranking.winner.runs[0] for ranking in rankings if ranking.winner]
    troubled = sorted(filter(_troubled, records), key=lambda record: -record.results.get("violations", 0))
    chosen = {*winners, *(record.run for record in troubled[: most // 2])}
    rest = [record.run for record in records if record.run not in chosen]
    return chosen | {rest[i] for i in np.linspace(0, len(rest) - 1, max(most - len(chosen), 0), dtype=int)}


def _troubled(record: RunRecord) -> bool:
    counts = ("violations", "uncertified_steps", "contradictions")
    return record.status == "failed" or any(record.results.get(name) for name in counts)


def _section(
    ranking: Ranking, runs: Sequence[PlottedRun], overview: dict[str, Any], trials: Trials | None
) -> dict[str, Any]:
    troubled = [run.record for run in runs if _troubled(run.record)]
    return {
        "process": runs[0].process,
        "objective": objective_title(runs[0].process),
        "ranking": ranking,
        "overview": overview,
        "answers": {
            "Which variant won?": which_trial_won(trials) if trials else answers.who_won(ranking, runs),
            "Did every reactor stay within its limits?": answers.was_it_safe(runs),
            "What was learned about the parameters?": answers.what_was_learned(runs),
        },
        "constraints": list(constraints_of(runs[0].process)),
        "estimated": list(dict.fromkeys(name for run in runs for name in run.estimated)),
        "extremes": answers.extremes(runs),
        "troubled": sorted(troubled, key=lambda r: (-r.results.get("violations", 0), r.status != "failed")),
    }


def _describe_run(run: PlottedRun) -> dict[str, Any]:
    record = run.record
    return {
        "run": record.run,
        "name": run.label,
        "variant": record.variant,
        "status": record.status,
        "error": record.error and record.error[:500],
        "kind": run.kind,
        "certificate": record.certificate,
        "real": record.real,
        "estimatedStates": run.estimated,
        "estimatedObjective": bool(record.results.get("estimated")),
        "assays": [[name, *map(json_numbers, run.assays_of(name))] for name in record.assayed],
        "assayLimits": [
            [name, side, *map(json_numbers, points)]
            for name in record.assayed
            for side in (-1, 1)
            if (points := run.assays_of(name, side))[0]
        ],
        "objective": json_numbers([record.results.get("objective")])[0],
        "truth": [record.given.get(f"true.{name}") for name in run.process.parameter_names],
        **{name: record.results.get(name, 0) for name in _COUNTS},
    }
