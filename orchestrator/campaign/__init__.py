"""From a campaign file to the specifications of its runs."""

from orchestrator.campaign.execution import ExecutionSettings
from orchestrator.campaign.files import stored_name
from orchestrator.campaign.loading import Campaign, Override, RunSpec, load_campaign, parse_override, parse_workers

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
