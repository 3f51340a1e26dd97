"""From a campaign file to the specifications of its runs."""

from orchestrator.campaign.curves import ChosenCurves, parse_curves
from orchestrator.campaign.execution import ExecutionSettings, TrackingSettings
from orchestrator.campaign.loading import Campaign, Override, RunSpec, load_campaign, parse_override, parse_workers
from orchestrator.campaign.processes import stored_name

__all__ = [
    "Campaign",
    "ChosenCurves",
    "ExecutionSettings",
    "Override",
    "RunSpec",
    "TrackingSettings",
    "load_campaign",
    "parse_curves",
    "parse_override",
    "parse_workers",
    "stored_name",
]
