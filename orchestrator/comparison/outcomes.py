"""What a comparison needs to know about each run, and reading it from output folders."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from dctmpc import Process
from dctmpc.io import dotted, leaves
from orchestrator.campaign.schema import CHANGES
from orchestrator.store import FORMAT_1_SETTINGS, FORMAT_3_SETTINGS, FORMAT_4_SETTINGS, Store, read_parquet

_IMPLIED = FORMAT_1_SETTINGS | FORMAT_3_SETTINGS | FORMAT_4_SETTINGS
_RESOLVED = {"true.": "plant.parameters.", "w_bound.": "disturbance.bound.", "y_bound.": "measurement.bound."}


@dataclass(frozen=True)
class Goal:
    """What runs compete on. Those of different goals are never ranked against each other."""

    key: str  # the process's stored file, which is named by its digest
    process: str
    maximize: str | None  # an expression, as is `minimize`. With neither, the goal is a low tracking cost.
    minimize: str | None = None

    @classmethod
    def of(cls, key: str, process: Process) -> Goal:
        return cls(key, process.name, process.objective.maximize, process.objective.minimize)

    @property
    def heading(self) -> str:
        return f"final {final}" if (final := self.maximize or self.minimize) else "cost"


class VariantId(NamedTuple):
    """The same for a variant's repeats, and for no other run."""

    launch: str  # the folder's path, or the id of MLflow's parent run
    number: int


class Trajectory(NamedTuple):
    process: Process  # the one that was simulated, if any was
    rows: pa.Table


@dataclass(frozen=True)
class Outcome:
    """One run. `results` has the summary's column names, and `settings` dotted keys."""

    campaign: str  # the folder, or MLflow's parent run
    variant: VariantId
    name: str  # the variant's
    run: str
    status: str
    goal: Goal
    settings: Mapping[str, Any]
    results: Mapping[str, Any]
    load: Callable[[], Trajectory]
    plant_seed: int | None = None  # equal for runs that met the same noise
    optimum: float | None = None
    share: float | None = None  # of the optimum: 1 is the best, and less is worse, whatever the goal
    difference: float | None = None  # of the objective from that of a reference on the same plant


def read_outcomes(store: Store, campaign: str | None = None) -> list[Outcome]:
    """Every run of a folder, ended or not. `campaign` labels them, and is by default the folder's name."""
    outcomes = []
    for record in store.observed_records():
        process = store.process(record.process)
        flat = {dotted(path): value for path, value in leaves(record.settings)}
        outcomes.append(
            Outcome(
                campaign=campaign or store.folder.name,
                variant=VariantId(str(store.folder), record.variant),
                name=variant_name(record.name, record.repeat, flat["repeats"]),
                run=record.run,
                status=record.status,
                goal=Goal.of(record.process, process),
                settings=effective_settings(flat, record.given),
                results=record.results,
                load=partial(_load, store.judged_process(record), store.trajectory_file(record.run)),
                plant_seed=None if record.real else record.seeds["plant_seed"],
            )
        )
    return outcomes


def read_folders(folders: Iterable[str | os.PathLike[str]]) -> list[Outcome]:
    """A folder that is named twice counts once."""
    distinct: dict[Path, Path] = {}
    for folder in map(Path, folders):
        distinct.setdefault(folder.resolve(), folder)
    short = len({path.name for path in distinct}) == len(distinct)
    stores = {path.name if short else str(folder): Store.open(folder) for path, folder in distinct.items()}
    return [outcome for label, store in stores.items() for outcome in read_outcomes(store, label)]


def variant_name(run_name: str, repeat: int, repeats: int) -> str:
    return run_name.removesuffix(f" #{repeat}") if repeats > 1 else run_name


def effective_settings(flat: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """With the parameters and bounds that were left out filled in, so that a default equals the same value spelt."""
    named = {key.replace(f"{CHANGES}.", "process.", 1): value for key, value in flat.items()}
    settings = {key: value for key, value in named.items() if value not in ({}, [])}
    settings |= {key: value for key, value in _IMPLIED.items() if key not in settings}
    if settings.get("plant.process"):  # wherever its folder is
        settings["plant.process"] = Path(settings["plant.process"]).name
    for name, value in given.items():
        for prefix, section in _RESOLVED.items():
            if name.startswith(prefix):
                settings[section + name.removeprefix(prefix)] = value
    return settings


def _load(process: Process, trajectory: Path) -> Trajectory:
    return Trajectory(process, read_parquet(trajectory))
