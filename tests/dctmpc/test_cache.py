"""The cache of models and tunings."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import grimp
import numpy as np
import pytest

import dctmpc
from dctmpc.errors import SetupWarning
from dctmpc.io.cache import cached_arrays, source_files

LIBRARY = Path(dctmpc.__file__).parent


def module_of(path):
    return ".".join(path.relative_to(LIBRARY.parent).with_suffix("").parts).removesuffix(".__init__")


def modules_that_cache():
    return [path for path in LIBRARY.rglob("*.py") if re.search(r"(?<!def )cached_arrays\(", path.read_text("utf-8"))]


def test_a_key_sees_every_module_that_its_entry_can_run():
    graph, users = grimp.build_graph("dctmpc", cache_dir=None), modules_that_cache()
    assert len(users) >= 3
    for path in users:
        assert "source_digest(__name__)" in path.read_text("utf-8"), f"the key in {path} ignores the code"
        unseen = graph.find_upstream_modules(module_of(path)) - set(map(module_of, source_files(module_of(path))))
        assert not unseen, f"the key in {path} does not see {unseen}"


def test_the_key_of_a_tuning_sees_every_folder_that_a_controller_uses():
    folders = {path.parent for path in LIBRARY.rglob("__init__.py")}
    assert {path.parent for path in source_files("dctmpc.design.design")} == folders


@pytest.mark.slow
def test_an_edit_changes_the_keys_that_it_can_affect_and_no_others(tmp_path):
    shutil.copytree(LIBRARY, tmp_path / "dctmpc")
    with (tmp_path / "dctmpc" / "planning" / "tube" / "forward.py").open("a") as file:
        file.write("# edited\n")
    script = (
        "from dctmpc.io.cache import source_digest as d; print(d('dctmpc.design.design'), d('dctmpc.model.cached'))"
    )
    (tuning, model), (new_tuning, new_model) = (
        subprocess.check_output([sys.executable, "-B", "-c", script], cwd=folder, text=True).split()
        for folder in (LIBRARY.parent, tmp_path)
    )
    assert new_tuning != tuning
    assert new_model == model


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data.replace(np.float64(5).tobytes(), bytes(8)),
    ],
    ids=["empty", "truncated", "one value changed"],
)
def test_a_damaged_cache_entry_is_rebuilt(tmp_path, monkeypatch, damage):
    monkeypatch.setenv("DCTMPC_CACHE", str(tmp_path))
    calls = []

    def compute():
        calls.append(1)
        return {"weights": np.arange(1000.0)}

    cached_arrays("model", "key", compute)
    cached_arrays("model", "key", compute)
    assert len(calls) == 1
    (entry,) = tmp_path.glob("*.npz")
    entry.write_bytes(damage(entry.read_bytes()))
    for _ in range(2):
        assert np.array_equal(cached_arrays("model", "key", compute)["weights"], np.arange(1000.0))
    assert len(calls) == 2


@pytest.mark.parametrize(("mode", "outcome"), [(0o700, "kept only in the temporary"), (0o777, "not cached")])
def test_a_cache_that_cannot_be_written_is_bypassed(tmp_path, monkeypatch, mode, outcome):
    """A spare folder that others can write to might hold anything."""
    (tmp_path / "file").touch()
    (spare := tmp_path / f"dctmpc-cache-{os.getuid()}").mkdir()
    spare.chmod(mode)
    monkeypatch.setenv("DCTMPC_CACHE", str(tmp_path / "file" / "cache"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.warns(SetupWarning, match=f"file/cache cannot be written .* {outcome}.* Set DCTMPC_CACHE"):
        assert cached_arrays("model", "key", lambda: {"a": np.ones(1)})["a"] == 1
    assert cached_arrays("model", "key", lambda: {"a": np.zeros(1)})["a"] == (mode == 0o700)
