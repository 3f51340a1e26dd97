"""A user's own controller: what it is told, what it may answer, and how it comes back after an interruption."""

import json
import math
import shutil
import sys
import threading

import numpy as np
import pytest

from dctmpc import ControllerSettings, Design, InputError, design_controller, load_process, make_controller
from tests.orchestrator.written import VAT, process_file

COUNTER = """
from pathlib import Path

from helper import SHARE


class Counter:
    def __init__(self, process, gain=1.0):
        self.total, self.gain = float(Path(__file__).with_name("start.txt").read_text()), gain

    def __call__(self, time, samples):
        self.total += SHARE * samples["level"]
        return {"flow": self.gain * self.total}


class Saving(Counter):
    def dump(self):
        return {"total": self.total}

    def load(self, data):
        self.total = data["total"]
"""


@pytest.fixture
def vat(tmp_path):
    return load_process(process_file(tmp_path, VAT))


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "mine").mkdir()
    for name, text in {"counter.py": COUNTER, "helper.py": "SHARE = 0.125", "start.txt": "0.25"}.items():
        (folder / name).write_text(text)
    return folder


def designed(vat, folder, name="Counter", **keys):
    settings = {"factory": f"counter:{name}", "folder": str(folder), "files": ("start.txt",)} | keys
    return design_controller(vat, ControllerSettings(kind="custom", **settings))


def around(vat, policy, **keys):
    return make_controller(design_controller(vat, ControllerSettings(kind="custom", **keys)), policy=policy)


def flows(controller, state, levels):
    given = []
    for level in levels:
        state, decision = controller.step(state, np.array([level]))
        given.append(decision.input.item())
    return state, given


def test_a_policy_is_told_the_time_the_samples_and_what_was_applied(vat):
    class Listening(list):
        def reset(self, seed):
            self.append(seed)

        def observe(self, inputs):
            self.append(inputs)

        def __call__(self, time, samples):
            self.append((time, samples))
            return {"flow": np.float32(1.5)}

    controller = around(vat, heard := Listening())
    state, first = controller.step(controller.start(7), np.array([1.0]))
    state, _ = controller.step(state, np.array([2.0]), applied=np.array([0.5]))
    state, _ = controller.step(state, np.array([3.0]), applied=np.array([[0.0], [0.1]]))
    state, _ = controller.step(state, np.array([4.0]))
    controller.step(controller.skip(state, 2), np.array([5.0]))
    assert (first.input, first.status) == ([1.5], "unguarded")
    assert heard[:2] + heard[3::2] == [7, *((time, {"level": n}) for n, time in enumerate([0, 0.5, 1, 1.5, 3], 1))]
    assert [inputs["flow"] for inputs in heard[2::2]] == pytest.approx([1.5, 0.5, np.nan, np.nan], nan_ok=True)


def test_an_answer_that_is_not_used_fails_nothing_and_one_that_failed_does_not_linger(vat):
    controller, missing = around(vat, lambda _, samples: {"flow": samples["level"]}), np.array([np.nan])
    state, _ = controller.step(controller.start(), missing, applied=np.array([0.25]))
    with pytest.raises(ArithmeticError):
        controller.step(state, missing)
    state, hurried = controller.step(state, missing, hurry=True)
    assert (hurried.input, flows(controller, state, [1])[1]) == ([0.25], [1])


@pytest.mark.parametrize("name", ["Counter", "Saving"])
def test_a_stored_state_goes_on_as_if_nothing_had_happened(vat, folder, name):
    design = designed(vat, folder, name, options={"gain": 0.5})
    first, second = make_controller(design), make_controller(design)
    state, before = flows(first, first.start(), [1, 2])
    stored = json.loads(json.dumps(first.dump(state)))
    assert before == [0.1875, 0.3125]
    assert len(state.calls) == (2 if name == "Counter" else 0)
    assert flows(second, second.load(stored), [3, 4])[1] == flows(first, state, [3, 4])[1] == [0.5, 0.75]
    assert flows(first, state, [8])[1] == [0.8125], "a step that is taken again must not see the later ones"


def test_a_design_carries_the_code_and_its_hash_follows_every_file(vat, folder, tmp_path):
    designed(vat, folder).save(tmp_path / "design.npz")
    hashes = {designed(vat, folder).source_hash, designed(vat, folder, options={"gain": 2}).source_hash}
    assert len(hashes) == 1
    for name, text in {"helper.py": "SHARE = 0.5  # edited", "start.txt": "1"}.items():
        (folder / name).write_text(text)
        hashes.add(designed(vat, folder).source_hash)
    edited = make_controller(designed(vat, folder))
    assert (len(hashes), flows(edited, edited.start(), [1])[1]) == (3, [1.5])
    shutil.rmtree(folder)
    stored = make_controller(Design.load(tmp_path / "design.npz"))
    assert flows(stored, stored.start(), [1])[1] == [0.375]


@pytest.mark.parametrize(
    ("policy", "kind", "words"),
    [
        (lambda *_: 1 / 0, ZeroDivisionError, "division"),
        (lambda *_: sys.exit(3), RuntimeError, "SystemExit"),
        (lambda _, samples: {"flow": samples["level"]}, ArithmeticError, "No sample of level came"),
        (lambda *_: {"flow": math.inf}, ArithmeticError, "was not applied"),
        (lambda *_: 0.5, InputError, "Return a number for each input"),
        (lambda *_: {"Flow": 1}, InputError, "Return a number for each input"),
        (lambda *_: {"flow": 1, "other": 1}, InputError, "Return a number for each input"),
        (lambda *_: {"flow": [1, 2]}, InputError, "Return a number for each input"),
    ],
)
def test_no_input_comes_of_a_policy_that_fails(vat, policy, kind, words):
    controller = around(vat, policy)
    with pytest.raises(kind, match=words):
        controller.step(controller.start(), np.array([np.nan]))


def test_a_policy_that_hangs_is_left_behind_and_says_where(vat):
    def stuck(*_):
        released.wait(60)

    released, controller = threading.Event(), around(vat, stuck, timeout_seconds=0.2)
    with pytest.raises(TimeoutError, match="timeout_seconds") as caught:
        controller.step(controller.start(), np.ones(1))
    released.set()
    assert "released.wait(60)" in caught.value.__notes__[0]


@pytest.mark.parametrize(
    ("factory", "words"),
    [
        ("absent:Counter", "Put absent.py beside"),
        ("counter:Absent", "after the colon"),
        ("helper:SHARE", "no function"),
    ],
)
def test_a_factory_that_is_not_there_is_refused_with_the_remedy(vat, folder, factory, words):
    with pytest.raises(InputError, match=words):
        designed(vat, folder, factory=factory)


def test_a_profile_may_be_an_expression_of_time(tmp_path):
    vat = load_process(process_file(tmp_path, VAT, constants={"rate": 0.4}))
    settings = ControllerSettings(kind="profile", inputs={"flow": "0.75 * exp(rate * t)"})
    controller = make_controller(design_controller(vat, settings))
    expected = np.minimum(0.75 * np.exp(0.2 * np.arange(8)), 2)
    assert flows(controller, controller.start(), [1] * 8)[1] == pytest.approx(expected)
    assert expected[-1] == 2
    for text, words in {"level": "write a `custom`", "sqrt(1 - t)": "undefined at t = 1.5", "rat * t": "rate"}.items():
        with pytest.raises(InputError, match=words):
            design_controller(vat, ControllerSettings(kind="profile", inputs={"flow": text}))
