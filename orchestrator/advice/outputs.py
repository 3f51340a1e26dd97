"""Advice as lines for the terminal, as a worklist and as a page."""

from __future__ import annotations

import contextlib
import csv
import io
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from orchestrator.advice.advising import Advice
from orchestrator.comparison.export import csv_cell
from orchestrator.report.frame import render
from orchestrator.report.overview import json_numbers
from orchestrator.report.quantities import DRAWN, axis_title, with_unit
from workers.results.batch import WITHIN

FORMAT = 1  # of the worklist
_AHEAD = 4  # steps of the forecast that are listed
_VERDICTS = {
    "certified": "Certified",
    "fallback": "Certified, by an earlier plan,",
    "adapted": "NOT certified. It is proven for a widened model",
    "recovery": "NOT certified: no plan is proven to keep the limits.",
    "unguarded": "NOT certified: this controller has no proof.",
}


def headline(advice: Advice) -> str:
    process, decision, step = advice.process, advice.decision, advice.history.now
    if not decision:
        return f"{advice.reactor}: the batch is over, after {process.steps} steps."
    amounts = (
        f"{i.name} {value:.6g} {i.unit}".strip() for i, value in zip(process.inputs, decision.input, strict=True)
    )
    when = f"{step * process.sample_time:g} {process.time_unit}".strip()
    verdict = _VERDICTS[decision.status]
    if advice.disputed:
        verdict = "NOT certified: a sample contradicts the log. Check the doses, sample again, and ask again."
    elif decision.cover:
        verdict += f" for {decision.cover} step{'s' * (decision.cover > 1)}."
    return f"{advice.reactor}, step {step} at {when}: {', '.join(amounts)}. {verdict}"


def forecast(advice: Advice) -> list[list[str]]:
    """A header, and for each state where the next samples are proven to find it. Empty if nothing is proven."""
    process, decision = advice.process, advice.decision
    if advice.disputed or not (decision and decision.plan and decision.cover):
        return []
    ahead, plan = range(1, min(decision.cover, _AHEAD) + 1), decision.plan
    rows = [["state", "limits", *(f"step {advice.history.now + k}" for k in ahead)]]
    for i, item in enumerate(process.states):
        ends = [f"{sign} {end:g}" for sign, end in zip("≥≤", item.bounds, strict=True) if np.isfinite(end)]
        rows.append(
            [axis_title(item), ", ".join(ends), *(f"{plan.lo[k, i]:.4g} to {plan.hi[k, i]:.4g}" for k in ahead)]
        )
    return rows


def notes(advice: Advice) -> list[str]:
    """A certified plan's own note says only why it looks no further."""
    own = advice.decision and (advice.decision.status != "certified" or advice.decision.contradiction)
    note = advice.decision.note if advice.decision and own and not advice.disputed else ""
    rejected = "Why no new plan was taken: " * bool(advice.decision and advice.decision.status == "fallback")
    return [*advice.remarks, *[rejected + note] * bool(note)]


def worklist(advices: Sequence[Advice]) -> str:
    """A row for each input of each reactor."""
    writer = csv.writer(text := io.StringIO())
    writer.writerow(["reactor", "step", "time", "input", "amount", "unit", "certified", "status", "cover", "format"])
    for advice in advices:
        process, step, decision = advice.process, advice.history.now, advice.decision
        for item, amount in zip(process.inputs, decision.input.tolist() if decision else (), strict=False):
            assert decision
            own = item.name, float(f"{amount:.14g}"), item.unit, advice.certified, decision.status, decision.cover
            writer.writerow(map(csv_cell, (advice.reactor, step, step * process.sample_time, *own, FORMAT)))
    return text.getvalue()


def page(advices: Sequence[Advice], remarks: Sequence[str]) -> str:
    shown = [
        {"headline": headline(a), "certified": a.certified, "rows": forecast(a), "notes": notes(a)} for a in advices
    ]
    return render(
        "advice.html", ["advice.js"], {"reactors": list(map(_plots, advices))}, reactors=shown, remarks=remarks
    )


def _plots(advice: Advice) -> dict[str, Any]:
    process, history, decision, dt = advice.process, advice.history, advice.decision, advice.process.sample_time
    plan = decision.plan if decision and decision.cover else None
    planned = plan.inputs if plan else decision.input[None] if decision else history.inputs[:0]
    times, paths = map(np.array, zip(*_expected(advice), strict=True)) if plan else (np.zeros(0), np.zeros(0))
    states = []
    for i, item in enumerate(process.states):
        drawn = sorted((step * dt, value) for (step, signal), value in history.drawn.items() if signal == i)
        ahead = {"lo": plan.lo[:, i], "hi": plan.hi[:, i], "path": paths[:, i], "pathTime": times} if plan else {}
        own = {"title": axis_title(item), "limits": [end for end in item.bounds if np.isfinite(end)], "samples": drawn}
        states.append(own | {key: json_numbers(values) for key, values in ahead.items()})
    inputs = [
        {
            "title": axis_title(item),
            "limits": [],
            "bolus": bolus,
            "given": json_numbers(given),
            "planned": json_numbers(later),
        }
        for item, bolus, given, later in zip(
            process.inputs, process.boluses.tolist(), history.inputs.T, planned.T, strict=True
        )
    ]
    axis = {"time": with_unit("time", process.time_unit), "duration": process.steps * dt, "sampleTime": dt}
    return axis | {"now": history.now, "states": states, "inputs": inputs}


def _expected(advice: Advice) -> Iterator[tuple[float, Any]]:
    """Times and states along the plan at the estimated parameters, between the samples too."""
    process, decision, shares = advice.process, advice.decision, WITHIN[DRAWN]
    assert decision
    assert decision.plan
    through = process.integrator(shares.tolist())
    for step, (state, inputs) in enumerate(
        zip(decision.plan.states, decision.plan.inputs, strict=False), advice.history.now
    ):
        yield (start := step * process.sample_time), state
        with contextlib.suppress(RuntimeError):  # It is only a picture.
            path = through(state, inputs, decision.estimate, *[start] * process.timed).full().T
            yield from zip(start + shares * process.sample_time, path, strict=True)
