"""From a campaign file to the specifications of its runs."""

from orchestrator.campaign.loading import Campaign, RunSpec, load_campaign, parse_override

__all__ = ["Campaign", "RunSpec", "load_campaign", "parse_override"]
