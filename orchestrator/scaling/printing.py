"""The tables that `dctmpc scale` prints."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from rich import box
from rich.console import Console
from rich.table import Table

from orchestrator.scaling.measures import PERCENTILES, PHASES, Measures
from orchestrator.terminal.summary import print_table


def print_study(console: Console, medians: Sequence[Measures]) -> None:
    console.print("Throughput without start-up and tracking, and the controller's time in a step:")
    _print_by_point(console, medians, [_rates(row) for row in medians])
    console.print("Seconds, as the average worker spent them. MLflow was written after each trial:")
    names = {phase: phase.replace("startup", "start-up") for phase in PHASES}
    _print_by_point(console, medians, [{names[p]: f"{row[f'{p}_seconds']:.2f}" for p in PHASES} for row in medians])
    if any(row["oversubscribed"] for row in medians):
        console.print("* more workers than cores")


def _rates(row: Measures) -> dict[str, str]:
    return {
        "runs": str(row["runs"]),
        "steps/s": f"{row['steps_per_second']:.0f}",
        "speed-up": f"{row['speedup']:.2f}",
        "range": f"{row['speedup_min']:.2f}-{row['speedup_max']:.2f}",
        "efficiency": f"{row['efficiency']:.0%}",
        **{f"p{share} ms": f"{1e3 * row[f'step_seconds_p{share}']:.2f}" for share in PERCENTILES},
    }


def _print_by_point(console: Console, medians: Sequence[Measures], cells: Sequence[Mapping[str, str]]) -> None:
    table = Table("mode", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for heading in ("workers", *cells[0]):
        table.add_column(heading, justify="right")
    for row, values in zip(medians, cells, strict=True):
        table.add_row(row["mode"], "*" * row["oversubscribed"] + str(row["workers"]), *values.values())
    print_table(console, table)
