"""Read the runs of an MLflow experiment, for a comparison without their output folders."""

from __future__ import annotations

import json
import logging
import os
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dctmpc import InputError
from dctmpc.io import suggest
from orchestrator.campaign.schema import CHANGES
from orchestrator.comparison.outcomes import Goal, Outcome, Trajectory, VariantId, effective_settings, variant_name
from orchestrator.credentials import mask_secrets, without_credentials
from orchestrator.store import read_parquet, read_process
from orchestrator.tracking.database import prepare_database
from orchestrator.tracking.uri import IMPATIENT, OFFLINE, OWN_URI, check_uri, client_uri, sqlite_file
from workers.spec import ReactorSettings

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

_STATUSES = {"FINISHED": "finished", "FAILED": "failed", "KILLED": "interrupted"}
_SECTIONS = (*ReactorSettings.model_fields, "seed", "repeats", "process", CHANGES)
_PAGE = 1000


def read_experiment(name: str, uri: str | None) -> list[Outcome]:
    """Every reactor of every launch. Without a `uri`, the store is `mlflow.db` in the working folder."""
    check_uri(uri := uri or OWN_URI)
    shown, uri = without_credentials(uri), client_uri(uri)
    if (file := sqlite_file(uri)) and not file.is_file():
        raise InputError(f"{shown}: does not exist. Name a store, as in --tracking-uri sqlite:///DIR/mlflow.db.")
    os.environ.update({**IMPATIENT, **os.environ, **OFFLINE, "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false"})
    from mlflow import MlflowClient

    logging.getLogger("mlflow").setLevel(logging.ERROR)
    with _errors_as_bad_input(uri):
        prepare_database(uri)
        client = MlflowClient(uri)
        experiment = client.get_experiment_by_name(name)
        if experiment is None or experiment.lifecycle_stage != "active":
            hint = suggest(name, [found.name for found in client.search_experiments()])
            raise InputError(f"{shown}: has no experiment {name!r}. {hint}")
        runs = {run.info.run_id: run for run in _runs(client, experiment.experiment_id)}
    children = [run for run in runs.values() if "dctmpc.variant" in run.data.tags]
    if not children:
        raise InputError(f"The experiment {name!r} holds no reactor's run. Log a campaign to it with `dctmpc sync`.")
    parents = {run.data.tags["mlflow.parentRunId"] for run in children}
    titles = {parent: runs[parent].info.run_name if parent in runs else parent[:8] for parent in parents}
    uses = Counter(titles.values())
    labels = {parent: title if uses[title] == 1 else f"{title} {parent[:8]}" for parent, title in titles.items()}
    outcomes = [_outcome(client, uri, run, labels) for run in children]
    return sorted(outcomes, key=lambda outcome: (outcome.campaign, outcome.variant, outcome.run))


def _runs(client: MlflowClient, experiment: str) -> Iterator[Run]:
    page = client.search_runs([experiment], max_results=_PAGE)
    yield from page
    while page.token:
        page = client.search_runs([experiment], max_results=_PAGE, page_token=page.token)
        yield from page


def _outcome(client: MlflowClient, uri: str, run: Run, labels: dict[str, str]) -> Outcome:
    tags, params = run.data.tags, {key: _value(text) for key, text in run.data.params.items()}
    parent = tags["mlflow.parentRunId"]
    flat = {key: value for key, value in params.items() if key.partition(".")[0] in _SECTIONS}
    expressions = tags.get("dctmpc.maximize"), tags.get("dctmpc.minimize")
    return Outcome(
        campaign=labels[parent],
        variant=VariantId(parent, int(tags["dctmpc.variant"])),
        name=variant_name(
            tags.get("dctmpc.name", run.info.run_name), params.get("repeat", 1), params.get("repeats", 1)
        ),
        run=tags["dctmpc.run"],
        status=_STATUSES.get(run.info.status, "running"),
        goal=Goal(tags["dctmpc.process_file"], tags["dctmpc.process"], *expressions),
        settings=effective_settings(flat, params),
        results=run.data.metrics,
        load=partial(_download, client, uri, run),
        plant_seed=params.get("plant_seed") if flat.get("plant.kind") in ("simulated", "simulator") else None,
    )


def _value(text: str) -> Any:
    """A parameter is JSON, unless it was text."""
    try:
        return json.loads(text, parse_constant=str)
    except ValueError:
        return text


def _download(client: MlflowClient, uri: str, run: Run) -> Trajectory:
    tags = run.data.tags
    with _errors_as_bad_input(uri), tempfile.TemporaryDirectory() as scratch:
        file = tags.get("dctmpc.plant_file", tags["dctmpc.process_file"])
        process = client.download_artifacts(tags["mlflow.parentRunId"], file, scratch)
        rows = client.download_artifacts(run.info.run_id, f"trajectories/{tags['dctmpc.run']}.parquet", scratch)
        return Trajectory(read_process(Path(process)), read_parquet(Path(rows)))


@contextmanager
def _errors_as_bad_input(uri: str) -> Iterator[None]:
    """MLflow passes on the errors of whichever database driver or HTTP library is underneath."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        shown = without_credentials(uri)
        cause = mask_secrets(str(error), uri).partition("\n")[0] or type(error).__name__
        raise InputError(
            f"{shown}: cannot be read ({cause[:200]}). Check the URI, or compare the output folders instead."
        ) from None
