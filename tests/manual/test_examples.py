"""Follow each page of the manual to the letter."""

import itertools
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import sysconfig
from contextlib import ExitStack, chdir

import pytest

from benchmarks.fitting.tutorial import TRUTH
from dctmpc import load_process, optimum
from dctmpc.io import read_yaml
from orchestrator import open_results
from tests.manual.pages import PAGES, README, TUTORIAL, examples, save_tutorial_files
from tests.orchestrator.commands import PATIENCE, started

pytestmark = pytest.mark.slow

SERVER = re.compile(r"^(dctmpc (?:ui|serve) .*)$", re.MULTILINE)
TUTORIAL_RESULTS = "results/strains"


class Reader:
    """Someone with dctmpc on their PATH, who types the examples into one folder."""

    def __init__(self, folder, environment):
        self.folder, self.output = folder, ""
        self._environment = environment | {"PATH": sysconfig.get_path("scripts") + os.pathsep + environment["PATH"]}

    def follow(self, page):
        """Python examples in a row are one program, and a server runs until the page ends."""
        steps = [example for example in examples(page) if example.runs or example.file]
        with ExitStack() as servers:
            for language, group in itertools.groupby(steps, lambda example: example.runs and example.language):
                if language == "python":
                    self._succeed(sys.executable, "-c", "\n".join(example.code for example in group))
                    continue
                for example in group:
                    if example.file:
                        example.save(self.folder)
                    else:
                        self._type(example.code, servers)

    def call(self, *command):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "start_new_session": True}
        with subprocess.Popen(command, cwd=self.folder, env=self._environment, **options) as process:
            try:
                output, errors = process.communicate(timeout=3 * PATIENCE)  # it may be the first to compile and train
            except BaseException:
                os.killpg(process.pid, signal.SIGKILL)  # the shell, and the command that it waits for
                raise
        return subprocess.CompletedProcess(command, process.returncode, output, errors)

    def _type(self, commands, servers):
        for part in filter(str.strip, SERVER.split(commands)):
            if SERVER.match(part):
                with chdir(self.folder):
                    server = servers.enter_context(started(["bash", "-c", f"exec {part}"], self._environment))
                _await_serving(server)
            else:
                self._succeed("bash", "-exo", "pipefail", "-c", part)

    def _succeed(self, *command):
        done = self.call(*command)
        said = done.stdout + done.stderr
        assert done.returncode == 0, f"{command[-1]}\n{said}"
        self.output += said


def _await_serving(server):
    said = ""
    while "Ctrl-C stops it" not in said:
        line = server.stdout.readline()
        assert line, f"{server.args[-1]} ended:\n{said}"
        said += line


def _code(page):
    return "\n".join(example.code for example in examples(page) if example.runs)


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory, user_environment):
    """A reader who has finished the tutorial."""
    reader = Reader(tmp_path_factory.mktemp("tutorial"), user_environment)
    reader.follow(TUTORIAL)
    return reader


@pytest.fixture
def reader(tmp_path, user_environment):
    return Reader(tmp_path, user_environment)


@pytest.mark.parametrize("page", [page for page in PAGES if page != TUTORIAL and _code(page)])
def test_the_examples_work_as_written(page, reader, request):
    if TUTORIAL_RESULTS in _code(page):
        shutil.copytree(request.getfixturevalue("tutorial").folder, reader.folder, dirs_exist_ok=True)
    elif page != README:
        save_tutorial_files(reader.folder)
    reader.follow(page)
    assert "Warning:" not in reader.output


def test_the_tutorial_ends_in_a_safe_and_productive_campaign(tutorial):
    assert "the first plan is certified" in tutorial.output
    assert "Warning:" not in tutorial.output
    summary = open_results(tutorial.folder / TUTORIAL_RESULTS).summary.to_pydict()
    assert summary["name"] == ["slow", "typical", "fast"]
    assert summary["violations"] == [0, 0, 0]
    assert summary["uncertified_steps"] == [0, 0, 0]
    best = optimum(load_process(tutorial.folder / "culture.yaml"), {"mu_max": 0.225, "Y": 0.46})
    assert summary["final.X"][0] > 0.95 * best.score


def test_the_tutorial_s_fit_holds_the_truth_and_its_campaign_is_certified(tutorial):
    found = json.loads((tutorial.folder / "fit" / "fit.json").read_text())
    for one, truth in zip(found["parameters"].values(), TRUTH, strict=True):
        assert one["lo"] < truth < one["hi"]
        assert one["hi"] - one["lo"] < 0.6 * (one["prior"][1] - one["prior"][0])
    pasted = read_yaml(tutorial.folder / "fitted.yaml").data["measurement"]
    assert found["suggested"] == {"measurement": {key: pasted[key] for key in ("bound", "relative")}}
    summary = open_results(tutorial.folder / "results" / "fitted").summary.to_pydict()
    assert (summary["violations"], summary["uncertified_steps"], summary["contradictions"]) == ([0], [0], [0])


def test_check_explains_a_plan_that_cannot_be_certified(reader):
    save_tutorial_files(reader.folder)
    gains = "controller.gains={states: {S: 1}, inputs: {F: 10}}"
    changes = ("--set", "disturbance.bound.V=0.2", "--set", gains, "--set", "controller.terminal.kind=horizon")
    done = reader.call("dctmpc", "check", "study.yaml", *changes)
    assert done.returncode == 1, done.stderr
    assert re.search(
        r"CANNOT be certified.*V [≤≥] \S+ is not assured at step \d+.*disturbance of V", done.stdout, re.DOTALL
    )


def test_a_mistake_in_the_process_gives_its_line_and_no_traceback(reader):
    save_tutorial_files(reader.folder)
    process = reader.folder / "culture.yaml"
    process.write_text(process.read_text("utf-8").replace("(K_s + S)", "(Ks + S)"), "utf-8")
    done = reader.call("dctmpc", "run", "study.yaml", "--out", "results")
    assert done.returncode == 2, done.stderr
    assert done.stderr.endswith("culture.yaml, line 20: definitions.mu: `Ks` is not defined. Did you mean K_s?\n")
    assert not (reader.folder / "results").exists()
