"""A process outside Ray that writes the safe inputs if the orchestrator dies, however it dies."""

from __future__ import annotations

import os
import shlex
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from orchestrator.children import release, start_child
from orchestrator.real.notices import notify
from orchestrator.real.safety import make_all_safe, safe_report
from orchestrator.store import Store
from orchestrator.terminal.display import printable
from workers.real.drivers import import_drivers

_ACTORS_SECONDS = 1.0  # an actor that is left alone writes the safe inputs itself, over a session that is already open
_PATIENCE_SECONDS = 180.0
_PROGRAM = f"import sys; from {__name__} import guard; guard(sys.argv[1], int(sys.argv[2]))"


class Guardian:
    """It shares the orchestrator's hold on `guardian_lock`, which is thus not free until it has done its work."""

    def __init__(self, store: Store, descriptor: int, warn: Callable[[str], None]) -> None:
        self._store, self._descriptor, self._warn = store, descriptor, warn
        self.attended: set[str] = set()  # the runs whose safe inputs a `Supervisor` sees to
        self._process: subprocess.Popen[bytes] | None = self._start()

    def tend(self) -> None:
        """Replace one that was killed."""
        if self._process is not None and (code := self._process.poll()) is not None:
            release(self._process)
            self._process = None
            if code < 0:
                with suppress(OSError):
                    self._process = self._start()
            if self._process is None:
                self._warn(f"Warning: the guardian of the safe inputs has failed. See {self._store.log_file}.")

    def dismiss(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.wait()
            release(self._process)

    def _start(self) -> subprocess.Popen[bytes]:
        search = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)  # where a user's own plant is found
        terminal = os.dup(2)
        try:
            arguments, kept = ["-c", _PROGRAM, str(self._store.folder), str(terminal)], [self._descriptor, terminal]
            return start_child(arguments, {"PYTHONPATH": search}, self._store.log_file, descriptors=kept)
        finally:
            os.close(terminal)


@contextmanager
def after_guardian(store: Store, say: Callable[[str], None]) -> Iterator[int]:
    """Wait until a dead orchestrator's guardian has finished, and keep its place."""
    if store.guardian_lock.holder():
        say("Waiting until the safe inputs have been written")
    with store.guardian_lock.held(_PATIENCE_SECONDS) as descriptor:
        yield descriptor


@contextmanager
def guarded(store: Store, say: Callable[[str], None]) -> Iterator[Guardian]:
    with after_guardian(store, say) as descriptor:
        guardian = Guardian(store, descriptor, say)
        try:
            yield guardian
        finally:
            try:  # a resume that ends early must not leave on what the crash did
                for run, problem in make_all_safe(store, but=guardian.attended).items():
                    say(safe_report(run, problem))
            finally:
                guardian.dismiss()


def guard(folder: str, terminal: int) -> None:
    """The guardian's process. Signals that are meant for a whole service leave it in place."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    import_drivers()  # now, while there is no hurry
    sys.stdin.buffer.read()
    lines = [f"dctmpc died at {time.strftime('%F %T')}. To continue: dctmpc resume {shlex.quote(folder)}"]
    problems = make_all_safe(store := Store(Path(folder)), _ACTORS_SECONDS)
    lines += [safe_report(run, problem) for run, problem in problems.items()]
    lines += ["No real reactor was left running."] * (not any(problems.values()))
    for descriptor in (sys.stdout.fileno(), terminal):
        with suppress(OSError):  # a full disk, or a terminal that was closed
            os.write(descriptor, "".join(f"{printable(line)}\n" for line in lines).encode(errors="replace"))
    for record in (record for record in store.records() if record.real and record.status == "running"):
        notify(store, record, "safe", " ".join(filter(None, [lines[0], problems.get(record.run)])), print)
