"""The cache of machine code, tried on a small package of kernels in processes of their own."""

import importlib
import os
import pickle
import pkgutil
import shutil
import subprocess
import sys
import time

import numba
import pytest

import dctmpc
from dctmpc.jit.keys import kernel_key

pytestmark = pytest.mark.slow

HEAD = "from typing import NamedTuple\nimport numpy as np\nfrom dctmpc.jit.kernels import inlined, kernel\n"
FILES = {
    "__init__": "",
    "units": "BASE = 2",
    "constants": "from vat.units import BASE\nGAIN = 5 * BASE",
    "tables": "OFFSETS = np.array([100.0])",
    "shapes": "class Pair(NamedTuple):\n    first: float\n    second: float",
    "inner": "from vat.constants import GAIN\n@inlined\ndef scaled(x):\n    return GAIN * x",
    "middle": "from vat import inner, tables\n@kernel\ndef shifted(x):\n    return inner.scaled(x) + tables.OFFSETS[0]",
    "outer": "from vat.middle import shifted\n@kernel\ndef level(pair):\n    return shifted(pair.first)",
    "apart": "@kernel\ndef other(x):\n    return x",
}
CALL = """
from vat.outer import level
from vat.shapes import Pair
print(level(Pair(1.0, 2.0)), "compiled" if level.stats.cache_misses else "loaded")
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    (folder := tmp_path / "first" / "vat").mkdir(parents=True)
    for name, text in FILES.items():
        (folder / f"{name}.py").write_text(f"{HEAD}{text}\n")
    monkeypatch.setenv("DCTMPC_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # Python's own cache misses an edit within the same second
    return folder


@pytest.fixture
def call(package, monkeypatch, capsys):
    """What `CALL` prints after a fresh import of the package."""

    def forget():
        for name in [name for name in sys.modules if name.partition(".")[0] == "vat"]:
            del sys.modules[name]

    def fresh(folder=package):
        forget()
        monkeypatch.syspath_prepend(folder.parent)
        exec(CALL, {})
        return capsys.readouterr().out.strip()

    yield fresh
    forget()


def start(package, script=CALL):
    return subprocess.Popen([sys.executable, "-B", "-c", script], cwd=package.parent, stdout=subprocess.PIPE, text=True)


def finish(process):
    output, _ = process.communicate(timeout=240)
    assert process.returncode == 0
    return output.strip()


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


def test_whatever_a_kernel_is_built_from_is_in_its_key(package, call):
    assert [call(), call()] == ["110.0 compiled", "110.0 loaded"]
    for file, old, new, level in [
        ("inner", "GAIN * x", "GAIN * x + 1", 111.0),
        ("units", "= 2", "= 3", 116.0),
        ("tables", "100.0", "200.0", 216.0),
    ]:
        edit(package / f"{file}.py", old, new)
        assert call() == f"{level} compiled"
    edit(package / "apart.py", "return x", "return -x")
    assert call() == "216.0 loaded"


def test_equal_sources_share_machine_code_and_a_record_s_fields_count(package, tmp_path):
    rivals = [start(package), start(package, CALL.replace("1.0, 2.0", "3, 4"))]  # two signatures at once
    assert [finish(process).split()[0] for process in rivals] == ["110.0", "130.0"]
    assert not list(package.rglob("*.nb?"))
    assert len(list(tmp_path.glob("cache/kernels/level-*.nbc"))) == 2

    same, swapped = (shutil.copytree(package, tmp_path / name / "vat") for name in ("same", "swapped"))
    edit(swapped / "shapes.py", "first: float\n    second", "second: float\n    first")
    assert list(map(finish, [start(same), start(swapped)])) == ["110.0 loaded", "120.0 compiled"]


def test_processes_that_start_at_once_compile_a_kernel_once(package):
    assert sorted(map(finish, [start(package), start(package)])) == ["110.0 compiled", "110.0 loaded"]


def test_a_callee_has_one_copy_of_its_machine_code(package, call):
    """Copies can differ in their last bits, and then a resumed run differs from an undisturbed one."""
    call()
    (code,) = importlib.import_module("vat.outer").level.inspect_llvm().values()
    (mention,) = [line for line in code.splitlines() if line.startswith("de") and "6middle7shifted" in line]
    assert mention.startswith("declare")


@pytest.mark.parametrize("lost", ["shifted", "level"])
def test_a_caller_and_its_callee_may_come_from_different_processes(package, tmp_path, monkeypatch, lost):
    monkeypatch.setenv("PYTHONHASHSEED", "1")
    assert finish(start(package)) == "110.0 compiled"
    monkeypatch.setenv("PYTHONHASHSEED", "2")  # sets then have another order
    (entry,) = tmp_path.glob(f"cache/kernels/{lost}-*")
    entry.unlink()
    other = "from vat.apart import other\nother(1)\n"  # so that Numba numbers its functions differently
    assert finish(start(package, other + CALL)) == f"110.0 {'compiled' if lost == 'level' else 'loaded'}"
    assert finish(start(package)) == "110.0 loaded"


def test_a_kernel_that_is_called_only_from_a_merged_function_is_loaded_too(package):
    text = "from dctmpc.jit.kernels import part, routine\n@routine\ndef deep(a, n):\n    return a[n]\n"
    text += "@part\ndef merged(a):\n    return deep(a, 0) + deep(a, 1)\n@kernel\ndef top(a):\n    return merged(a)\n"
    (package / "deep.py").write_text(HEAD + text)
    script = "from vat.deep import *\nprint(top(np.array([1.0, 2.0])), len(deep.signatures), len(merged.signatures))"
    assert [finish(start(package, script)) for _ in range(2)] == ["3.0 1 1", "3.0 1 0"]
    refused = "\ntry:\n    deep(np.ones(2), 0)\nexcept TypeError as error:\n    print(error)"
    assert "Only kernels can call deep" in finish(start(package, script + refused))


def test_a_damaged_entry_is_compiled_again(call, tmp_path):
    call()
    (entry,) = tmp_path.glob("cache/kernels/level-*")
    content = entry.read_bytes()
    for damaged in (b"", content[:-100] + bytes(100)):
        entry.write_bytes(damaged)
        assert [call(), call()] == ["110.0 compiled", "110.0 loaded"]


def test_entries_go_when_they_have_long_been_unused(package, call, tmp_path, monkeypatch):
    call()
    older = shutil.copytree(tmp_path / "cache", tmp_path / "older") / "kernels"
    for entry in older.iterdir():
        os.utime(entry, (0, time.time() - 31 * 86_400))
    used, before = {*older.glob("level-*"), *older.glob("shifted-*")}, set(older.iterdir())
    monkeypatch.setenv("DCTMPC_CACHE", str(older.parent))
    assert call() == "110.0 loaded"
    assert importlib.import_module("vat.apart").other(1) == 1
    assert before & set(older.iterdir()) == used != before


def test_other_users_of_numba_keep_their_own_cache(package, call, tmp_path):
    (package / "theirs.py").write_text("import numba\n@numba.njit(cache=True)\ndef twice(x):\n    return 2 * x\n")
    call()
    theirs = importlib.import_module("vat.theirs").twice
    assert theirs(2) == 4
    assert not list(tmp_path.glob("cache/**/*twice*"))
    assert (numba.config.CACHE_DIR or str(package)) in theirs.stats.cache_path


KEYS = """
import importlib, pickle, sys
from dctmpc.jit.keys import kernel_key
kernels = pickle.loads({!r})
print(*(kernel_key(getattr(importlib.import_module(module), name), ()) for module, name in kernels))
"""


def test_the_library_s_kernels_have_the_same_keys_in_another_process(package):
    """An address or a set's order in a key would make every process compile."""
    names = [found.name for found in pkgutil.walk_packages(dctmpc.__path__, "dctmpc.")]
    kernels = {
        (module, name): value
        for module in set(names) & set(sys.modules)
        for name, value in vars(sys.modules[module]).items()
        if numba.extending.is_jitted(value)
    }
    assert len(kernels) > 50
    theirs = finish(start(package, KEYS.format(pickle.dumps(list(kernels)))))
    assert theirs.split() == [kernel_key(value, ()) for value in kernels.values()]
