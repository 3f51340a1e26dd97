"""What the terminal shows while a campaign runs. Users' names are always printed as plain text."""

from __future__ import annotations

from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from orchestrator.observer import Observer
from orchestrator.store import RunRecord


def plain_console(stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)


def printable(text: str) -> str:
    """`text` on one line, with no control character that a terminal would obey."""
    return "".join(character if character.isprintable() else " " for character in text)


class ProgressDisplay(Observer):
    """A line for each event, on standard error. On a terminal, a live bar stands below them."""

    def __init__(self) -> None:
        self._console = plain_console(stderr=True)
        self._bar = Progress(
            SpinnerColumn(),
            BarColumn(),
            TextColumn("{task.percentage:3.0f}%  {task.description}", markup=False),
            TimeElapsedColumn(),
            console=self._console,
            transient=True,
            refresh_per_second=4,
            disable=not self._console.is_terminal,
        )
        self._task = self._bar.add_task("starting", total=None)
        self._runs = self._ended = 0

    def __enter__(self) -> Self:
        if not self._bar.disable:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def began(self, runs: int, steps: int) -> None:
        self._runs = runs
        self._bar.update(self._task, total=steps, description=f"0 of {runs} runs")
        self.message(f"Preparing {runs} run{'s' * (runs > 1)}")

    def message(self, text: str) -> None:
        try:
            self._console.print(printable(text))
        except OSError:  # the terminal has gone, which must not keep the campaign from ending in order
            self._console.quiet = True

    def advanced(self, record: RunRecord, steps: int) -> None:
        if record.status != "running":
            self._ended += 1
            label = record.run if record.name == record.run else f"{record.run} ({record.name})"
            cause = f": {record.error}" if record.error else ""
            self.message(f"[{self._ended}/{self._runs}] {label} {record.status}{cause}")
        self._bar.update(self._task, advance=steps, description=f"{self._ended} of {self._runs} runs")
