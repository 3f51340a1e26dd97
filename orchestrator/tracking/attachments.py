"""Attach the report and the figures to a campaign's parent run. For the writer, once it has logged all that it can."""

from __future__ import annotations

import logging
import tempfile
from pathlib import Path

from orchestrator.store import Store

_TAG = "dctmpc.report"  # the end of the campaign that the attached report describes

_log = logging.getLogger("dctmpc.tracking")


def attach_report(store: Store, uri: str) -> None:
    """Only for a campaign that ran to its end, and once for each end. A failure is logged, and costs nothing else."""
    from mlflow import MlflowClient

    manifest = store.manifest()
    if manifest.status not in ("finished", "failed") or not manifest.execution["tracking"].get("report", True):
        return
    try:
        client, parent = MlflowClient(uri), (store.cursor(None) or {})["run_id"]
        if client.get_run(parent).data.tags.get(_TAG) == str(manifest.ended):
            return
        from orchestrator.report import attachments

        with tempfile.TemporaryDirectory(prefix="dctmpc-report-") as scratch:
            for file in attachments(store, Path(scratch)):
                client.log_artifact(parent, str(file), None if file.suffix == ".html" else "figures")
        client.set_tag(parent, _TAG, str(manifest.ended))
    except Exception:
        _log.exception("The report was not attached. `dctmpc sync` tries again")
