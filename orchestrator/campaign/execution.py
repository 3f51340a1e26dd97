"""The keys that say how a campaign is run. None of them changes a result."""

from __future__ import annotations

from typing import Annotated

from pydantic import BeforeValidator, ByteSize, Field, PositiveFloat, PositiveInt, field_validator

from dctmpc.io.sections import Settings
from orchestrator.campaign.curves import parse_curves

MAX_WORKERS = 10_000

_Amount = Annotated[float, Field(ge=0.001, le=10**6)]


class ResourceSettings(Settings):
    """What each reactor asks Ray for. `memory` is in bytes, or text such as `500MB`."""

    cpus: _Amount = 1
    memory: ByteSize | None = None
    custom: dict[str, _Amount] = {}

    @field_validator("cpus", "custom")
    @classmethod
    def _whole_above_one(cls, value: float | dict[str, float]) -> float | dict[str, float]:
        if any(amount > 1 and amount % 1 for amount in (value.values() if isinstance(value, dict) else [value])):
            raise ValueError("Ray takes fractions only below 1. Use a whole number.")
        return value

    @field_validator("memory", mode="before")
    @classmethod
    def _at_least_a_megabyte(cls, value: object) -> object:
        if isinstance(value, int | float) and not 10**6 <= value < 2**63:
            raise ValueError("is in bytes, and at least a million. Give a unit, as in 500MB or 2GiB.")
        return value

    @field_validator("custom")
    @classmethod
    def _not_built_in(cls, value: dict[str, float]) -> dict[str, float]:
        if taken := {"CPU", "GPU", "memory", "object_store_memory", "bundle"} & set(value):
            raise ValueError(f"{min(taken)} is not a custom resource. Use resources.cpus or resources.memory.")
        return value

    def demand(self) -> dict[str, float]:
        """Under Ray's names."""
        return {"CPU": self.cpus, **({"memory": int(self.memory)} if self.memory else {}), **self.custom}


class TimeoutSettings(Settings):
    """Seconds to wait: for a worker's next answer, and for a cluster to have a node that fits a reactor."""

    step: Annotated[float, Field(ge=2)] = 600
    cluster: PositiveFloat = 60


class TrackingSettings(Settings):
    enabled: bool = True
    every: Annotated[PositiveInt, Field(le=10**9)] = 1
    curves: Annotated[bool | list[str], BeforeValidator(parse_curves)] = True
    writers: Annotated[PositiveInt, Field(le=64)] | None = None
    report: bool = True


class ExecutionSettings(Settings):
    workers: Annotated[PositiveInt, Field(le=MAX_WORKERS)] | None = None
    resources: ResourceSettings = ResourceSettings()
    retries: Annotated[int, Field(ge=0, le=1000)] = 3
    timeout: TimeoutSettings = TimeoutSettings()
    tracking: TrackingSettings = TrackingSettings()
