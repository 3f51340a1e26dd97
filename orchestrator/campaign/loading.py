"""Read a campaign, apply overrides, and check every variant before anything starts."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from dctmpc import InputError, Process, design_key
from dctmpc.io import Document, KeyPath, Spelling, dotted, parse_yaml, read_yaml, validate
from orchestrator.campaign.advice import campaign_key_advice, shape_problems
from orchestrator.campaign.assay_files import AssayReaders
from orchestrator.campaign.curves import ChosenCurves
from orchestrator.campaign.execution import ExecutionSettings
from orchestrator.campaign.naming import FileNames, derive_seed, telling_digits, values_label
from orchestrator.campaign.processes import Processes, anchor_paths, is_built_in
from orchestrator.campaign.schema import CAMPAIGN_KEYS, MAX_RUNS, CampaignSettings, in_seconds, public_key
from orchestrator.campaign.search import Search, run_names, with_search
from orchestrator.campaign.shorthand import expand_shorthand, variants_section
from orchestrator.campaign.slips import likely_slips
from orchestrator.campaign.variant_table import inline_table
from orchestrator.campaign.variants import Assignments, Axis, assignments, build_axes, expand, too_many_runs
from orchestrator.store import FORMAT_1_SETTINGS
from workers.real.actuators import Owners
from workers.spec import ReactorSpec, as_truth

# Keys that are later than format 1, and empty unless they are given.
_LATER_KEYS = {"initial", "relative", "delay", "unmeasured", "assays", "process", "sd", "relative_sd", "adapt", "risk"}
_LATER_KEYS |= {"timestamp"}
_CURVES = ("tracking", "curves")
_SECTIONS_WITH_DOTTED_KEYS = (("variants", "grid"), ("variants", "sample", "ranges"), ("variants", "search", "ranges"))


class Override(NamedTuple):
    """A value for a dotted key, in place of the campaign's own."""

    key: str
    value: Document

    @classmethod
    def of(cls, key: str, value: object, source: str) -> Override:
        """`source` is where a complaint will say that the value came from."""
        return cls(key, Document.from_python(value, source))


@dataclass(frozen=True)
class RunSpec:
    """One run. `run` is its file name, `name` its label, and `design` the key of its controller's design.

    The repeats of a variant share their `varied` and `settings`.
    """

    run: str
    name: str
    variant: int
    repeat: int
    varied: dict[str, Any]
    settings: dict[str, Any]
    process: Process
    design: str
    reactor: ReactorSpec
    trial: int | None = None


@dataclass(frozen=True)
class Campaign:
    """A campaign whose runs are generated on demand, so that a large one takes little memory."""

    name: str
    workers: int | None
    document: Document
    axes: list[Axis]
    processes: Processes
    execution: ExecutionSettings
    folder: Path  # what a plant's files are relative to
    search: Search | None = None  # with one, `runs` gives those of its first trial

    def warnings(self) -> list[str]:
        """A line for each thing that is valid, but more likely a slip than meant."""
        base = self.document.without("variants")
        variants = (_assign(base, variant.assignments) for variant in expand(self.axes))
        return likely_slips(self.document, variants, self.processes)

    def runs(self, *, check: bool = False) -> Iterator[RunSpec]:
        """`check` raises InputError for a variant that does not fit its process. A loaded campaign has passed that."""
        base, names = self.document.without("variants"), FileNames()
        varied = list(dict.fromkeys(path for axis in self.axes for entry in axis for path in entry))
        written = ([{public_key(path): at.data for path, at in entry.items()} for entry in axis] for axis in self.axes)
        digits = {key: count for entries in written for key, count in telling_digits(entries).items()}
        for index, variant in enumerate(expand(self.axes), start=1):
            document = _assign(base, variant.assignments)
            settings = _settings(document, self.processes)
            process = self.processes.get(document, ("process",))
            anchored = {key: getattr(settings, key).anchored(self.folder) for key in ("plant", "controller")}
            settings = settings.model_copy(update=anchored)
            truth = self.processes.truth(document, process, settings.uncertainty())
            if check and (problems := list(settings.problems(process, truth))):
                raise document.error(problems)
            process = self.processes.with_sensors(document, settings.uncertainty())
            built_in = is_built_in(settings.process, process) and not settings.process_changes
            model = settings.model.resolved(settings.controller, built_in=built_in)
            asked = settings.model.kind
            controller, settings = settings.controller.spelt_out(process), settings.model_copy(update={"model": model})
            resolved = _as_asked(settings, varied)
            settings = settings.model_copy(update={"controller": controller})
            own = _own_values(variant.assignments, resolved, asked)
            identity = {key: value for key, value in own.items() if key != "repeats"}
            plant = (None, _shared(identity)) if settings.paired else (variant.name, identity)
            design = design_key(process, settings.controller, settings.model, settings.uncertainty())
            label = variant.name or values_label(own, digits) or self.name
            values = {public_key(path): resolved.get(path) for path in varied if path != ("name",)}
            data = resolved.data | {"controller": resolved.data["controller"] | controller.model_dump(mode="json")}
            reactor, repeated = settings.reactor(), settings.repeats > 1
            for repeat in range(1, settings.repeats + 1):
                yield RunSpec(
                    run=names.claim(variant.name or f"run-{index:03}", f"-r{repeat}" if repeated else ""),
                    name=f"{label} #{repeat}" if repeated else label,
                    variant=index,
                    repeat=repeat,
                    varied=values,
                    settings=data,
                    process=process,
                    design=design,
                    reactor=ReactorSpec(
                        settings=reactor,
                        plant_seed=derive_seed("plant", settings.seed, *plant, repeat),
                        controller_seed=derive_seed("controller", settings.seed, variant.name, identity, repeat),
                        truth=as_truth(truth) if truth else None,
                    ),
                )


def load_campaign(
    source: str | os.PathLike[str] | Mapping[str, Any],
    overrides: Sequence[Override] = (),
    known: Mapping[str, Process] | None = None,
    sources: Mapping[str, str] | None = None,
) -> Campaign:
    """The campaign in a file or a mapping. Raises InputError unless every one of its runs is valid.

    `known` holds processes by the names that the campaign uses, and `sources` the YAML of those whose keys it
    changes. Their files are then not read.
    """
    if isinstance(source, Mapping):
        document, default_name, folder = Document.from_python(source, "campaign"), "campaign", Path()
    else:
        document, default_name, folder = read_yaml(Path(source)), Path(source).stem, Path(source).parent
    if not isinstance(document.data, dict):
        raise document.error([((), "expected `key: value` pairs, such as `process: penicillin`.")])
    if "derivatives" in document.data and "process" not in document.data:
        remedy = f"Write a campaign file with the line `process: {default_name}.yaml`, and name that one."
        raise document.error([((), f"this is a process, not a campaign. {remedy}")])
    if "name" not in document.data:
        document = document.assign(("name",), Document(default_name, {(): document.locate(())}))
    processes = Processes(known or {}, sources or {})
    overridden: Assignments = {}
    for key, new in overrides:
        for path, value in _override(key, processes.adopt(new)).items():
            overridden.pop(path, None)  # so that they apply in the order given
            overridden[path] = value
    document = expand_shorthand(processes.adopt(document), folder)
    document = _assign(anchor_paths(document, folder, processes), overridden)
    document = anchor_paths(document, Path(), processes).as_text(("name",))
    if isinstance(names := document.get(_CURVES), list):  # a well may be named 007
        typed = [document.at((*_CURVES, index)).as_text(()).data for index in range(len(names))]
        document = document.assign(_CURVES, Document(typed, {(): document.locate(_CURVES)}))

    settings = _settings(document, processes)
    if isinstance(table := settings.variants.table, str):
        table_folder = Path() if ("variants", "table") in overridden else folder
        document = inline_table(document, table_folder / table, folder, processes)
        settings = _settings(document, processes)
    if not str(document.data).isascii():
        spelling = Spelling(name for process in processes.named_in(document) for name in _names(process))
        document = spelling.document(document)
        overridden = {spelling.path(path): value for path, value in overridden.items()}
        settings = _settings(document, processes)
    base = document.without("variants")

    def resolve(values: Assignments) -> object:
        resolved = _settings(_assign(base, values), processes).model_dump()
        return Document(resolved, {}).get(next(iter(values)))

    axes = build_axes(document, settings, resolve)
    campaign = Campaign(settings.name, settings.workers, document, axes, processes, settings.execution(), folder)
    if settings.variants.search:
        campaign = with_search(campaign, settings.variants.search, settings.seed, resolve)
    for path, value in overridden.items():
        if path != ("name",) and any(all(path in entry for entry in axis) for axis in campaign.axes):
            raise InputError(
                f"{value.locate(())}: {public_key(path)}: would have no effect, since every variant sets it. "
                "Change it under `variants` instead."
            )
    drivers, readers = Owners(), AssayReaders()
    for count, spec in enumerate(campaign.runs(check=True), start=1):
        if count > MAX_RUNS:
            raise too_many_runs(document)
        for claim in spec.reactor.settings.plant.actuators(spec.process):
            if rival := drivers.rival(claim, spec.run):
                message = f"{rival} and {spec.run} would both drive {claim}. Give each run its own nodes."
                raise document.error([(("plant", "nodes"), message)])
        if shared := readers.add(spec.run, spec.reactor.settings.plant):
            raise document.error([(("plant", "assays", "file"), shared)])
    if mistakes := ChosenCurves(settings.tracking.curves).mistakes(run_names(campaign)):
        raise document.error([(_CURVES, text) for text in mistakes])
    return campaign


def parse_override(text: str) -> Override:
    """`KEY=VALUE` from the command line, with the value in YAML."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text}: expected KEY=VALUE, such as controller.horizon=30.")
    if key.strip() == "tracking.curves" and " #" in value and not {"'", '"'} & set(value):
        raise InputError(f"""--set {text}: YAML reads # as a comment. Put the name in quotes, as in ["lean #2"].""")
    return Override(key, parse_yaml(value, f"--set {text}", numbered=False))


def parse_workers(workers: int | None, source: str) -> int | None:
    """A cap on the workers that is given apart from any campaign file."""
    return validate(ExecutionSettings, Document.from_python({"workers": workers}, source)).workers


def _settings(document: Document, processes: Processes) -> CampaignSettings:
    def process() -> Process | None:
        return processes.get(document, ("process",)) if isinstance(document.get(("process",)), str) else None

    def time_unit(path: KeyPath) -> str | None:
        if path[:2] == ("controller", "inputs") and path[4:] == (0,):
            return found.time_unit if (found := process()) else ""
        return "s" if in_seconds(path) else None

    if problems := list(shape_problems(document)):
        raise document.error(problems)
    return validate(
        CampaignSettings, document, advice=lambda path: campaign_key_advice(path, process()), time_unit=time_unit
    )


def _names(process: Process) -> tuple[str, ...]:
    return *process.state_names, *process.input_names, *process.parameter_names, *process.definitions


def _as_asked(settings: CampaignSettings, varied: Sequence[KeyPath]) -> Document:
    """A dump leaves some of the controller's defaults out, but a key that is varied must show its value."""
    dumped = settings.model_dump(mode="json", exclude=set(CAMPAIGN_KEYS))
    for key in ("filter", "timeout_seconds"):
        if ("controller", key) in varied:
            dumped["controller"][key] = getattr(settings.controller, key)
    return Document(dumped, {})


def _own_values(assigned: Assignments, resolved: Document, model_kind: str) -> dict[str, Any]:
    """What a variant sets, for its label and its seeds. `model_kind` is the one that was asked for."""
    own = {public_key(path): copy.deepcopy(resolved.get(path)) for path in assigned}
    # Moving the campaign's folder changes no label and no seed.
    for key in ("process", "plant.process", "plant.folder", "plant.assays.file", "controller.folder"):
        if own.get(key):
            own[key] = Path(own[key]).name
    if "model.kind" in own:
        own["model.kind"] = model_kind
    for section in own.keys() & {"controller", "model"}:  # given as {}: a key that is added later changes no seed
        own[section] = {key: item for key, item in own[section].items() if f"{section}.{key}" not in FORMAT_1_SETTINGS}
    for iterations in (own.get("controller.iterations"), own.get("controller", {}).get("iterations")):
        if iterations:
            del iterations["keep"]
    for section in own.keys() & {"plant", "measurement", "disturbance", "controller"}:
        own[section] = {key: item for key, item in own[section].items() if item or key not in _LATER_KEYS}
    return own


def _shared(identity: Mapping[str, Any]) -> dict[str, Any]:
    """What runs that meet the same plant have in common."""
    return {key: value for key, value in identity.items() if key.partition(".")[0] not in ("controller", "model")}


def _override(key: str, value: Document) -> Assignments:
    def as_written(path: KeyPath) -> KeyPath:
        for section in _SECTIONS_WITH_DOTTED_KEYS:
            if path[: len(section)] == section and len(path) > len(section):
                return (*section, dotted(path[len(section) :]))
        return path

    found: Assignments = {}
    if key.strip() == "variants" and isinstance(value.data, str | list):  # these replace all variants
        found[("variants",)], value = Document({}, {(): value.locate(())}), variants_section(value, Path())
    return found | {as_written(path): leaf for path, leaf in assignments(key, value).items()}


def _assign(document: Document, values: Assignments) -> Document:
    for path, value in values.items():
        document = document.assign(path, value)
    return document
