"""`dctmpc fit` for Python."""

from __future__ import annotations

import json
import os
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dctmpc import InputError, Process, load_process
from dctmpc.calibration.calibrate import calibrate, suggest_noise
from dctmpc.calibration.left_out import left_out
from dctmpc.errors import SetupWarning
from dctmpc.io.encoding import read_text, unfenced
from dctmpc.io.files import atomic
from dctmpc.io.yaml_text import MAX_BYTES
from orchestrator.credentials import mask_secrets
from orchestrator.fitting.batches import load_batches
from orchestrator.fitting.campaign_text import campaign_text
from orchestrator.fitting.findings import suggestion, summarise
from orchestrator.fitting.page import render_fit
from orchestrator.fitting.process_text import with_parameters
from orchestrator.terminal.display import printable
from orchestrator.tracking import check_uri
from orchestrator.tracking.direct import DirectLog

CAMPAIGN = "campaign.yaml"
_FILES = ("fit.json", "process.yaml", "fit.html")
_DISTRUST = "\n# Warning: this model did not explain the logs, so do not rely on these parameters. See fit.html.\n"


@dataclass(frozen=True)
class Fit:
    """What `fit_process` found.

    Attributes:
        process: The process with the fitted `nominal` values, `bounds` and any `drift`, as in `process.yaml`.
        summary: The content of `fit.json`.
        suggestion: The `measurement` and `disturbance` of a campaign, as YAML. It is empty if no sensible bounds
            explain the logs.
    """

    process: Process
    summary: dict[str, Any]
    suggestion: str


def fit_process(
    batches: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    tracking_uri: str | None = None,
    progress: bool = False,
) -> Fit:
    """Get a process's parameter bounds and error bounds from logged batches, as `dctmpc fit` does.

    Args:
        batches: The batches file.
        out: The folder for `fit.json`, `process.yaml` and `fit.html`. It is created if need be, and must not have them.
            It gets a `campaign.yaml` too, unless it has one or no sensible bounds explain the logs.
        tracking_uri: The MLflow server or database to log to. By default `mlflow.db` in `out`. If logging fails, that
            is only a warning.
        progress: Whether to show the progress on standard error.

    Raises:
        InputError: It names the file, the place and the remedy.
    """

    def say(text: str) -> None:
        if progress:
            print(printable(text), file=sys.stderr)

    check_uri(tracking_uri)
    _check_folder(folder := Path(out))
    say("Reading the logs")
    loaded = load_batches(Path(batches))
    text = unfenced(read_text(loaded.process_file, MAX_BYTES))
    _check_folder(folder, create=True)
    fitted = calibrate(loaded.process, loaded.uncertainty, loaded.batches, say)
    noise = suggest_noise(fitted, loaded.uncertainty, say)
    summary = summarise(loaded, fitted, noise, left_out(fitted, loaded.uncertainty, loaded.batches, say))
    if kept := os.path.lexists(folder / CAMPAIGN):
        summary["remarks"].append(f"{folder / CAMPAIGN} is there already, so no campaign was written.")
    text = with_parameters(text, fitted.process) + _DISTRUST * (not summary["suggested"])
    files = dict(zip(_FILES, (json.dumps(summary, indent=1) + "\n", text, render_fit(fitted, summary)), strict=True))
    if summary["suggested"] and not kept:
        files[CAMPAIGN] = campaign_text(fitted, summary["suggested"])
    for name, content in files.items():
        with atomic(folder / name) as file:
            file.write(content.encode(errors="replace"))
    if loaded.tracking or tracking_uri:
        say("Logging to MLflow")
        _log(folder, tracking_uri, summary, list(files))
    return Fit(load_process(folder / "process.yaml"), summary, suggestion(summary))


def _check_folder(folder: Path, *, create: bool = False) -> None:
    try:
        if taken := [name for name in (*_FILES, "campaign.json") if os.path.lexists(folder / name)]:
            raise InputError(f"{folder}: already holds {taken[0]}, and nothing is overwritten. Choose another folder.")
        if create:
            folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be used as a folder ({error.strerror}). Choose another.") from None


def _log(folder: Path, uri: str | None, summary: dict[str, Any], files: list[str]) -> None:
    parameters = summary["parameters"]
    settings = {
        "process": summary["process"],
        "batches": [batch["name"] for batch in summary["batches"]],
        "prior": {name: one["prior"] for name, one in parameters.items()},
    }
    metrics = {f"{key}.{name}": one[key] for name, one in parameters.items() for key in ("estimate", "lo", "hi")}
    metrics |= {f"rmse.{name}": value for name, value in summary["rmse"].items()}
    metrics |= {f"covered.{name}": one["covered"] for name, one in summary["left_out"].items()}
    metrics |= {"values": summary["values"], "outliers": len(summary["outliers"])}
    try:
        log = DirectLog(folder, uri, summary["name"])
        log.log_run("fit", settings, [(0, metrics)], [folder / name for name in files])
    except Exception as error:
        cause = mask_secrets(str(error), uri)[:300]
        warnings.warn(f"MLflow did not get the fit ({cause}). The files in {folder} are whole.", SetupWarning, 3)
