"""Draw a campaign's progress: a bar, and below it as many active reactors as the screen holds."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable

from rich.console import Group, RenderableType
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from orchestrator.terminal.progress import ActiveRun, Snapshot

_STYLES = {"certified": "green", "fallback": "yellow", "adapted": "yellow", "recovery": "red"}
_CELL_WIDTH = 56  # the most that a long name may claim while reactors are left out
_SPARE_LINES = 6  # for the bar, the count of reactors left out, and the latest messages


def headline(now: Snapshot) -> str:
    """`45%, 3 of 12 runs, 0:20 elapsed, about 0:25 left`"""
    if not now.runs:
        return f"starting, {_duration(now.elapsed)} elapsed"
    parts = [f"{int(100 * now.share)}%", f"{now.ended} of {now.runs} runs"]
    parts += [f"{now.failed} failed"] * bool(now.failed) + [f"{_duration(now.elapsed)} elapsed"]
    return ", ".join(parts if now.left is None else [*parts, f"about {_duration(now.left)} left"])


def draw(now: Snapshot, width: int, height: int, printable: Callable[[str], str]) -> RenderableType:
    """A wide screen gets several columns. If some reactors do not fit, those in trouble are shown first."""
    top = Table.grid(padding=(0, 1))
    top.add_column(no_wrap=True)
    top.add_column(no_wrap=True)
    top.add_row(ProgressBar(1, now.share, width=max(min(30, width - 60), 5)), Text(headline(now)))
    shown, hidden = list(now.active), []
    widest = max(cell.cell_len for cell in _cells(shown, _CELL_WIDTH, printable)) if shown else 0
    lines, across = max(height - _SPARE_LINES, 0), max(width // (widest + 2), 1)
    if len(shown) > lines * across:
        shown.sort(key=lambda reactor: not reactor.troubled)
        shown, hidden = shown[: lines * across], shown[lines * across :]
    parts: list[RenderableType] = [top]
    if shown:
        across = -(-len(shown) // lines)
        down = -(-len(shown) // across)
        cells = _cells(shown, width // across - 2, printable)
        parts += [_line(Text("  ").join(cells[row::down])) for row in range(down)]
    if hidden:
        counts = Counter(reactor.status for reactor in hidden)
        tally = ", ".join(f"{count} {status}" for status, count in counts.most_common())
        parts.append(_line(Text(f"and {len(hidden)} more: {tally}", "dim")))
    return Group(*parts)


def _cells(reactors: list[ActiveRun], width: int, printable: Callable[[str], str]) -> list[Text]:
    """All of one width. A name gives way to the step and the status."""
    names = [Text(printable(reactor.name)) for reactor in reactors]
    steps = [f"{reactor.step}/{reactor.steps}" for reactor in reactors]
    states = [reactor.status + (f", {reactor.violations} viol." if reactor.violations else "") for reactor in reactors]
    step_width, state_width = max(2 * len(str(r.steps)) + 1 for r in reactors), max(9, *map(len, states))
    name_width = max(min(max(name.cell_len for name in names), width - step_width - state_width - 4), 4)
    cells = []
    for reactor, name, step, state in zip(reactors, names, steps, states, strict=True):
        name.truncate(name_width, overflow="ellipsis", pad=True)
        style = "red" if reactor.violations else _STYLES.get(reactor.status, "")
        cells.append(Text.assemble(name, f"  {step:>{step_width}}  ", (state.ljust(state_width), style)))
    return cells


def _line(text: Text) -> Text:
    text.no_wrap, text.overflow = True, "crop"
    return text


def _duration(seconds: float) -> str:
    minutes, second = divmod(round(seconds), 60)
    hours, minute = divmod(minutes, 60)
    return f"{hours}:{minute:02}:{second:02}" if hours else f"{minute}:{second:02}"
