"""The cache of machine code, tried on a small library in processes of their own, and the kernels as plain Python."""

import itertools
import os
import pickle
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import dctmpc
from dctmpc.jit.kernels import PATCHED, kernel
from dctmpc.process import machine
from dctmpc.proof import intervals, rounding

pytestmark = pytest.mark.slow

LIBRARY = Path(dctmpc.__file__).parent
HEAD = """from typing import NamedTuple
import numpy as np
from dctmpc.jit.kernels import inlined, kernel, part, routine
"""
FILES = {
    "units": "BASE = 2",
    "constants": "from dctmpc.units import BASE\nGAIN = 5 * BASE",
    "tables": "OFFSETS = np.array([100.0])",
    "shapes": "class Pair(NamedTuple):\n    first: float\n    second: float",
    "inner": "from dctmpc.constants import GAIN\n@inlined\ndef scaled(x):\n    return GAIN * x",
    "middle": "from dctmpc.inner import scaled\nimport dctmpc.tables as tables\n"
    "@kernel\ndef shifted(x):\n    return scaled(x) + tables.OFFSETS[0]",
    "outer": "from dctmpc.middle import shifted\n@kernel\ndef level(pair):\n    return shifted(pair.first)",
    "apart": "@kernel\ndef other(x):\n    return x",
    "proof/sums": "@part\ndef lost(a, b):\n    return (a + b) - a",
}
CALL = """
from dctmpc.outer import level
from dctmpc.shapes import Pair
print(level(Pair(1.0, 2.0)), "compiled" if level.stats.cache_misses else "loaded")
"""
UNKNOWN = "import sys, numba\nnumba.__version__ = '9.0.0'\nsys.modules['dctmpc.jit.patch'] = None\n"

both_ways = pytest.mark.parametrize("way", ["", UNKNOWN], ids=["installed", "public"])


@pytest.fixture
def package(tmp_path, monkeypatch):
    """The real decorators, and a few kernels in place of the rest."""
    folder = tmp_path / "first" / "dctmpc"
    shutil.copytree(LIBRARY / "jit", folder / "jit", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("io", "proof"):
        (folder / name).mkdir()
    for name in ("arrays", "errors", "io/cache", "io/files"):
        shutil.copy(LIBRARY / f"{name}.py", folder / f"{name}.py")
    (folder / "__init__.py").touch()
    for name, text in FILES.items():
        (folder / f"{name}.py").write_text(f"{HEAD}{text}\n")
    monkeypatch.setenv("DCTMPC_CACHE", str(tmp_path / "cache"))
    return folder


def start(package, script=CALL):
    """Python's own cache would miss an edit within the same second."""
    return subprocess.Popen([sys.executable, "-B", "-c", script], cwd=package.parent, stdout=subprocess.PIPE, text=True)


def finish(process):
    output, _ = process.communicate(timeout=240)
    assert process.returncode == 0
    return output.strip()


def call(package, script=CALL):
    return finish(start(package, script))


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


@both_ways
def test_whatever_a_kernel_is_built_from_is_in_its_key(package, way):
    """The first edit comes between the import and the call, so it must not be credited to the old code."""
    late = "import pathlib, dctmpc.outer\npathlib.Path('dctmpc/units.py').write_text('BASE = 3')\n"
    assert call(package, way + late + CALL) == "110.0 compiled"
    assert call(package, way + CALL) == "115.0 compiled"
    edit(package / "inner.py", "GAIN * x", "GAIN * x + 1")
    assert call(package, way + CALL) == "116.0 compiled"


@both_ways
def test_equal_sources_share_machine_code_and_a_record_s_fields_count(package, tmp_path, way):
    rivals = [start(package, way + script) for script in (CALL, CALL, CALL.replace("1.0, 2.0", "3, 4"))]
    assert sorted(map(finish, rivals)) == ["110.0 compiled", "110.0 loaded", "130.0 compiled"]
    assert not list(package.rglob("*.nb?"))
    assert len(list(tmp_path.glob("cache/kernels/level-*.nbc"))) == 2

    copy = shutil.copytree(package, tmp_path / "second" / "dctmpc", copy_function=shutil.copy)
    edit(copy / "apart.py", "return x", "return -x")
    assert call(copy, way + CALL) == "110.0 loaded"
    edit(copy / "shapes.py", "first: float\n    second", "second: float\n    first")
    assert call(copy, way + CALL) == "120.0 compiled"


@both_ways
def test_arithmetic_is_as_the_proof_needs_it_and_others_keep_their_cache(package, tmp_path, way):
    text = "from dctmpc.proof.sums import lost\n@kernel\ndef odd(a, b):\n"
    text += "    return lost(a, b), b / (a - a), max(b, np.nan), min(b, np.nan), max(np.nan, b)\n"
    text += "import numba\n@numba.njit(cache=True)\ndef twice(x):\n    return 2 * x\n"
    (package / "mixed.py").write_text(HEAD + text)
    script = "from dctmpc.mixed import *\nprint(*odd(1e30, 1.0), twice(2), twice.stats.cache_path)"
    *values, theirs = call(package, way + script).split(maxsplit=6)
    assert values == ["0.0", "inf", "1.0", "1.0", "nan", "4"]
    assert theirs.startswith(os.environ.get("NUMBA_CACHE_DIR") or str(package))
    assert not list(tmp_path.glob("cache/**/*twice*"))


@pytest.mark.skipif(not PATCHED, reason="The patch does not know this version of Numba.")
def test_a_callee_has_one_copy_of_its_machine_code(package):
    """Copies can differ in their last bits, and then a resumed run differs from an undisturbed one."""
    code = call(package, CALL + "print(*level.inspect_llvm().values())")
    (mention,) = [line for line in code.splitlines() if line.startswith("de") and "6middle7shifted" in line]
    assert mention.startswith("declare")


@pytest.mark.parametrize("lost", ["shifted", "level"])
def test_a_caller_and_its_callee_may_come_from_different_processes(package, tmp_path, monkeypatch, lost):
    monkeypatch.setenv("PYTHONHASHSEED", "1")
    assert call(package) == "110.0 compiled"
    monkeypatch.setenv("PYTHONHASHSEED", "2")  # sets then have another order
    (entry,) = tmp_path.glob(f"cache/kernels/{lost}-*")
    entry.unlink()
    other = "from dctmpc.apart import other\nother(1)\n"  # so that Numba numbers its functions differently
    assert call(package, other + CALL) == f"110.0 {'compiled' if lost == 'level' else 'loaded'}"
    assert call(package) == "110.0 loaded"


@pytest.mark.skipif(not PATCHED, reason="The patch does not know this version of Numba.")
def test_a_kernel_that_is_called_only_from_a_merged_function_is_loaded_too(package):
    text = "@routine\ndef deep(a, n):\n    return a[n]\n"
    text += "@part\ndef merged(a):\n    return deep(a, 0) + deep(a, 1)\n@kernel\ndef top(a):\n    return merged(a)\n"
    (package / "deep.py").write_text(HEAD + text)
    script = "from dctmpc.deep import *\nprint(top(np.array([1.0, 2.0])), len(deep.signatures), len(merged.signatures))"
    assert call(package, script) == "3.0 1 1"
    refused = "\ntry:\n    deep(np.ones(2), 0)\nexcept TypeError as error:\n    print(error)"
    assert call(package, script + refused).startswith("3.0 1 0\nOnly kernels can call deep")


def test_a_damaged_entry_is_compiled_again(package, tmp_path):
    call(package)
    (caller,), (callee,) = (tmp_path.glob(f"cache/kernels/{name}-*") for name in ("level", "shifted"))
    caller.write_bytes(caller.read_bytes()[:-100] + bytes(100))
    callee.write_bytes(b"")
    assert [call(package), call(package)] == ["110.0 compiled", "110.0 loaded"]


def test_entries_go_when_they_have_long_been_unused(package, tmp_path):
    call(package)
    folder = tmp_path / "cache" / "kernels"
    (folder / "unused.nbc").touch()
    for entry in folder.iterdir():
        os.utime(entry, (0, time.time() - 31 * 86_400))
    used, before = set(folder.glob("level-*")), set(folder.iterdir())
    assert call(package, CALL + "from dctmpc.apart import other\nother(1)") == "110.0 loaded"
    assert used <= before & set(folder.iterdir()) <= used | set(folder.glob("shifted-*"))


INTERPRETED = """
import pickle, sys
from tests.dctmpc.test_kernels import at_the_edges, first_step

def trace(frame, event, _):
    if frame.f_code.co_name == "enclose_plan":
        if event == "line":
            lines.append(frame.f_lineno)
            sys.settrace(None)
        return trace

design, lines = pickle.load(sys.stdin.buffer), []
sys.settrace(trace)
pickle.dump((first_step(design), at_the_edges(), lines), sys.stdout.buffer)
"""


def first_step(design):
    controller = dctmpc.make_controller(design)
    _, decision = controller.step(controller.start(), design.process.initial_state)
    assert decision.status == "certified"
    return np.concatenate([decision.input, decision.next_lo, decision.next_hi])


def at_the_edges():
    """Where Python's own arithmetic would raise an error, or round twice."""
    apply, bound, times = (kernel(f.py_func) for f in (machine.apply, intervals.bound, rounding.times))
    pairs = list(itertools.product([-np.inf, -1e300, -2.5, 0.0, 0.1, 3.0, 1e300, np.inf, np.nan], repeat=2))
    cases = list(itertools.product(range(intervals.MEET), pairs))
    values = [(apply(n, a, b), *bound(n, (min(a, b), max(a, b)), (b, b))) for n, (a, b) in cases]
    return np.array(values), np.array([times(a, b) for a, b in pairs])


def test_a_debugger_can_follow_a_step_and_its_proof(mixer):
    design = dctmpc.design_controller(mixer)
    output = subprocess.check_output(
        [sys.executable, "-W", "error::RuntimeWarning", "-c", INTERPRETED],
        input=pickle.dumps(design),
        cwd=Path(__file__).parents[2],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        timeout=240,
    )
    (step, (values, products), lines), compiled = pickle.loads(output), at_the_edges()
    assert lines
    np.testing.assert_allclose(step, first_step(design), rtol=1e-8)
    np.testing.assert_allclose(values, compiled[0], rtol=1e-14)
    np.testing.assert_array_equal(products, compiled[1])
