"""The output folder: the one true record of a campaign."""

from orchestrator.store.files import read_parquet, read_process, write_json
from orchestrator.store.folder import Store
from orchestrator.store.records import (
    FORMAT_1_SETTINGS,
    FORMAT_3_SETTINGS,
    FORMAT_4_SETTINGS,
    Manifest,
    RunRecord,
    Status,
    now,
)
from orchestrator.store.run_writer import RunWriter
from orchestrator.store.summary import build_summary, write_summary
from workers.results.tables import FORMAT

__all__ = [
    "FORMAT",
    "FORMAT_1_SETTINGS",
    "FORMAT_3_SETTINGS",
    "FORMAT_4_SETTINGS",
    "Manifest",
    "RunRecord",
    "RunWriter",
    "Status",
    "Store",
    "build_summary",
    "now",
    "read_parquet",
    "read_process",
    "write_json",
    "write_summary",
]
