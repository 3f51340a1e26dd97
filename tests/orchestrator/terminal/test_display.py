"""The live view, and the plain lines that stand in for it."""

import io
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from rich.cells import cell_len
from rich.console import Console

from orchestrator.store import RunRecord
from orchestrator.terminal import display
from orchestrator.terminal.display import ProgressDisplay, printable
from orchestrator.terminal.live import draw, headline
from orchestrator.terminal.progress import Progress


def record(name, rows, status="running", step_status="certified", plant=None):
    settings = {"plant": plant or {"kind": "simulated"}}
    state = {"status": status, "rows": rows, "batch_steps": 100, "step_status": step_status}
    return RunRecord(name, name, 1, 1, {}, settings, {}, "", "", {}, **state)


@pytest.mark.parametrize(("width", "height"), [(80, 24), (200, 24), (40, 8)])
def test_the_view_fits_the_screen_and_keeps_the_reactor_in_trouble(width, height):
    progress = Progress()
    progress.begin(96, 9600)
    for index in range(95):
        progress.advance(record(f"反応器 {index} " * 9, 10), 10)
    progress.advance(record("[red]\x1b[2J", 42, step_status="recovery"), 42)
    console = Console(file=io.StringIO(), width=width)
    console.print(draw(progress.snapshot(), width, height, printable))
    text = console.file.getvalue()
    assert len(text.splitlines()) < height
    assert max(map(cell_len, text.splitlines())) <= width
    assert re.search(r"\[red\] \[2J +42/100 +recovery", text)
    assert text.count("/100") + int(re.search(r"and (\d+) more", text)[1]) == 96


def test_time_left_follows_the_pace_and_the_real_reactors_clock():
    times = [0]
    progress = Progress(lambda: times[-1])
    progress.begin(3, 300)
    times.append(60)  # training
    progress.advance(record("real", 10, plant={"kind": "opcua", "step_seconds": 0.1}), 10)
    progress.advance(record("a", 20), 20)
    assert progress.snapshot().left == pytest.approx(9)
    times.append(68)
    progress.advance(record("a", 101, "finished"), 80)
    assert headline(progress.snapshot()) == "36%, 1 of 3 runs, 1:08 elapsed, about 0:10 left"


@pytest.mark.parametrize("terminal", [False, True])
def test_threads_lose_no_run_and_only_a_terminal_is_drawn_on(terminal, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(display, "PLAIN_SECONDS", 0)
    console = Console(file=io.StringIO(), force_terminal=terminal, markup=False, highlight=False, width=100)
    with ProgressDisplay(console) as shown, ThreadPoolExecutor(4) as threads:
        shown.began(60, 6000)

        def run(name):
            shown.advanced(record(name, 50), 50)
            shown.advanced(record(name, 101, "finished"), 50)

        list(threads.map(run, map(str, range(60))))
    text = console.file.getvalue()
    assert re.findall(r"\[(\d+)/60\]", text) == [str(count) for count in range(1, 61)]
    drawn, plain = "\x1b", "Progress: "
    assert (drawn if terminal else plain) in text
    assert (plain if terminal else drawn) not in text


@pytest.mark.slow
def test_a_closed_pipe_does_not_end_the_program():
    script = "from orchestrator.terminal.display import ProgressDisplay as D\ninput()\nD().message('a')\nprint('on')"
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", script], text=True, **pipes) as process:
        process.stderr.close()
        process.stdin.write("\n")
        process.stdin.close()
        assert process.stdout.read() == "on\n"
        assert process.wait() == 0
