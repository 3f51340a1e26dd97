"""The keys of a campaign file."""

from __future__ import annotations

from typing import Annotated, Any

from pydantic import Field, NonNegativeInt, PositiveInt, StringConstraints

from dctmpc.io import KeyPath
from dctmpc.io.sections import Settings
from orchestrator.campaign.execution import ExecutionSettings
from workers.spec import ReactorSettings

MAX_RUNS = 100_000

CAMPAIGN_KEYS = ("name", "variants", *ExecutionSettings.model_fields)  # the same for all runs; others can be varied


def in_seconds(path: KeyPath) -> bool:
    return len(path) == 2 and (path[0] == "timeout" or str(path[1]).endswith("_seconds"))


class SampleSettings(Settings):
    count: Annotated[int, Field(ge=1, le=MAX_RUNS)]
    ranges: Annotated[dict[str, Any], Field(min_length=1)]


class VariantSettings(Settings):
    grid: Annotated[dict[str, Any], Field(min_length=1)] = {}
    listed: Annotated[list[dict[str, Any]], Field(min_length=1, alias="list")] = []
    table: Annotated[str, Field(min_length=1)] | Annotated[list[dict[str, Any]], Field(min_length=1)] | None = None
    sample: SampleSettings | None = None


class CampaignSettings(ExecutionSettings, ReactorSettings):
    """A whole file. With a variant's values assigned and `variants` removed, it describes that variant."""

    name: Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=200)] = "campaign"
    process: str
    seed: Annotated[NonNegativeInt, Field(lt=2**63)] = 0
    repeats: Annotated[PositiveInt, Field(le=MAX_RUNS)] = 1
    variants: VariantSettings = VariantSettings()

    def execution(self) -> ExecutionSettings:
        return ExecutionSettings(**{key: getattr(self, key) for key in ExecutionSettings.model_fields})

    def reactor(self) -> ReactorSettings:
        return ReactorSettings(**{key: getattr(self, key) for key in ReactorSettings.model_fields})
