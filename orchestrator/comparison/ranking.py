"""Group repeats into variants, and rank the variants: by safety first, and then by their objective."""

from __future__ import annotations

import math
import re
import statistics
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

from orchestrator.comparison.outcomes import Goal, Outcome, VariantId
from orchestrator.comparison.pairing import with_differences

CONFIDENCE = 0.95

Verdict = Literal["certified", "uncertified", "unfinished", "failed", "violated"]  # from best to worst

_RANKED = ("certified", "uncertified")
# A plant's are addresses.
_NOT_COMPARED = re.compile(r"process$|(repeats|controller\.folder|plant\.(url|nodes|heartbeat|assays|folder))(\.|$)")
_SAME_TASK = "steps|constants|definitions|parameters|derivatives|jumps|schedules|.*initial$"
_ANOTHER_TASK = re.compile(rf"process(?!\.({_SAME_TASK}))")


@dataclass(frozen=True)
class Mean:
    """A mean of `count` values, and half the width of its Student's t interval, which takes two of them."""

    value: float
    margin: float | None
    count: int

    @classmethod
    def of(cls, values: Iterable[float | None]) -> Mean | None:
        from scipy.special import stdtrit

        known = [value for value in values if value is not None and math.isfinite(value)]
        if (count := len(known)) < 2:
            return cls(known[0], None, 1) if known else None
        quantile = float(stdtrit(count - 1, (1 + CONFIDENCE) / 2))
        return cls(statistics.fmean(known), quantile * statistics.stdev(known) / math.sqrt(count), count)

    def overlaps(self, other: Mean) -> bool:
        if self.margin is None or other.margin is None:
            return False
        return abs(self.value - other.value) <= self.margin + other.margin


@dataclass(frozen=True)
class RankedVariant:
    """One variant's repeats. The counts are sums over all of them, and the means use the finished ones."""

    rank: int | None  # only if every repeat finished within its limits; equal results share one
    verdict: Verdict
    campaign: str
    name: str
    settings: dict[str, Any]  # those in which the ranking's variants differ
    runs: tuple[str, ...]
    repeats: int
    finished: int
    objective: Mean | None
    ratio: Mean | None  # of each run's objective to its optimum
    share: Mean | None  # of each run's optimum
    violations: int
    uncertified_steps: int
    fallback_steps: int
    adapted_steps: int
    contradictions: int
    falsified: bool
    differences: tuple[float, ...]  # of each run's objective from that of the reference on the same plant
    estimated: bool  # whether an objective rests on states that were not sampled then


@dataclass(frozen=True)
class Ranking:
    """The variants of one process, best first. `keys` are the settings in which they differ."""

    goal: Goal
    keys: tuple[str, ...]
    variants: tuple[RankedVariant, ...]

    @property
    def winner(self) -> RankedVariant | None:
        """None if no variant finished within its limits."""
        return self.variants[0] if self.variants[0].rank else None


def rank_variants(outcomes: Iterable[Outcome], against: str | None = None) -> list[Ranking]:
    """One ranking for each process. For a folder: `rank_variants(read_outcomes(store))`.

    Variants that change a process's keys are ranked together, unless they change its limits, objective or sample time.
    """
    goals: dict[Goal, dict[VariantId, list[Outcome]]] = defaultdict(lambda: defaultdict(list))
    outcomes, tasks = list(outcomes), dict[object, Goal]()
    for outcome in outcomes if against is None else with_differences(outcomes, against):
        own = [item for item in outcome.settings.items() if _ANOTHER_TASK.match(item[0])]
        task = outcome.variant[0], replace(outcome.goal, key=""), repr(own)
        goals[tasks.setdefault(task, outcome.goal)][outcome.variant].append(outcome)
    return [_rank(goal, list(groups.values())) for goal, groups in goals.items()]


def _rank(goal: Goal, groups: Sequence[Sequence[Outcome]]) -> Ranking:
    def merit(variant: RankedVariant) -> tuple[int, float]:
        cost = (-1 if goal.maximize else 1) * variant.objective.value if variant.objective else math.inf
        return get_args(Verdict).index(variant.verdict), cost

    settings = [group[0].settings for group in groups]
    every_key = dict.fromkeys(key for values in settings for key in values if not _NOT_COMPARED.match(key))
    keys = tuple(key for key in every_key if any(values.get(key) != settings[0].get(key) for values in settings))
    variants = sorted((_pool_repeats(group, keys) for group in groups), key=merit)
    places: dict[tuple[int, float], int] = {}
    ranked = [
        replace(variant, rank=places.setdefault(merit(variant), place))
        for place, variant in enumerate(filter(_competes, variants), start=1)
    ]
    return Ranking(goal, keys, (*ranked, *(variant for variant in variants if not _competes(variant))))


def _competes(variant: RankedVariant) -> bool:
    """A real reactor whose last sample was lost has finished, but has no objective."""
    return variant.verdict in _RANKED and variant.objective is not None


def _pool_repeats(group: Sequence[Outcome], keys: Sequence[str]) -> RankedVariant:
    def total(column: str) -> int:
        return sum(int(outcome.results.get(column) or 0) for outcome in group)

    first, finished = group[0], [outcome for outcome in group if outcome.status == "finished"]
    repeats = max(len(group), first.settings.get("repeats", 1))  # MLflow lacks the runs that never began
    verdict: Verdict = "certified"
    if total("violations"):
        verdict = "violated"
    elif any(outcome.status == "failed" for outcome in group):
        verdict = "failed"
    elif len(finished) < repeats:
        verdict = "unfinished"
    elif total("uncertified_steps") or total("contradictions") or total("falsified"):
        verdict = "uncertified"
    return RankedVariant(
        rank=None,
        verdict=verdict,
        campaign=first.campaign,
        name=first.name,
        settings={key: first.settings[key] for key in keys if key in first.settings},
        runs=tuple(outcome.run for outcome in group),
        repeats=repeats,
        finished=len(finished),
        objective=Mean.of(outcome.results.get("objective") for outcome in finished),
        ratio=Mean.of(o.results.get("objective", math.nan) / o.optimum for o in finished if o.optimum),
        share=Mean.of(outcome.share for outcome in finished),
        violations=total("violations"),
        uncertified_steps=total("uncertified_steps"),
        fallback_steps=total("fallback_steps"),
        adapted_steps=total("adapted_steps"),
        contradictions=total("contradictions"),
        falsified=bool(total("falsified")),
        differences=tuple(outcome.difference for outcome in finished if outcome.difference is not None),
        estimated=bool(total("estimated")),
    )
