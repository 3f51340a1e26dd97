"""What an older MLflow stored still opens. Each file of `stored/mlflow/` dumps a store that its version wrote.

It has the experiment `earlier`, with one run of a vat. 3.3.2 is older than is allowed, so that its schema is outdated
even while the oldest that is allowed has the installed one's.
"""

import gzip
import re
import socket
import sqlite3
import subprocess
import sys
import urllib.request
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest
import sqlalchemy
from mlflow import MlflowClient

from orchestrator.store import write_summary
from orchestrator.tracking.uri import client_uri
from tests.orchestrator.commands import DCTMPC, assert_refused, started
from tests.orchestrator.tracking.logged import WHOLE, logged
from tests.orchestrator.written import store_vats

STORED, OUTDATED = Path(__file__).parents[2] / "stored" / "mlflow", "3.3.2"
OLDEST = re.search(r'"mlflow>=(\d+\.\d+)"', (Path(__file__).parents[3] / "pyproject.toml").read_text())[1] + ".0"

pytestmark = pytest.mark.slow


def restore(file, version=OUTDATED, then=""):
    """Returns its bytes."""
    with closing(sqlite3.connect(file)) as database:
        database.executescript(gzip.decompress((STORED / f"{version}.sql.gz").read_bytes()).decode() + then)
    return file.read_bytes()


def originals(folder):
    return [file.read_bytes() for file in folder.glob("mlflow.db.before-*")]


@pytest.fixture
def store(tmp_path):
    return store_vats(tmp_path / "earlier", 1)


@pytest.mark.parametrize(("version", "command"), [(OLDEST, "sync"), (OUTDATED, "sync"), (OUTDATED, "resume")])
def test_a_folder_s_store_is_upgraded_and_keeps_its_runs_and_its_original(store, dctmpc, version, command):
    before = restore(store.mlflow_file, version)
    store.save_manifest(replace(store.manifest(), seconds={"total": 1}))
    write_summary(store)
    code, _, error = dctmpc(command, store.folder)
    assert code == 0, error
    assert logged(store, uri := f"sqlite:///{store.mlflow_file}") == [WHOLE]
    assert len(MlflowClient(uri).search_runs(["1"])) == 4
    assert originals(store.folder) == [before] or (version == OLDEST and not originals(store.folder))
    assert not list(store.folder.glob(".mlflow-draft*"))


def test_compare_reads_it(store, dctmpc):
    before = restore(store.mlflow_file)
    code, output, error = dctmpc(
        "compare", "--experiment", "earlier", "--tracking-uri", f"sqlite:///{store.mlflow_file}"
    )
    assert (code, "vat" in output) == (0, True), error
    assert originals(store.folder) == [before]


def test_ui_serves_that_of_a_fit(tmp_path, user_environment):
    before, opener = restore(tmp_path / "mlflow.db"), urllib.request.build_opener(urllib.request.ProxyHandler({}))
    (tmp_path / "fit.json").write_text("{}")
    with started([*DCTMPC, "ui", tmp_path], user_environment) as process:
        said = "".join(iter_until(process.stdout, "MLflow is at"))
        url = re.search(r"http://127\.0\.0\.1:\d+", said).group()
        with opener.open(f"{url}/api/2.0/mlflow/experiments/get-by-name?experiment_name=earlier") as answer:
            assert answer.status == 200
    assert "The original is kept as mlflow.db.before-" in said
    assert originals(tmp_path) == [before]


def iter_until(lines, text):
    for line in lines:
        yield line
        if text in line:
            return


def test_two_at_once_upgrade_it_once(store):
    before = restore(store.mlflow_file)
    code = f"from orchestrator.tracking.database import *; prepare_database('sqlite:///{store.mlflow_file}')"
    processes = [subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE, text=True) for _ in range(2)]
    said = "".join(process.communicate()[1] for process in processes)
    assert [process.returncode for process in processes] == [0, 0], said
    assert (said.count("was upgraded"), originals(store.folder)) == (1, [before])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ("UPDATE alembic_version SET version_num = '451aebb31d03';", "rebuild a campaign's with `dctmpc sync`"),
        ("UPDATE alembic_version SET version_num = 'later';", "pip install --upgrade mlflow"),
    ],
    ids=["fails", "newer"],
)
def test_one_that_cannot_be_upgraded_is_left_as_it_is(store, dctmpc, damage, message):
    before = restore(store.mlflow_file, then=damage)
    refusal = dctmpc("compare", "--experiment", "earlier", "--tracking-uri", f"sqlite:///{store.mlflow_file}")
    assert_refused(refusal, "left as it is", message)
    assert (store.mlflow_file.read_bytes(), originals(store.folder)) == (before, [])
    assert not list(store.folder.glob(".mlflow-draft.db.*"))


@pytest.mark.parametrize("linked", [False, True])
def test_a_user_s_own_database_is_never_migrated(store, dctmpc, tmp_path, linked):
    """MLflow itself would migrate this one in place, since it lacks some tables."""
    before, uri = restore(file := tmp_path / "mlflow.db"), f"sqlite:///{tmp_path}/mlflow.db"
    if linked:
        store.mlflow_file.symlink_to(file)
        with socket.create_server(("127.0.0.1", 0)) as taken:  # so that it cannot go on to serve
            assert_refused(dctmpc("ui", store.folder, "--port", taken.getsockname()[1]), f"mlflow db upgrade {uri}")
    else:
        assert_refused(dctmpc("compare", "--experiment", "earlier", "--tracking-uri", uri), f"mlflow db upgrade {uri}")
    code, output, error = dctmpc("sync", store.folder, *["--tracking-uri", uri] * (not linked))
    assert code == 1
    assert "`mlflow db upgrade sqlite:" in " ".join((output + error).split())
    assert file.read_bytes() == before


def test_nor_is_one_on_postgresql(postgresql, dctmpc):
    with sqlalchemy.create_engine(client_uri(postgresql), poolclass=sqlalchemy.NullPool).begin() as connection:
        connection.exec_driver_sql("CREATE TABLE alembic_version AS SELECT '1a0cddfcaa16' AS version_num")
    refusal = dctmpc("compare", "--experiment", "earlier", "--tracking-uri", postgresql)
    assert_refused(refusal, "mlflow db upgrade 'postgresql://", "with any login")
    assert "tiger" not in refusal.error
