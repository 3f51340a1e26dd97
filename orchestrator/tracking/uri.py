"""Where MLflow's store is, and the settings that keep MLflow from calling anywhere else."""

from __future__ import annotations

import re
from pathlib import Path
from urllib.parse import unquote

from dctmpc import InputError
from orchestrator.credentials import percent_encoded, without_credentials

# Relative to the output folder, in which MLflow's processes run: a folder's name then needs no escaping.
OWN_URI = "sqlite:///mlflow.db"
URI_VARIABLE = "DCTMPC_TRACKING_URI"  # not an argument, since other users can read a command line

OFFLINE = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
}
# By default MLflow's client and PostgreSQL's wait minutes for a dead server.
IMPATIENT = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1", "MLFLOW_HTTP_REQUEST_TIMEOUT": "20", "PGCONNECT_TIMEOUT": "20"}

_REMEDY = "Name a server (http://HOST:PORT) or a database (sqlite:///PATH, postgresql://USER:PASSWORD@HOST/NAME)."


def check_uri(uri: str | None) -> None:
    """No refusal repeats a URI that may hold a password."""
    if uri is None or uri == "databricks":
        return
    if uri.startswith("file:") or not re.match(r"[\w+.-]{2,}:", uri):
        shown = "What was given" if re.search("[@=]|://[^/]", uri) else repr(uri)
        raise InputError(f"{shown} is not a tracking URI that MLflow accepts. {_REMEDY}")
    client_uri(uri)


def client_uri(uri: str) -> str:
    """`uri` as MLflow is given it."""
    if (spelt := percent_encoded(uri)) is None:
        raise InputError(
            f"The tracking URI does not show where its login ends and its host begins. {_REMEDY} "
            "In a password or an option, write @ as %40, / as %2F and ? as %3F."
        )
    return spelt


def stored_uri(uri: str | None) -> str | None:
    """`uri` as the manifest keeps it: with no credentials, and meaning the same from any working folder."""
    if uri is not None and (file := sqlite_file(uri)):
        uri = sqlite_uri(file.absolute()) + "".join(uri.partition("?")[1:])
    return without_credentials(uri)


def may_need_login(uri: str | None) -> bool:
    return uri is not None and sqlite_file(uri) is None


def is_database(uri: str) -> bool:
    return bool(re.match(r"(sqlite|postgresql|mysql|mssql)(\+\w+)?://", uri))


def takes_several_writers(uri: str | None) -> bool:
    """Every server and database does, but SQLite. None is the folder's own store."""
    return uri is not None and not uri.startswith("sqlite")


def sqlite_file(uri: str) -> Path | None:
    found = re.match(r"sqlite(?:\+\w+)?:///(?!file:|:memory:)([^?]+)", uri)
    return Path(unquote(found[1])) if found else None


def sqlite_uri(file: Path) -> str:
    return f"sqlite:///{str(file).replace('%', '%25').replace('?', '%3F')}"
