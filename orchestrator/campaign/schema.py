"""The keys of a campaign file."""

from __future__ import annotations

from operator import not_
from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeInt, PositiveInt, StringConstraints

from dctmpc.io import KeyPath, dotted
from dctmpc.io.sections import Settings
from orchestrator.campaign.execution import ExecutionSettings
from workers.spec import ReactorSettings

MAX_RUNS = 100_000
MAX_TRIALS = 10_000  # each is chosen in the light of all before it

CHANGES = "process_changes"  # where `process.steps` and its like go, since `process` itself holds a name
CAMPAIGN_KEYS = ("name", "variants", "paired", *ExecutionSettings.model_fields)  # Only the others can be varied.


def in_seconds(path: KeyPath) -> bool:
    return len(path) == 2 and (path[0] == "timeout" or str(path[1]).endswith("_seconds"))


def public_key(path: KeyPath) -> str:
    return dotted(("process", *path[1:]) if path[0] == CHANGES else path)


class SampleSettings(Settings):
    count: Annotated[int, Field(ge=1, le=MAX_RUNS)]
    ranges: Annotated[dict[str, Any], Field(min_length=1)]


class SearchSettings(SampleSettings):
    count: Annotated[int, Field(ge=1, le=MAX_TRIALS)]
    generation: Annotated[int, Field(ge=1, le=MAX_TRIALS)] = 8
    score: Literal["mean", "worst"] = "mean"


class VariantSettings(Settings):
    grid: Annotated[dict[str, Any], Field(min_length=1)] = {}
    listed: Annotated[list[dict[str, Any]], Field(min_length=1, alias="list")] = []
    table: Annotated[str, Field(min_length=1)] | Annotated[list[dict[str, Any]], Field(min_length=1)] | None = None
    sample: SampleSettings | None = None
    search: SearchSettings | None = None


class CampaignSettings(ExecutionSettings, ReactorSettings):
    """A whole file. With a variant's values assigned and `variants` removed, it describes that variant."""

    name: Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=200)] = "campaign"
    process: str
    process_changes: dict[str, Any] = Field(default={}, exclude_if=not_)
    paired: bool = False
    seed: Annotated[NonNegativeInt, Field(lt=2**63)] = 0
    repeats: Annotated[PositiveInt, Field(le=MAX_RUNS)] = 1
    variants: VariantSettings = VariantSettings()

    def execution(self) -> ExecutionSettings:
        return ExecutionSettings(**{key: getattr(self, key) for key in ExecutionSettings.model_fields})

    def reactor(self) -> ReactorSettings:
        return ReactorSettings(**{key: getattr(self, key) for key in ReactorSettings.model_fields})
