"""The benchmark reports what it ran. How fast that was is not tested."""

import re

import pytest

from benchmarks.first_run import main, timed
from dctmpc.io.cache import cache_folders

pytestmark = pytest.mark.slow


def test_a_check_is_timed(capsys):
    assert main(["--kernels", str(cache_folders()[-1]), "--processes", "pcgym-cstr"]) == 0
    assert re.search(r"\| `check` on pcgym-cstr \| [\d.]+ s \|", capsys.readouterr().out)


def test_a_command_that_fails_has_no_time(tmp_path):
    assert timed(tmp_path, "check", tmp_path / "missing.yaml") == "fails with code 2"
