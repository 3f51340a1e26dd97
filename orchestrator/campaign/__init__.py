"""From a campaign file to the specifications of its runs."""

from orchestrator.campaign.execution import ExecutionSettings
from orchestrator.campaign.loading import Campaign, Override, RunSpec, load_campaign, parse_override, parse_workers
from orchestrator.campaign.processes import stored_name

__all__ = [
    "Campaign",
    "ExecutionSettings",
    "Override",
    "RunSpec",
    "load_campaign",
    "parse_override",
    "parse_workers",
    "stored_name",
]
