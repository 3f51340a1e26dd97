"""MLflow as a view of the result store. During a campaign, only the writer's own process imports MLflow."""

from orchestrator.tracking.database import relocate_artifacts
from orchestrator.tracking.server import serve_ui
from orchestrator.tracking.tracker import Tracker, is_mirrored, tracking_problem
from orchestrator.tracking.uri import check_uri, stored_uri, without_credentials

__all__ = [
    "Tracker",
    "check_uri",
    "is_mirrored",
    "relocate_artifacts",
    "serve_ui",
    "stored_uri",
    "tracking_problem",
    "without_credentials",
]
