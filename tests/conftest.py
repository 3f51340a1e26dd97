"""What all tests share: one cache of models, the user's machine code, and one Ray cluster."""

import hashlib
import os

import pytest
from threadpoolctl import threadpool_limits

from dctmpc.io.cache import share_kernels

LONGEST = (
    "manual/test_examples.py",
    "running/test_failures.py",
    "real/test_ray_failures.py",
    "cluster/test_hosts.py",
    "test_install.py",
    "tracking/test_outages.py",
    "test_as_written.py",
    "test_variants.py",
)


def pytest_configure(config):
    """Models and tunings are kept between runs. Their keys hold all of our code that made them, and the folder's name
    holds the versions of everyone else's. `--cache-clear` starts afresh."""
    os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
    if "DCTMPC_CACHE" not in os.environ:
        pins = hashlib.sha256((config.rootpath / "constraints.txt").read_bytes()).hexdigest()[:12]
        share_kernels(cache := config.cache.mkdir(f"dctmpc-{pins}"))
        os.environ["DCTMPC_CACHE"] = str(cache)


def pytest_collection_modifyitems(items):
    """Files that take minutes come first, so that none is left running alone. Each keeps its own order."""
    items.sort(key=lambda item: next((n for n, name in enumerate(LONGEST) if item.path.match(name)), len(LONGEST)))


def pytest_collection_finish():
    """Idle BLAS threads spin, and take the cores from other tests. Child processes must still limit their own."""
    threadpool_limits(1)


@pytest.fixture(scope="session")
def user_environment():
    """The environment of a user who has set nothing for Ray or MLflow, for commands that tests start."""
    return {name: value for name, value in os.environ.items() if not name.startswith(("RAY_", "MLFLOW_", "_MLFLOW"))}


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    """An embedded cluster of two cores. While it is connected, `run_campaign` uses it instead of starting one."""
    from orchestrator.cluster import open_cluster

    log_file = tmp_path_factory.mktemp("ray") / "ray.log"
    with open_cluster(None, 2, log_file) as embedded:
        embedded.connect(lambda: None)
        yield embedded
