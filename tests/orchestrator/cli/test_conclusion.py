"""What a command says last."""

import signal

import pytest
import typer

from orchestrator.cli.conclusion import run_to_conclusion
from orchestrator.signals import Interrupted
from orchestrator.tracking import Tracker
from tests.orchestrator.written import store_vats

pytestmark = pytest.mark.slow


def interrupted(_):
    raise Interrupted(signal.SIGINT)


@pytest.mark.parametrize("begun", [False, True])
def test_a_stopped_campaign_warns_of_what_mlflow_lacks(tmp_path, capsys, begun):
    folder = store_vats(tmp_path, 1).folder if begun else tmp_path
    with pytest.raises(typer.Exit) as stop:
        run_to_conclusion(folder, interrupted)
    assert stop.value.exit_code == 130
    assert (f"dctmpc sync {folder}" in "".join(capsys.readouterr())) == begun


def test_a_stopped_sync_says_so(tmp_path, dctmpc, monkeypatch):
    store, finish = store_vats(tmp_path, 1), Tracker.finish
    monkeypatch.setattr(Tracker, "finish", lambda *given: (signal.raise_signal(signal.SIGINT), finish(*given)))
    code, _, error = dctmpc("sync", store.folder)
    assert code == 130
    assert "may be incomplete: repeat this command" in error


def test_runs_that_share_a_name_are_told_apart(tmp_path, capsys):
    store = store_vats(tmp_path, 1, variants={"list": [{"name": "lean"}], "grid": {"seed": [1, 2]}})
    with pytest.raises(typer.Exit):
        run_to_conclusion(store.folder, lambda _: store)
    rows = [line.split()[0] for line in capsys.readouterr().out.splitlines() if " finished " in line]
    assert rows == ["lean", "lean-2"]
