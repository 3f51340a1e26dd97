"""Installed outside the checkout, from a wheel or from a git URL, the command works.

Nothing is downloaded: each installation gets an empty environment that borrows this one's dependencies.
"""

import json
import os
import shutil
import site
import subprocess
import sys
import sysconfig
import venv
from dataclasses import dataclass
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from dctmpc.io import dump_yaml
from dctmpc.io.cache import KERNELS, cache_folders
from tests.orchestrator.written import VAT, process_file

pytestmark = pytest.mark.slow

CHECKOUT = Path(__file__).resolve().parents[1]
PACKAGES = ("dctmpc", "workers", "orchestrator", "configs")
PIP = ("-m", "pip", "--isolated", "--disable-pip-version-check")
OFFLINE = ("--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir")

PROFILE_CAMPAIGN = """\
name: installed
process: penicillin
controller: {kind: profile, inputs: {u: 0.02}}
tracking: {report: false}
"""


def call(*command: str | Path, cwd: Path) -> str:
    # PYTHONPATH could lead back to the checkout, and under a git hook so could git's variables.
    env = {key: value for key, value in os.environ.items() if key != "PYTHONPATH" and not key.startswith("GIT_")}
    env |= {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, timeout=600, check=False)
    assert done.returncode == 0, f"{command} exited with {done.returncode}:\n{done.stdout}\n{done.stderr}"
    return done.stdout


def files_in(folder: Path) -> set[Path]:
    files = (path for path in folder.rglob("*") if path.is_file() and not path.name.startswith("."))
    return {path.relative_to(folder) for path in files if "__pycache__" not in path.parts}


@dataclass(frozen=True)
class Installation:
    root: Path

    def path(self, name: str) -> Path:
        return Path(sysconfig.get_path(name, "venv", vars={"base": str(self.root), "platbase": str(self.root)}))

    def run(self, program: str, *arguments: str | Path, cwd: Path) -> str:
        return call(self.path("scripts") / program, *arguments, cwd=cwd)


def install(requirement: str | Path, root: Path) -> Installation:
    venv.create(root, symlinks=True)
    installation = Installation(root)
    # Python does not read the .pth files of folders added this way, so the editable checkout stays out of reach.
    (installation.path("purelib") / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    installation.run("python", *PIP, "install", *OFFLINE, "--ignore-installed", requirement, cwd=root)
    return installation


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A repository of the working tree's packages, so that uncommitted changes are tested too."""
    folder = tmp_path_factory.mktemp("source")
    for package in PACKAGES:
        shutil.copytree(CHECKOUT / package, folder / package, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(CHECKOUT / name, folder)
    call("git", "init", cwd=folder)
    call("git", "add", ".", cwd=folder)
    call("git", "-c", "user.name=Test", "-c", "user.email=test@example.invalid", "commit", "-m", "Test", cwd=folder)
    return folder


@pytest.fixture(scope="module")
def from_wheel(source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    call(sys.executable, *PIP, "wheel", *OFFLINE, "--wheel-dir", folder, source, cwd=folder)
    [wheel] = folder.glob("dctmpc-*.whl")
    return install(wheel, folder / "env")


@pytest.fixture(scope="module")
def from_git(source, tmp_path_factory):
    return install(f"git+{source.as_uri()}", tmp_path_factory.mktemp("git") / "env")


@pytest.fixture(params=["from_wheel", "from_git"])
def installation(request):
    return request.getfixturevalue(request.param)


def test_the_installed_copy_is_imported(installation, tmp_path):
    script = (
        "import importlib, json, sys;"
        f"print(json.dumps([sys.path, [list(importlib.import_module(name).__path__) for name in {PACKAGES}]]))"
    )
    search_path, locations = json.loads(installation.run("python", "-c", script, cwd=tmp_path))
    assert locations == [[str(installation.path("purelib") / package)] for package in PACKAGES]
    assert CHECKOUT not in [(tmp_path / entry).resolve() for entry in search_path]


def test_every_file_of_each_package_is_installed(installation, source):
    for package in PACKAGES:
        assert files_in(installation.path("purelib") / package) == files_in(source / package)
    assert (installation.path("purelib") / "dctmpc" / "py.typed").is_file()


def test_init_writes_the_examples(installation, tmp_path):
    installation.run("dctmpc", "init", "examples", cwd=tmp_path)
    for name in ("penicillin.yaml", "published/ethanol.yaml", "published/processes/ethanol.yaml"):
        assert (tmp_path / "examples" / name).read_bytes() == (CHECKOUT / "configs" / name).read_bytes()


def test_the_wheel_runs_the_example_under_adaptive_control(from_wheel, tmp_path):
    from_wheel.run("dctmpc", "init", ".", cwd=tmp_path)
    one_plant = "variants.grid={plant.parameters.Y_xs: [0.4], plant.parameters.S_i: [200]}"
    from_wheel.run("dctmpc", "run", "penicillin.yaml", "--out", "out", "--set", one_plant, cwd=tmp_path)
    [run] = pq.read_table(tmp_path / "out" / "summary.parquet").to_pylist()
    assert run["status"] == "finished"
    assert run["violations"] == 0
    assert run["uncertified_steps"] == 0
    attached = {path.name for path in (tmp_path / "out" / "mlflow-artifacts").rglob("*")}
    assert {"report.html", "dc-surfaces.png", "tube.png", "closed-loop.png", "parameter-bounds.png"} <= attached


READ_ONLY = """
for folder in "$1" "$HOME"; do mount --bind "$folder" "$folder"; mount -o remount,bind,ro "$folder"; done
mount --bind "$2" "$HOME/.cache/dctmpc/kernels"; mount -o remount,bind,ro "$HOME/.cache/dctmpc/kernels"
"$1/bin/dctmpc" --help
"$1/bin/dctmpc" check c.yaml
"$1/bin/dctmpc" run c.yaml --out out
"""


def test_everything_works_with_a_read_only_installation_and_home(from_wheel, user_environment, tmp_path):
    """The home's cache holds the kernels, as in an image that was built with them, and no model."""
    if not shutil.which("unshare") or subprocess.run(["unshare", "--mount", "true"], check=False).returncode:
        pytest.skip("needs permission to make a mount namespace, since root ignores a file's permissions")
    (tmp_path / "home/.cache/dctmpc/kernels").mkdir(parents=True)
    (tmp_path / "tmp").mkdir()
    campaign = {
        "process": process_file(tmp_path, VAT, constraints={"full": "level <= 3"}),
        "tracking": {"report": False},
    }
    (tmp_path / "c.yaml").write_text(dump_yaml(campaign))
    dropped = ("PYTHONPATH", "DCTMPC_", "XDG_", "NUMBA_CACHE")
    environment = {name: value for name, value in user_environment.items() if not name.startswith(dropped)}
    environment |= {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path / "tmp")}
    (kernels := cache_folders()[-1] / KERNELS).mkdir(exist_ok=True)
    command = ["unshare", "--mount", "sh", "-ec", READ_ONLY, "sh", from_wheel.root, kernels]
    done = subprocess.run(
        command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=600, check=False
    )
    assert done.returncode == 0, done.stderr
    for text in ("Usage:", "is certified", "Runs: 1 finished", "open them in MLflow"):
        assert text in done.stdout
    (spare,) = tmp_path.glob("tmp/dctmpc-cache-*")
    by_check, by_run = (line for line in done.stderr.splitlines() if "Warning" in line)
    assert by_check == by_run
    assert by_run.startswith(f"Warning: The cache {tmp_path}/home/.cache/dctmpc cannot be written (Read-only")
    assert f"{spare}. Set DCTMPC_CACHE" in by_run
    assert list(spare.glob("tuning-*.npz"))


def test_the_git_installation_runs_a_campaign(from_git, tmp_path):
    (tmp_path / "profile.yaml").write_text(PROFILE_CAMPAIGN)
    from_git.run("dctmpc", "run", "profile.yaml", "--out", "out", cwd=tmp_path)
    [run] = pq.read_table(tmp_path / "out" / "summary.parquet").to_pylist()
    assert run["status"] == "finished"
    assert run["final.V"] == pytest.approx(2.0)  # 100 h at 0.02 L/h
