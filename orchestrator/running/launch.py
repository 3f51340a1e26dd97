"""Run a campaign from start to end, in a new output folder."""

from __future__ import annotations

import os
from pathlib import Path

from dctmpc import InputError
from orchestrator.campaign import Campaign
from orchestrator.listener import Listener
from orchestrator.running.preparation import record_campaign
from orchestrator.running.runner import CampaignRunner, errors_with_remedy
from orchestrator.signals import StopSignals
from orchestrator.store import Store
from orchestrator.tracking import check_uri, stored_uri


def launch(campaign: Campaign, out: Path, address: str | None, tracking_uri: str | None, listener: Listener) -> Store:
    """However this ends, no run is left running in the store or in MLflow."""
    check_uri(tracking_uri)
    if tracking_uri and not campaign.execution.tracking.enabled:
        raise campaign.document.error([(("tracking", "enabled"), "is false, but a tracking URI is given. Drop one.")])
    if campaign.search and os.path.lexists(best := Store(out).best_file):
        raise InputError(f"{out}: holds {best.name}, which would be overwritten. Choose another folder.")
    with StopSignals() as signals:
        store = Store.create(out)
        with errors_with_remedy(store), store.lock.held():
            runner = CampaignRunner(store, listener, signals)
            record_campaign(store, campaign, stored_uri(tracking_uri), listener)
            runner.run(address, tracking_uri, campaign)
    return store
