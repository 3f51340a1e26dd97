"""The output folder: the one true record of a campaign."""

from orchestrator.store.files import read_process, read_table, write_json
from orchestrator.store.folder import Store
from orchestrator.store.records import Manifest, RunRecord, Status, now
from orchestrator.store.run_writer import RunWriter
from orchestrator.store.summary import build_summary, write_summary

__all__ = [
    "Manifest",
    "RunRecord",
    "RunWriter",
    "Status",
    "Store",
    "build_summary",
    "now",
    "read_process",
    "read_table",
    "write_json",
    "write_summary",
]
