"""The second process that compiles on a first run."""

import time

import numba
import psutil
import pytest

from dctmpc import ControllerSettings
from dctmpc.design import warming
from dctmpc.design.warming import compile_kernels, worth_compiling
from dctmpc.estimation import estimator
from dctmpc.io.cache import KERNELS, cache_folders
from dctmpc.planning.solvers import fast
from orchestrator.running import compiling
from orchestrator.running.compiling import compiling_ahead

pytestmark = pytest.mark.slow


@pytest.fixture
def unmarked(tmp_path, monkeypatch):
    """A cache with all the machine code that there is, in which no step has been taken."""
    (tmp_path / KERNELS).mkdir()
    for entry in (cache_folders()[-1] / KERNELS).glob("*.nbc"):
        (tmp_path / KERNELS / entry.name).symlink_to(entry)
    monkeypatch.setenv("DCTMPC_CACHE", str(tmp_path))
    monkeypatch.setattr(compiling, "available_cores", lambda: 2)


def test_it_takes_a_step_and_is_not_started_again(unmarked):
    said, before = [], set(psutil.Process().children())
    with compiling_ahead(ControllerSettings(), said.append):
        (child,) = set(psutil.Process().children()) - before
        while child.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    assert not worth_compiling()
    with compiling_ahead(ControllerSettings(), said.append):
        assert len(said) == 1


def test_it_ends_with_a_design_that_fails_and_a_baseline_needs_none(unmarked):
    before = psutil.Process().children()
    with compiling_ahead(ControllerSettings(kind="profile"), pytest.fail):
        assert psutil.Process().children() == before
    with pytest.raises(KeyboardInterrupt) as raised, compiling_ahead(ControllerSettings(), print):
        raise KeyboardInterrupt(*set(psutil.Process().children()) - set(before))
    (child,) = raised.value.args
    assert not child.is_running()


def test_warming_up_reaches_the_estimator(unmarked, monkeypatch):
    """Otherwise a reactor's second step would wait for that kernel to compile."""
    calls, real, warm_up = [], estimator.strips_of, warming.warm_up
    monkeypatch.setattr(estimator, "strips_of", lambda *given: calls.append(1) or real(*given))
    monkeypatch.setattr(warming, "warm_up", lambda planner: calls.clear() or warm_up(planner))
    compile_kernels()
    assert calls


def test_a_design_s_last_kernels_come_first_with_the_types_that_a_step_gives_them(unmarked, monkeypatch):
    calls = []

    def record(module, name):
        real = getattr(module, name)
        monkeypatch.setattr(
            module, name, lambda *given: calls.append((name, *map(numba.typeof, given))) or real(*given)
        )

    record(estimator, "strips_of")
    record(warming, "curvature_factors")
    record(fast, "stage_jacobians")
    record(fast, "curvature_factors")
    compile_kernels()
    assert [name for name, *_ in dict.fromkeys(calls)] == ["strips_of", "curvature_factors", "stage_jacobians"]
