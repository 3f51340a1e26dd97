"""What the terminal shows while a campaign runs. Users' names are always printed as plain text."""

from __future__ import annotations

import os
import threading
from contextlib import suppress
from typing import Self

from rich.console import Console, RenderableType
from rich.live import Live

from orchestrator.listener import Listener
from orchestrator.store import RunRecord
from orchestrator.terminal.live import draw, headline
from orchestrator.terminal.progress import Progress

PLAIN_SECONDS = 30.0  # between lines of progress, where there is no terminal


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Rich would exit here. A reader that has gone, such as `tee` after Ctrl-C, is no reason to end a batch."""
        self.quiet = True
        os.dup2(os.open(os.devnull, os.O_WRONLY), self.file.fileno())


def plain_console(stderr: bool = False) -> Console:
    return _Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)


def printable(text: str) -> str:
    """`text` on one line, with no control character that a terminal would obey."""
    return "".join(character if character.isprintable() else " " for character in text)


class ProgressDisplay(Listener):
    """A line for each event, on standard error. On a terminal, the live view stands below them."""

    def __init__(self, console: Console | None = None) -> None:
        self._console, self._progress = console or plain_console(stderr=True), Progress()
        self._live: Live | None = None
        self._turn = threading.Lock()  # keeps the lines in order. Drawing never takes it, so it cannot deadlock
        self._runs, self._reported = 0, 0.0

    def __enter__(self) -> Self:
        if self._console.is_terminal and not self._console.is_dumb_terminal:
            self._live = Live(console=self._console, transient=True, refresh_per_second=4, get_renderable=self._draw)
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            with suppress(OSError):
                self._live.stop()

    def began(self, runs: int, steps: int) -> None:
        self._runs = runs
        self._progress.begin(runs, steps)
        self.message(f"Preparing {runs} run{'s' * (runs != 1)}")

    def revised(self, runs: int, steps: int) -> None:
        self._runs += runs
        self._progress.revise(runs, steps)

    def message(self, text: str) -> None:
        try:
            self._console.print(printable(text))
        except OSError:  # the terminal has gone, which must not keep the campaign from ending in order
            self._console.quiet = True

    def advanced(self, record: RunRecord, steps: int) -> None:
        with self._turn:
            ended = self._progress.advance(record, steps)
            if record.status != "running":
                label = record.run if record.name == record.run else f"{record.run} ({record.name})"
                cause = f": {record.error}" if record.error else ""
                self.message(f"[{ended}/{self._runs}] {label} {record.status}{cause}")
            if not self._live and ended < self._runs:
                now = self._progress.snapshot()
                if now.elapsed - self._reported >= PLAIN_SECONDS:
                    self._reported = now.elapsed
                    self.message(f"Progress: {headline(now)}")

    def _draw(self) -> RenderableType:
        return draw(self._progress.snapshot(), *self._console.size, printable)
