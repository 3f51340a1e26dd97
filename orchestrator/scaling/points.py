"""Which campaigns a scaling study launches, and in which order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from dctmpc import InputError
from orchestrator.campaign import Campaign, Override, load_campaign
from orchestrator.campaign.execution import MAX_WORKERS


class Mode(StrEnum):
    STRONG = "strong"
    WEAK = "weak"
    BOTH = "both"


@dataclass(frozen=True)
class Point:
    """One campaign on one number of workers. At the smallest number both modes are the same, and share a point."""

    modes: tuple[str, ...]
    workers: int
    runs: int
    campaign: Campaign

    def label(self, repeat: int) -> str:
        return f"{'-'.join(self.modes)}-w{self.workers}-r{repeat}"


def parse_counts(text: str) -> list[int]:
    try:
        counts = sorted({int(part) for part in text.split(",")})
    except ValueError:
        counts = [0]
    if counts[0] < 1 or counts[-1] > MAX_WORKERS:
        raise InputError(f"--workers {text}: expected whole numbers from 1 to {MAX_WORKERS}, such as 1,2,4.")
    return counts


def default_counts(cores: int, runs: int | None) -> list[int]:
    """Powers of two, and then all cores. A strong study cannot use more workers than it has `runs`."""
    most = min(max(cores, 2), runs or MAX_WORKERS)
    return sorted({2**power for power in range(most.bit_length())} | {most})


def count_runs(campaign: Campaign) -> int:
    return sum(1 for _ in campaign.runs())


def list_points(source: Path, overrides: Sequence[Override], counts: Sequence[int], mode: Mode) -> list[Point]:
    """Strong scaling keeps the campaign as it is. Weak scaling multiplies its repeats along with the workers."""
    modes = (Mode.STRONG.value, Mode.WEAK.value) if mode is Mode.BOTH else (mode.value,)
    base = load_campaign(source, overrides)
    if any(spec.reactor.settings.real for spec in base.runs()):
        raise InputError(f"{source}: has real reactors, which a study must not drive. Add --set plant.kind=simulated.")
    runs, fewest = count_runs(base), counts[0]
    most = counts[-1] if Mode.STRONG in modes else fewest
    if runs < most:
        raise InputError(
            f"{source}: has {runs} run{'s' * (runs > 1)}, too few to occupy {most} workers. "
            f"Add runs, as with --set repeats={4 * most}, or name fewer --workers."
        )
    if Mode.WEAK in modes:
        if any(("repeats",) in entry for axis in base.axes for entry in axis):
            raise InputError(f"{source}: its variants set `repeats`, which weak scaling multiplies. Use --mode strong.")
        if uneven := [count for count in counts if count % fewest]:
            raise InputError(
                f"--workers: weak scaling needs multiples of the smallest number, and {uneven[0]} is no multiple "
                f"of {fewest}. Add 1 to the list, or use --mode strong."
            )

    def point(shared: tuple[str, ...], workers: int, factor: int) -> Point:
        changes = {"workers": workers, "tracking.enabled": False}  # MLflow is written afterwards, and timed apart
        if factor > 1:
            changes["repeats"] = factor * next(base.runs()).settings["repeats"]
        extra = [Override.of(key, value, "dctmpc scale") for key, value in changes.items()]
        return Point(shared, workers, factor * runs, load_campaign(source, [*overrides, *extra]))

    larger = [point((m,), count, count // fewest if m == Mode.WEAK else 1) for count in counts[1:] for m in modes]
    return [point(modes, fewest, 1), *larger]
