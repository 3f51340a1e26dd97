"""The keys of a batches file."""

from __future__ import annotations

from typing import Annotated

from pydantic import Field, PositiveFloat, StringConstraints

from dctmpc.documents.log_settings import LogSettings
from dctmpc.settings import Settings
from orchestrator.campaign.execution import TrackingSettings
from workers.spec import MeasurementSettings

_Text = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=1000)]


class BatchSettings(Settings):
    name: _Text | None = None
    start: _Text | None = None
    until: PositiveFloat | None = None
    initial: dict[str, float] = {}
    inputs: dict[str, float] = {}
    logs: list[LogSettings] = []


class BatchesSettings(Settings):
    name: _Text
    process: _Text
    measurement: MeasurementSettings = MeasurementSettings()
    tracking: TrackingSettings = TrackingSettings()
    batches: Annotated[list[BatchSettings], Field(min_length=1)]
