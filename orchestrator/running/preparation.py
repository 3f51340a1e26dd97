"""Fill a new output folder with all that its runs need: their records, and a design for each controller."""

from __future__ import annotations

import platform
import traceback
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from dctmpc import ControllerSettings, Design, InputError, Process, design_controller
from dctmpc.io import Document, dump_yaml
from dctmpc.io.cache import cache_folders
from dctmpc.io.files import GROUP
from dctmpc.process.uncertainty import gaussian
from orchestrator.campaign import Campaign, Override, RunSpec, load_campaign, stored_name
from orchestrator.campaign.schema import CHANGES
from orchestrator.campaign.search import search_record, trial_runs
from orchestrator.listener import Listener
from orchestrator.running.code_copies import as_launched, with_copies
from orchestrator.running.compiling import compiling_ahead
from orchestrator.store import FORMAT, FORMAT_1_SETTINGS, FORMAT_3_SETTINGS, Manifest, RunRecord, RunWriter, Store, now
from orchestrator.store.records import AskedTrial
from orchestrator.store.trials import Trials, unasked
from workers.reactor import Chunk
from workers.spec import ReactorSettings
from workers.version import code_digest

_PACKAGES = (
    "dctmpc", "casadi", "clarabel", "cvxpy", "daqp", "equinox", "jax", "jaxlib", "mlflow", "numba", "numpy", "optax",
    "optuna", "pyarrow", "ray", "scipy",
)  # fmt: skip


class Undesigned(NamedTuple):
    cause: str
    outside: bool = False  # whether the machine is to blame, and not the settings


def record_campaign(store: Store, campaign: Campaign, tracking_uri: str | None, listener: Listener) -> Manifest:
    """Write the campaign with every run pending. From the manifest on, a resume needs nothing but the folder."""
    processes, plants, saved = dict[str, str](), dict[str, str](), set[Process]()
    controllers = dict[object, ControllerSettings]()
    for spec in campaign.runs():
        truth = spec.reactor.simulated(spec.process)
        if CHANGES not in spec.settings:
            processes.setdefault(spec.settings["process"], stored_name(spec.process))
        if spec.reactor.truth and spec.settings["plant"]["process"] not in campaign.processes.sources:
            plants.setdefault(spec.settings["plant"]["process"], stored_name(truth))
        controller = spec.reactor.settings.controller
        controllers[controller.kind, controller.factory, controller.folder, controller.files] = controller
        for process in {spec.process, truth} - saved:
            store.save_process(stored_name(process), process)
            saved.add(process)
    document = with_copies(store, campaign.document, campaign.folder.absolute(), controllers.values())
    if document.get(("plant", "kind")) == "simulator":  # its code stays where it is
        folder = campaign.folder.absolute() / document.get(("plant", "folder"), "")
        document = document.assign(("plant", "folder"), Document.from_python(folder, "the folder"))
    store.save_campaign(dump_yaml(document.data))
    execution = campaign.execution.model_dump(mode="json") | {"workers": campaign.workers}
    manifest = Manifest(campaign.name, uuid.uuid4().hex, [], _versions(), tracking_uri, now(), execution, processes)
    manifest.first_format, manifest.plants = FORMAT, plants
    manifest.sources = {name: dump_yaml(source.data) for name, source in campaign.processes.sources.items()}
    manifest.search = search_record(campaign)
    store.save_manifest(manifest)
    # All of a search's trials come from the folder, so that they are alike before and after a resume.
    return record_runs(store, manifest, stored_campaign(store, manifest) if campaign.search else campaign, listener)


def stored_campaign(store: Store, manifest: Manifest) -> Campaign:
    """With the defaults under which it was launched."""
    known = {name: store.process(file) for name, file in (manifest.plants | manifest.processes).items()}
    earlier: dict[int, dict[str, Any]] = {1: FORMAT_1_SETTINGS, 3: FORMAT_3_SETTINGS}
    implied = {
        key: value for last, keys in earlier.items() if manifest.first_format <= last for key, value in keys.items()
    }
    overrides = [Override.of(key, value, "an earlier format") for key, value in implied.items()]
    return load_campaign(store.campaign_file, overrides, known, manifest.sources)


def record_runs(store: Store, manifest: Manifest, campaign: Campaign, listener: Listener) -> Manifest:
    """All of them, or a search's first generation."""
    if manifest.search:
        steps = record_generation(store, manifest, campaign, Trials(store, manifest.search), listener)
    else:
        steps = _add_runs(store, manifest, campaign.runs(), listener)
    later_runs, later_steps = unasked(manifest)
    listener.began(len(manifest.runs) + later_runs, steps + later_steps)
    return manifest


def record_generation(store: Store, manifest: Manifest, campaign: Campaign, trials: Trials, listener: Listener) -> int:
    """Ask for the trials that follow `trials`, add them to those and to the manifest, and return their steps."""
    from orchestrator.campaign.sampler import next_generation  # only a search imports Optuna

    assert campaign.search
    assert manifest.search
    asked, specs = manifest.search["trials"], list[RunSpec]()
    for number, values in enumerate(next_generation(campaign.search, trials), start=len(asked) + 1):
        try:
            own, error = trial_runs(campaign, number, values), None
        except InputError as refusal:
            own, error = [], str(refusal)
            listener.message(f"Trial {number} is invalid: {error}")
        asked.append(AskedTrial(values=values, runs=[spec.run for spec in own], error=error))
        specs += own
    for process in {process for spec in specs for process in (spec.process, spec.reactor.simulated(spec.process))}:
        if not (store.folder / stored_name(process)).exists():
            store.save_process(stored_name(process), process)
    steps = _add_runs(store, manifest, specs, listener)
    trials.update(manifest.search)
    return steps


def _add_runs(store: Store, manifest: Manifest, specs: Iterable[RunSpec], listener: Listener) -> int:
    """Returns their steps. The manifest lists none of them until all have their records."""
    runs, steps, outside, pending = [], 0, set(), []
    for spec in specs:
        truth = spec.reactor.settings.plant.true_parameters(spec.reactor.simulated(spec.process))
        shared = [item for item in spec.process.parameters if item.name in truth]
        outside |= {p.name for p in shared if not p.bounds[0] <= truth[p.name] <= p.bounds[1]}
        pending.append(_pending(spec))
        if len(pending) == GROUP:
            store.save_record(*pending)
            pending.clear()
        runs.append(spec.run)
        steps += spec.process.steps
    store.save_record(*pending)
    manifest.runs = manifest.runs + runs
    store.save_manifest(manifest)
    if outside:
        listener.message(f"Caution: some plants have {', '.join(sorted(outside))} outside the controller's bounds")
    return steps


def make_designs(
    store: Store, fresh: Campaign | None, listener: Listener, runs: Sequence[str] | None = None
) -> dict[str, Undesigned]:
    """Design each controller that is needed and not yet stored, and return the cause for each key that failed.

    If the settings of a `fresh` campaign allow no design at all, that is bad input. `runs` are by default all.
    """
    cache_folders()  # warns if the cache cannot be written, which an actor could say only to the log
    failures: dict[str, Undesigned] = {}
    refusals, seen = [], set()
    for record in store.records() if runs is None else map(store.record, runs):
        if record.final or record.design in seen or store.has_design(record.design):
            continue
        seen.add(key := record.design)
        settings, process = record.reactor_settings(), store.process(record.process)
        try:
            design = designed(process, as_launched(settings, store), listener.message)
        except InputError as error:
            refusals.append(str(error))
            failures[key] = Undesigned(f"the controller could not be designed: {error}")
        except Exception as error:
            cause = f"the controller could not be designed: {type(error).__name__}: {error}"
            failures[key] = Undesigned(cause, isinstance(error, OSError | MemoryError))
            with store.log_file.open("a", encoding="utf-8") as log:
                traceback.print_exception(error, file=log)
        else:
            store.save_design(key, design)
    if fresh and refusals and len(refusals) == len(seen):
        raise fresh.document.error([(("controller",), refusals[0])])
    return failures


def designed(process: Process, settings: ReactorSettings, say: Callable[[str], None]) -> Design:
    with compiling_ahead(settings.controller, say):
        return design_controller(process, settings.controller, settings.model, settings.uncertainty(), say)


def fail_undesigned(
    store: Store, runs: Sequence[str], causes: Mapping[str, Undesigned], listener: Listener
) -> list[str]:
    """End the runs whose designs failed, and return the others. In a search, settings that allow none are a result."""
    if not causes:
        return list(runs)
    others = []
    for record in map(store.record, runs):
        if record.design in causes:
            writer = RunWriter(store, record, store.process(record.process))
            writer.begin(None)
            cause, outside = causes[record.design]
            writer.add(Chunk(error=cause), retryable=outside or record.trial is None)
            listener.advanced(record, writer.steps - record.rows)
        else:
            others.append(record.run)
    return others


def _pending(spec: RunSpec) -> RunRecord:
    reactor, settings, process = spec.reactor, spec.reactor.settings, spec.process
    truth, uncertainty = reactor.simulated(process), settings.uncertainty()
    chance = {"risk": uncertainty.risk} if gaussian(uncertainty) and settings.controller.certifies else {}
    given = {
        "true": settings.plant.true_parameters(truth) if spec.settings["plant"]["kind"] == "simulated" else {},
        "w_bound": settings.disturbance.bounds(process),
        "y_bound": settings.measurement.bounds(process),
    }
    return RunRecord(
        run=spec.run,
        name=spec.name,
        variant=spec.variant,
        repeat=spec.repeat,
        varied=spec.varied,
        settings=spec.settings,
        seeds={"seed": spec.settings["seed"], **reactor.model_dump(include={"plant_seed", "controller_seed"})},
        process=stored_name(process),
        design=spec.design,
        given={f"{key}.{name}": value for key, values in given.items() for name, value in values.items()} | chance,
        plant_process=stored_name(truth) if reactor.truth else None,
        trial=spec.trial,
    )


def changed_versions(manifest: Manifest) -> str:
    """What has changed since the campaign was launched, in the code and the packages that compute its results."""
    before, current = manifest.versions, _versions()
    harmless = ("mlflow", "pyarrow", "ray", *["optuna"] * (not manifest.search))
    changed = [name for name in _PACKAGES if name not in harmless and before[name] != current[name]]
    changes = [f"{name} was {before[name]} and is {current[name]}" for name in changed]
    if before.get("code") != current["code"]:  # the code that wrote format 1 recorded no digest
        changes.append("dctmpc's code has changed")
    return ", ".join(changes)


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version(), "platform": f"{platform.system()} {platform.machine()}"}
    versions["code"] = code_digest(Path(__file__).parents[1])
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "not installed"
    return versions
