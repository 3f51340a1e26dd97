"""The report's three answers, for the runs of one process: who won, was it safe, and what was learned."""

from __future__ import annotations

import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from dctmpc import Parameter
from dctmpc.control.wording import ADAPT, chance_text
from orchestrator.comparison import Mean, Ranking
from orchestrator.report.quantities import Quantity, axis_title, quantities
from orchestrator.report.runs import PlottedRun, objective_title
from orchestrator.store.batch import mismatch_of

_MOST_NAMED = 5  # runs whose mismatch is described


@dataclass(frozen=True)
class Answer:
    tone: Literal["good", "caution", "bad", "plain"]
    headline: str
    details: Sequence[str] = ()


@dataclass(frozen=True)
class Learned:
    """A run's last bounds on a parameter. `truth` is None for a real reactor."""

    run: PlottedRun
    lo: float
    hi: float
    estimate: float | None
    truth: float | None

    @property
    def missed(self) -> bool:
        slack = 1e-9 * max(abs(self.lo), abs(self.hi))
        return self.truth is not None and not self.lo - slack <= self.truth <= self.hi + slack


class Extremes(NamedTuple):
    quantity: Quantity
    lowest: float
    highest: float


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def shown(mean: Mean | None) -> str:
    if mean is None:
        return "–"
    return f"{mean.value:.5g}" + (f" ± {mean.margin:.2g}" if mean.margin is not None else "")


def who_won(ranking: Ranking, runs: Sequence[PlottedRun]) -> Answer:
    winner, variants = ranking.winner, ranking.variants
    waiting = sum(variant.verdict == "unfinished" for variant in variants)
    details = [f"{counted(waiting, 'variant')} yet to finish, so this may change."] if waiting else []
    if winner is None or winner.objective is None:
        details.insert(0, "No variant has a result with every repeat finished within the limits.")
        return Answer("plain" if waiting else "bad", "None yet" if waiting else "None", details)
    best, sign = winner.objective, 1 if ranking.goal.maximize else -1
    over = f" (mean of {best.count} repeats, with its 95% interval)" if best.count > 1 else ""
    lines = [f"Its {objective_title(runs[0].process)} is {shown(best)}{over}."]
    if estimated := sum(variant.estimated for variant in variants):
        whose = "That is an estimate" if winner.estimated else f"{counted(estimated, 'variant')} had only an estimate"
        lines.append(f"{whose}, from states that were not sampled at those steps.")
    others = [(variant, variant.objective) for variant in variants[1:] if variant.objective]
    if tied := sum(variant.rank == winner.rank for variant, _ in others):
        lines.append(f"It ties with {counted(tied, 'other variant')}.")
    elif close := sum(v.verdict == winner.verdict and best.overlaps(mean) for v, mean in others):
        lines.append(f"Its interval overlaps with {counted(close, 'other')}, so the order is not settled.")
    if ahead := sum(sign * (mean.value - best.value) > 0 and v.verdict != "unfinished" for v, mean in others):
        lines.append(f"{counted(ahead, 'variant')} scored better, but broke a limit, failed or went uncertified.")
    if winner.verdict != "certified":
        lines.append("It kept its limits, but without a guarantee at every step.")
    return Answer("good" if winner.verdict == "certified" and not waiting else "caution", winner.name, lines + details)


def was_it_safe(runs: Sequence[PlottedRun]) -> Answer:
    def having(column: str) -> tuple[int, int]:
        counts = [int(run.record.results.get(column) or 0) for run in runs]
        return sum(map(bool, counts)), sum(counts)

    began = sum(run.record.rows > 0 for run in runs)
    if not began:
        return Answer("plain", "No reactor has taken a step")
    (broke, violations), doubts = having("violations"), []
    for column, noun in ("uncertified_steps", "uncertified step"), ("contradictions", "sample"):
        affected, total = having(column)
        if affected:
            verb = " contradicted the model" * (column == "contradictions")
            doubts.append(f"{counted(total, noun)}{verb} in {counted(affected, 'run')}.")
    if beyond := having("doubted_violations")[0]:
        doubts.append(
            f"In {counted(beyond, 'run')} a sample that was set aside lay beyond a limit. If it was right, that limit "
            "was broken."
        )
    if falsified := having("falsified")[0]:
        doubts.append(f"The guarantees do not hold for {counted(falsified, 'run')} whose model was falsified.")
        doubts += [ADAPT] * any(run.record.gave_up for run in runs)
    if adapted := [run for run in runs if run.record.results.get("adapted_steps")]:
        doubts.append(f"The model was widened in {counted(len(adapted), 'run')}, so later tubes rest on an inference.")
        doubts += [f"{run.label}: {mismatch_of(run.process, run.record)}" for run in adapted[:_MOST_NAMED]]
    if unseen := sum(run.unseen for run in runs if run.record.real):
        doubts.append(f"Real reactors had {counted(unseen, 'step')} at which a state was not measured or known.")
    if unfinished := sum(run.record.status != "finished" for run in runs):
        doubts.append(f"{counted(unfinished, 'run')} did not reach the last step; only steps taken are counted.")
    if broke:
        details = [f"A bound, a constraint or a limit on moves was broken at {counted(violations, 'step')}.", *doubts]
        return Answer("bad", f"No: {broke:,} of {counted(began, 'reactor')} broke a limit", details)
    headline = {1: "Yes", 2: "Yes, both"}.get(began, f"Yes, all {began:,}")
    if beyond:
        return Answer("caution", "Only if the samples in doubt were wrong", doubts)
    if doubts:
        return Answer("caution", headline + ", as far as was seen" * bool(unseen or unfinished), doubts)
    details = ["A certified plan covered every step."]
    if sampled := sum(run.record.certificate == "sampled" for run in runs):
        details.append(f"The certificates of {counted(sampled, 'run')} rest on sampled bounds, and are not proven.")
    else:
        details.append("Each was proven from the equations.")
    if risk := max(run.record.given.get("risk", 0) for run in runs):
        details.append(chance_text(risk))
    return Answer("good", headline, details)


def what_was_learned(runs: Sequence[PlottedRun]) -> Answer:
    parameters, details, shares, missed = runs[0].process.parameters, [], [], False
    if not parameters:
        return Answer("plain", "Nothing to learn", ["The process has no uncertain parameter."])
    for item in parameters:
        if not (ends := learned(item, runs)):
            return Answer("plain", "Nothing", ["Only an adaptive controller learns, and none has taken a step."])
        share = statistics.median((end.hi - end.lo) / (item.bounds[1] - item.bounds[0]) for end in ends)
        text = f"{axis_title(item)}, declared as {item.bounds[0]:.5g} to {item.bounds[1]:.5g}: "
        if len(ends) == 1:
            text += f"now {ends[0].lo:.5g} to {ends[0].hi:.5g}."
        else:
            found = f"{min(end.lo for end in ends):.4g} to {max(end.hi for end in ends):.4g}"
            text += f"the reactors lie from {found}, each with {_percent(share)} of the declared range left (median)."
        if simulated := [end for end in ends if end.truth is not None]:
            inside = sum(not end.missed for end in simulated)
            text += f" The true value is inside in {inside:,} of {counted(len(simulated), 'run')}."
            missed |= inside < len(simulated)
        details.append(text)
        shares.append(share)
    doubted = sum(bool(run.record.results.get("contradictions")) for run in runs if run.record.learns)
    if doubted:
        details.append(f"Samples contradicted the model in {counted(doubted, 'run')}, whose bounds may be wrong.")
    if missed:
        return Answer("bad", "Some bounds exclude the true value", details)
    if min(shares) > 0.99:
        return Answer("plain", "The bounds hardly narrowed", details)
    headline = f"Each range has shrunk to {_percent(max(shares))} of its declared width, or less"
    if unmoved := [item.name for item, share in zip(parameters, shares, strict=True) if share > 0.99]:
        headline = f"The bounds narrowed, but hardly for {', '.join(unmoved)}"
    return Answer("caution" if doubted else "good", headline, details)


def learned(item: Parameter, runs: Sequence[PlottedRun]) -> list[Learned]:
    ends = []
    for run in runs:
        lo, hi, estimate = (run.last(f"{prefix}.{item.name}") for prefix in ("lo", "hi", "estimate"))
        if run.record.learns and lo is not None and hi is not None:
            ends.append(Learned(run, lo, hi, estimate, run.record.given.get(f"true.{item.name}")))
    return ends


def extremes(runs: Sequence[PlottedRun]) -> list[Extremes]:
    """The lowest and highest value that any run gave each quantity, at the times when its limits hold."""
    found, process = [], runs[0].process
    for item in quantities(process):
        first = process.steps if item.final else 0
        names = item.column, f"least.{item.column}", f"most.{item.column}"
        values = np.concatenate([[], *(run.columns.get(name, [])[first:] for run in runs for name in names)])
        if np.isfinite(values).any():
            found.append(Extremes(item, float(np.nanmin(values)), float(np.nanmax(values))))
    return found


def _percent(share: float) -> str:
    return f"{100 * share:.0f}%" if share >= 0.1 else f"{100 * share:.2g}%" if share >= 1e-4 else "under 0.01%"
