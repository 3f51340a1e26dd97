"""MLflow as a view of the result store. During a campaign, only the writers' own processes import MLflow."""

from orchestrator.credentials import without_credentials
from orchestrator.tracking.database import relocate_artifacts
from orchestrator.tracking.forecast import slow_curves
from orchestrator.tracking.server import await_database, serve_ui
from orchestrator.tracking.tracker import Tracker, artifacts_note, is_mirrored, location_notes, tracking_problem
from orchestrator.tracking.uri import check_uri, may_need_login, stored_uri

__all__ = [
    "Tracker",
    "artifacts_note",
    "await_database",
    "check_uri",
    "is_mirrored",
    "location_notes",
    "may_need_login",
    "relocate_artifacts",
    "serve_ui",
    "slow_curves",
    "stored_uri",
    "tracking_problem",
    "without_credentials",
]
