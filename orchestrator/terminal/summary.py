"""The table of results that `dctmpc run` prints."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import Any

import pyarrow as pa
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from dctmpc.control.wording import ADAPT, chance_text
from orchestrator.store import Store, read_parquet
from orchestrator.store.batch import batch_from_rows, mismatch_of
from orchestrator.terminal.display import printable
from workers.real.journal import standing_faults
from workers.results.batch import Batch
from workers.results.violations import doubted_violations, first_violation

MAX_ROWS = 40
MAX_VIOLATIONS = 5
ESTIMATE_NOTE = "~ marks an estimate: the objective rests on states that were not sampled at those steps."

_PIPE_WIDTH = 1000
_LONGEST_HEADING = 24


def print_summary(console: Console, summary: pa.Table, objective: str, best: Sequence[str] = ()) -> None:
    """A long table is cut, and keeps the `best` runs and those that need attention. `objective` heads that column."""
    wanted = ["name", "status", "objective", "violations", "uncertified_steps", "falsified", "solve_seconds_mean"]
    wanted += ["contradictions", "estimated", "run", "adapted_steps"]
    rows = summary.select(wanted).to_pylist()
    uses = Counter(row["name"] for row in rows)
    urgent = sorted(range(len(rows)), key=lambda n: (rows[n]["run"] not in best, not _needs_attention(rows[n])))
    kept = sorted(urgent[:MAX_ROWS])

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    table.add_column("run", overflow="fold")
    table.add_column("status", no_wrap=True)
    short = objective if len(objective) <= _LONGEST_HEADING else "objective"
    for heading in (short, "violations", "uncertified", "ms/step"):
        table.add_column(Text(heading), justify="right", no_wrap=True)
    for row in (rows[index] for index in kept):
        seconds = row["solve_seconds_mean"]
        cells = (
            printable(row["name" if uses[row["name"]] == 1 else "run"]),
            row["status"] + (", falsified" if row["falsified"] else ", adapted" if row["adapted_steps"] else ""),
            "~" * bool(row["estimated"]) + _number(row["objective"], "#.5g"),
            _number(row["violations"], "d"),
            _number(row["uncertified_steps"], "d"),
            _number(None if seconds is None else 1e3 * seconds, ".2f"),
        )
        table.add_row(*map(Text, cells), style="yellow" if _needs_attention(row) else None)
    print_table(console, table)

    if len(rows) > len(kept):
        console.print(f"The table shows {len(kept)} of {len(rows)} runs. All are in summary.parquet.")
    if any(rows[index]["estimated"] for index in kept):
        console.print(ESTIMATE_NOTE)
    counts = Counter(row["status"] for row in rows)
    console.print(f"Runs: {', '.join(f'{count} {status}' for status, count in counts.items())}.")
    if doubted := sum(bool(row["contradictions"]) and not (row["falsified"] or row["adapted_steps"]) for row in rows):
        console.print(
            f"Contradictions: in {doubted} of them some samples contradicted the model and were set aside. If the "
            "sensors were right, the plant is outside its declared bounds and the certificates do not hold."
        )
    if falsified := sum(bool(row["falsified"]) for row in rows):
        console.print(
            f"Falsified: in {falsified} of them the measurements keep contradicting the model, so its guarantees do "
            "not hold. Check the parameter, disturbance and measurement bounds."
        )
    for name in (name for name in summary.column_names if name.startswith("soft.")):
        if passed := list(filter(None, summary[name].to_pylist())):
            label = printable(name.removeprefix("soft."))
            console.print(f"Soft: {len(passed)} of them passed {label}, by up to {max(passed):.3g}. See `soft_cost`.")
    if "changed_steps" in summary.column_names:
        pairs = zip(summary["changed_steps"].to_pylist(), summary["steps"].to_pylist(), strict=True)
        if taken := [(changed, steps) for changed, steps in pairs if changed is not None]:
            changed, steps = map(sum, zip(*taken, strict=True))
            console.print(f"Filter: it changed the input at {changed} of {steps} steps. See `changed_steps`.")
    if "risk" in summary.column_names:
        console.print(chance_text(max(filter(None, summary["risk"].to_pylist()))))


def print_mismatch(console: Console, store: Store, summary: pa.Table) -> None:
    """What the first few runs that widened their model found, and how others could have."""
    rows = summary.select(["run", "adapted_steps", "falsified"]).to_pylist()
    if any(store.record(row["run"]).gave_up for row in rows if row["falsified"]):
        console.print(ADAPT)
    adapted = [row["run"] for row in rows if row["adapted_steps"]]
    for record in map(store.record, adapted[:MAX_VIOLATIONS]):
        steps, found = record.results["adapted_steps"], mismatch_of(store.process(record.process), record)
        console.print(printable(f"Adapted: {steps} steps of {record.name} are proven for a widened model. {found}"))
    if (more := len(adapted) - MAX_VIOLATIONS) > 0:
        console.print(f"Adapted: {more} more run{'s' * (more > 1)}. See `off` and `widened` in summary.parquet.")


def print_violations(console: Console, store: Store, summary: pa.Table) -> None:
    """The first limit that was broken, for the first few runs that broke one. Then what leaves a real run in doubt."""
    rows = [row for row in summary.select(["run", "name", "violations"]).to_pylist() if row["violations"]]
    for row in rows[:MAX_VIOLATIONS]:
        if (batch := _batch(store, row["run"])) and (first := first_violation(batch)):
            console.print(printable(f"Violations: {row['name']} first broke {first}."))
    if (more := len(rows) - MAX_VIOLATIONS) > 0:
        console.print(f"Violations: {more} more run{'s' * (more > 1)} broke a limit.")
    contradicted = [
        row for row in summary.select(["run", "name", "contradictions"]).to_pylist() if row["contradictions"]
    ]
    doubts = (text for row in contradicted if (text := _first_doubt(store, row["run"], row["name"])))
    for text in itertools.islice(doubts, MAX_VIOLATIONS):
        console.print(printable(text))
    for row in summary.select(["run", "name", "doubted_violations"]).to_pylist():
        if row["doubted_violations"] and (batch := _batch(store, row["run"])):
            for first in list(doubted_violations(batch).values())[:1]:
                text = f"a sample of {row['name']} that was set aside lay beyond {first}"
                console.print(printable(f"In doubt: {text}. If it was right, that limit was broken."))
        for fault in standing_faults(store.journal(row["run"]).events()):
            console.print(printable(f"Left uncorrected in {row['name']}: {fault}"))


def _first_doubt(store: Store, run: str, name: str) -> str:
    rows = read_parquet(store.trajectory_file(run)).to_pylist() if store.trajectory_file(run).exists() else []
    texts = (f"Not certified: {name} at step {row['step']}. {row['note']}" for row in rows if row.get("doubted"))
    return next(texts, "")


def _batch(store: Store, run: str) -> Batch | None:
    if not store.trajectory_file(run).exists():
        return None
    record, rows = store.record(run), read_parquet(store.trajectory_file(run)).to_pylist()
    return batch_from_rows(store.judged_process(record), record, rows)


def print_table(console: Console, table: Table) -> None:
    if not console.is_terminal:
        console.width = _PIPE_WIDTH  # keep each row on one line
    console.print(table, soft_wrap=False)


def _needs_attention(row: dict[str, Any]) -> bool:
    return bool(row["status"] in ("failed", "interrupted") or row["violations"] or row["contradictions"])


def _number(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)
