"""Where MLflow's store is, and the settings that keep MLflow from calling anywhere else."""

from __future__ import annotations

import re
from pathlib import Path

from dctmpc import InputError

# Relative to the output folder, in which MLflow's processes run: a folder's name then needs no escaping.
OWN_URI = "sqlite:///mlflow.db"
URI_VARIABLE = "DCTMPC_TRACKING_URI"  # not an argument, since other users can read a command line

OFFLINE = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
}
# By default MLflow's client retries a dead server for minutes.
IMPATIENT = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1", "MLFLOW_HTTP_REQUEST_TIMEOUT": "20"}


def check_uri(uri: str | None) -> None:
    if uri is not None and uri != "databricks" and (uri.startswith("file:") or not re.match(r"[\w+.-]{2,}:", uri)):
        raise InputError(
            f"{without_credentials(uri)!r} is not a tracking URI that MLflow accepts. "
            "Name a server (http://HOST:PORT) or a database (sqlite:///PATH)."
        )


def stored_uri(uri: str | None) -> str | None:
    """`uri` as the manifest keeps it: with no credentials, and meaning the same from any working folder."""
    if uri is not None and uri.startswith("sqlite:///"):
        return f"sqlite:///{Path(uri.removeprefix('sqlite:///').partition('?')[0]).absolute()}"
    return without_credentials(uri)


def without_credentials(uri: str | None) -> str | None:
    return None if uri is None else re.sub(r"(?<=://)[^/]*@", "", uri).partition("?")[0]
