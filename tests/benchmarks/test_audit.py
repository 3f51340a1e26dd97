"""The search for wrong passes finds none, and would find them."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

from benchmarks.audit import search
from benchmarks.audit.cli import main
from benchmarks.audit.search import audit_process
from dctmpc import Schedule
from dctmpc.proof.prover import Prover

pytestmark = pytest.mark.slow


def test_a_quick_audit_finds_no_escape():
    found = [audit_process(seed, always=seed % 2 == 1) for seed in range(60)]
    assert [(seed, item.escape) for seed, item in enumerate(found) if item.escape] == []
    assert sum(item.enclosed for item in found) > 150
    assert sum(item.proven for item in found) > 80


def test_it_finds_a_proof_that_overlooks_the_traps():
    """As one does that looks only at some moments. The traps are all that makes the last state."""

    def blind(process):
        arguments = process.rates.sx_in()
        return replace(process, rates=ca.Function("rates", arguments, [process.rates(*arguments) * [1, 1, 1, 0]]))

    escapes = [audit_process(seed, always=False, altered=blind).escape for seed in range(12)]
    assert sum("left its tube" in text for text in escapes) >= 8


def test_it_finds_a_proof_that_a_far_bound_softens(monkeypatch):
    class Soft(Prover):
        def prove(self, *arguments):
            proof, widths = super().prove(*arguments), np.nan_to_num(self._widths, posinf=0)
            return replace(proof, steps=int((proof.excess <= 1e-7 * widths).all(axis=(1, 2)).cumprod().sum()))

    monkeypatch.setattr(search, "Prover", Soft)
    assert any("broke a proven limit" in audit_process(seed, always=False).escape for seed in range(40))


def test_the_command_gives_its_figures(capsys):
    assert main(["--processes", "2", "--jobs", "1"]) == 0
    assert capsys.readouterr().out.startswith("2 processes, ")


@pytest.mark.parametrize("overlooked", ["pace", "slip", "relative"])
def test_it_finds_a_proof_that_overlooks_a_departure(monkeypatch, overlooked):
    class Blind(Prover):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            errors, pace = self.dynamics.errors, self.dynamics.pace
            blind = {overlooked: 0 * getattr(errors, overlooked)} if overlooked != "pace" else {}
            self.dynamics = self.dynamics._replace(errors=errors._replace(**blind), pace=pace * bool(blind))

    monkeypatch.setattr(search, "Prover", Blind)
    assert any("left its tube" in audit_process(seed, always=False).escape for seed in range(40))


def test_a_quick_audit_of_jumps_finds_no_escape():
    found = [audit_process(seed, always=seed % 2 == 1, jumping=True) for seed in range(40)]
    assert [(seed, item.escape) for seed, item in enumerate(found) if item.escape] == []
    assert sum(item.enclosed for item in found) > 90


def test_it_finds_a_proof_that_is_a_step_behind_its_schedule():
    def behind(process):
        times, values = np.transpose(process.schedules["w"].values)
        return replace(process, schedules={"w": Schedule(np.column_stack([times, np.r_[values[0], values[:-1]]]))})

    assert any("left its tube" in audit_process(n, always=True, jumping=True, altered=behind).escape for n in range(9))
