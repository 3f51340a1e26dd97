"""Follow docs/tutorial.md to the letter."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from dctmpc import load_process, optimum

TUTORIAL = (Path(__file__).parents[1] / "docs/tutorial.md").read_text("utf-8")


@pytest.fixture
def dctmpc(tmp_path, user_environment):
    """The command, in a folder that holds the tutorial's files."""
    for name, content in re.findall(r"Save this as `(\S+)`[^`]*```\w+\n(.*?)```", TUTORIAL, re.DOTALL):
        (tmp_path / name).write_text(content, "utf-8")

    def call(arguments):
        command = [sys.executable, "-m", "orchestrator", *shlex.split(arguments)]
        return subprocess.run(command, cwd=tmp_path, env=user_environment, capture_output=True, text=True, check=False)

    return call


def test_the_tutorial_ends_in_a_safe_and_productive_campaign(dctmpc, tmp_path):
    done = [dctmpc(arguments) for arguments in re.findall(r"```sh\ndctmpc (.*)\n```", TUTORIAL)]
    assert [step.returncode for step in done] == [0] * len(done), [step.stderr for step in done]
    assert "the first plan is certified" in done[0].stdout
    rows = pq.read_table(tmp_path / "results/summary.parquet").to_pylist()
    assert [(row["name"], row["violations"], row["uncertified_steps"]) for row in rows] == [
        (name, 0, 0) for name in ("slow", "typical", "fast")
    ]
    best = optimum(load_process(tmp_path / "culture.yaml"), {"mu_max": 0.225, "Y": 0.46})
    assert rows[0]["final.X"] > 0.95 * best.score


def test_check_explains_a_plan_that_cannot_be_certified(dctmpc):
    gains = "controller.gains={states: {S: 1}, inputs: {F: 10}}"
    done = dctmpc(
        f"check study.yaml --set disturbance.bound.V=0.2 --set '{gains}' --set controller.terminal.kind=horizon"
    )
    assert done.returncode == 1
    assert re.search(
        r"CANNOT be certified.*V [≤≥] \S+ is not assured at step \d+.*disturbance of V", done.stdout, re.DOTALL
    )


def test_a_mistake_in_the_process_gives_its_line_and_no_traceback(dctmpc, tmp_path):
    process = tmp_path / "culture.yaml"
    process.write_text(process.read_text("utf-8").replace("(K_s + S)", "(Ks + S)"), "utf-8")
    done = dctmpc("run study.yaml --out results")
    assert done.returncode == 2
    assert done.stderr.endswith("culture.yaml, line 20: definitions.mu: `Ks` is not defined. Did you mean K_s?\n")
    assert not (tmp_path / "results").exists()
