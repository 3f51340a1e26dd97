"""That culture as a `plant.kind: simulator`."""

import json
import subprocess
from collections.abc import Mapping
from pathlib import Path

from dctmpc import Process

_STATES = {"X": ("Xv", 1e-9), "G": ("Cgln", 1), "A": ("Camm", 1), "P": ("Cmab", 1), "V": ("V", 1)}  # with their scales


class Culture:
    def __init__(self, process: Process, python: str) -> None:
        """`python` is that of an environment with insilicho."""
        self._hours, command = process.sample_time, [python, "-I", str(Path(__file__).with_name("culture.py"))]
        self._child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def reset(self, seed: int) -> dict[str, float]:
        return self._ask(seed)

    def step(self, inputs: Mapping[str, float]) -> dict[str, float]:
        return self._ask([inputs["F"], self._hours])

    def close(self) -> None:
        self._child.communicate()

    def _ask(self, message: object) -> dict[str, float]:
        assert self._child.stdin
        assert self._child.stdout
        print(json.dumps(message), file=self._child.stdin, flush=True)
        states = json.loads(self._child.stdout.readline())
        return {name: states[theirs] * scale for name, (theirs, scale) in _STATES.items()}
