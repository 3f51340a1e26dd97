"""The filter's benchmark runs, and can fail."""

import pytest

from benchmarks.filtering import cli
from dctmpc import design_controller

pytestmark = pytest.mark.slow

ARGUMENTS = ["--process", "phycocyanin", "--batches", "2"]


def test_random_batches_keep_the_limits(capsys):
    assert cli.main(ARGUMENTS) == 0
    assert "| phycocyanin | 96 | 0 | 0 |" in capsys.readouterr().out


def test_without_the_filter_they_do_not(capsys, monkeypatch):
    def unguarded(spec):
        return design_controller(spec.process, spec.reactor.settings.controller.model_copy(update={"kind": "custom"}))

    monkeypatch.setattr(cli, "filter_design", unguarded)
    assert cli.main(ARGUMENTS) == 1
    violations, uncovered = map(int, capsys.readouterr().out.splitlines()[-1].split("|")[3:5])
    assert (violations > 0, uncovered) == (True, 96)
