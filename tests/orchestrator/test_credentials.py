"""No password in a tracking URI is shown or stored, and each one still reaches its server."""

import base64
import json
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import quote

import pytest
from sqlalchemy import make_url

from orchestrator import InputError
from orchestrator.credentials import without_credentials
from orchestrator.tracking import check_uri, stored_uri
from orchestrator.tracking.uri import client_uri
from tests.orchestrator.written import store_vats, texts

PASSWORDS = [
    "a/b",
    "a@b",
    "a:b",
    "a#b",
    "a?b",
    "a%b",
    "100%ab",
    "12/ab",
    "a@b/c?d#e:f%g",
    "a?b=c",
    "@",
    "a b\n€",
    "[a]",
]


@pytest.mark.parametrize("password", PASSWORDS)
@pytest.mark.parametrize("spelt", [str, lambda text: quote(text, safe="")], ids=["raw", "encoded"])
def test_a_password_is_used_and_not_kept(password, spelt):
    uri = f"postgresql://me@lab:{spelt(password)}@db:5432/runs?sslmode=require"
    assert stored_uri(uri) == "postgresql://db:5432/runs?sslmode=require"
    used = make_url(client_uri(uri))
    assert used.username == "me@lab"
    assert used.password == password
    assert used.host == "db"
    assert used.database == "runs"


@pytest.mark.parametrize("password", ["a@b/c", "a&b", "a#b?c", "a:b=c"])
def test_so_is_one_that_is_an_option(password):
    uri = f"postgresql://db:5432/runs?user=me&password={password}&sslkey=/keys/me"
    assert stored_uri(uri) == "postgresql://db:5432/runs?user=me&sslkey=/keys/me"
    assert make_url(client_uri(uri)).query["password"] == password


@pytest.mark.parametrize(
    ("uri", "stored"),
    [
        ("postgresql://db/runs?sslpassword=x&connect_timeout=3", "postgresql://db/runs?connect_timeout=3"),
        ("postgresql://db/runs?password=x&y=z&sslmode=require", "postgresql://db/runs?sslmode=require"),
        ("postgresql://me:x@db/runs?application_name=a@b", "postgresql://db/runs?application_name=a%40b"),
        ("postgresql:///runs?host=/run/db&password=a@b", "postgresql:///runs?host=/run/db"),
        ("mssql+pyodbc:///?odbc_connect=UID%3Dme%3BPWD%3Dx", "mssql+pyodbc:///"),
        ("https://token@[::1]:5000/mlflow?api_key=x", "https://[::1]:5000/mlflow"),
        ("sqlite:////data/me@lab/runs.db?timeout=60", "sqlite:////data/me@lab/runs.db?timeout=60"),
        ("databricks://scope:prefix", "databricks://scope:prefix"),
    ],
)
def test_only_secrets_are_dropped(uri, stored):
    check_uri(uri)
    assert stored_uri(uri) == stored_uri(stored) == stored


@pytest.mark.parametrize(
    "uri",
    [
        "me:hunter2@db:5000",
        "postgresql:/me:hunter2@db/runs",
        "postgresql://me:hunter2",
        "postgresql://me:1?hunter2=x@db/runs",
        " http://me:hunter2@db",
        "host=db password=hunter2",
    ],
)
def test_a_refusal_repeats_no_password(uri):
    with pytest.raises(InputError, match="Name a server") as refusal:
        check_uri(uri)
    assert "hunter2" not in str(refusal.value)


def test_credentials_are_dropped_from_a_uri():
    assert without_credentials("postgresql://me:p@ss@db:5432/runs?password=x") == "postgresql://db:5432/runs"


@pytest.mark.slow
def test_a_server_that_fails_gets_the_password_and_the_log_does_not(tmp_path, dctmpc, monkeypatch):
    password, logins = "hunter2/€@tiger?9#", set()

    class HangUp(BaseHTTPRequestHandler):
        def do_GET(self):
            logins.add(base64.b64decode(self.headers["Authorization"].split()[1]).decode())
            self.connection.shutdown(socket.SHUT_RDWR)

    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    store = store_vats(tmp_path, 1)
    with HTTPServer(("127.0.0.1", 0), HangUp) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        option = ["--tracking-uri", f"http://me:{password}@127.0.0.1:{server.server_port}/?token=lion"]
        answers = [dctmpc("sync", store.folder, *option), dctmpc("compare", "--experiment", "vats", *option)]
        server.shutdown()
    assert [code for code, *_ in answers] == [1, 2]
    assert logins == {f"me:{password}"}
    assert f"API request to http://127.0.0.1:{server.server_port}" in store.log_file.read_text()
    assert [word for word in ("hunter2", "tiger", "lion") if word in str(answers) + texts(tmp_path)] == []


def test_a_password_that_an_earlier_version_stored_is_not_shown(tmp_path, dctmpc):
    store = store_vats(tmp_path, 1)
    manifest = json.loads(store.manifest_file.read_text()) | {"tracking_uri": "postgresql://me:hunter2/x@db/runs"}
    store.manifest_file.write_text(json.dumps(manifest))
    for command in ("status", "ui"):
        shown = str(dctmpc(command, store.folder))
        assert "postgresql://db/runs" in shown
        assert "hunter2" not in shown
