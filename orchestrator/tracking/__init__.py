"""MLflow as a view of the result store. Only the writer's own process imports MLflow."""

from orchestrator.tracking.server import serve_ui
from orchestrator.tracking.tracker import Tracker, tracking_problem
from orchestrator.tracking.uri import check_uri, without_credentials

__all__ = ["Tracker", "check_uri", "serve_ui", "tracking_problem", "without_credentials"]
