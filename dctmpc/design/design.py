"""Everything a controller needs that is worked out once, before any reactor starts."""

from __future__ import annotations

import copy
import json
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dctmpc.arrays import Array
from dctmpc.control.filtered import FilteredController
from dctmpc.control.interface import Controller
from dctmpc.control.nmpc import NmpcController
from dctmpc.control.policy import Policy, PolicyController
from dctmpc.control.profile import ProfileController
from dctmpc.control.tube_controller import TubeController
from dctmpc.design.cautions import passed_between
from dctmpc.design.diagnosis import Verdict, diagnose, impossible_batch
from dctmpc.design.sufficiency import sufficiency
from dctmpc.design.tuning import Tuner, to_the_end
from dctmpc.design.warming import warm_up
from dctmpc.errors import InputError
from dctmpc.io.cache import cached_arrays, digest_of, source_digest
from dctmpc.io.files import load_archive, save_archive
from dctmpc.io.plugins import Code, code_of, imported
from dctmpc.model.cached import load_or_train, resolved
from dctmpc.model.from_equations import EquationModel
from dctmpc.model.interface import DCModel
from dctmpc.model.learned import NetworkModel
from dctmpc.planning.certifier import Certifier
from dctmpc.planning.obstacles import doubtful_start
from dctmpc.planning.planner import Planner
from dctmpc.planning.search import Search, budget_for
from dctmpc.planning.situation import Guess, Tuning
from dctmpc.process.choices import GainSettings, TerminalSettings
from dctmpc.process.definition import Process
from dctmpc.process.sensors import Sensors
from dctmpc.process.stepmap import Rows
from dctmpc.process.system import system_of
from dctmpc.process.uncertainty import Uncertainty, gaussian, with_sensors
from dctmpc.settings import OUTSIDE_KEYS, TUBE_KINDS, ControllerSettings, ModelSettings, at_risk, sensor_problems

FORMAT_VERSION = 5

_BASELINES: dict[str, Callable[[Process, ControllerSettings], Controller]] = {
    "nmpc": NmpcController,
    "profile": ProfileController,
}


@dataclass(frozen=True, eq=False)
class Design:
    """All that is worked out once for a controller, before any reactor starts. Made by `design_controller`.

    Attributes:
        process: The process that it is for.
        controller: The settings that it was made with.
        uncertainty: The bounds on disturbances and measurement errors that it allows for.
        seconds: The one-off times, under `train` and `tune`. A baseline has none.
    """

    process: Process
    controller: ControllerSettings
    uncertainty: Uncertainty
    seconds: Mapping[str, float] = field(default_factory=dict)
    _model: DCModel | None = None
    _tuning: Tuning | None = None
    _code: Code | None = None

    @property
    def source_hash(self) -> str | None:
        """A hash of a custom controller's code and data files."""
        return self._code.digest if self._code else None

    @property
    def model_hash(self) -> str | None:
        """A hash of the planner's model. A baseline has none."""
        return self._model.digest if self._model else None

    def summary(self) -> dict[str, Any]:
        """What was chosen automatically, as JSON data."""
        if not (self._model and self._tuning):
            return {}
        names = self.process.state_names
        return {
            "gains": self._tuning.gains.model_dump(mode="json"),
            "terminal": self._tuning.terminal.model_dump(mode="json"),
            "simplex_scale": dict(zip(names, self._tuning.scale.tolist(), strict=True)),
            "certificate": self.controller.certificate,
            **({"risk": self.uncertainty.risk} if gaussian(self.uncertainty) else {}),
            **self._model.summary(Rows(system_of(self.process)).names),
        }

    def save(self, path: str | Path) -> None:
        """Write one .npz file, with no pickles, that holds the process, the settings, the tuning and any weights.

        It also holds a custom controller's code, which `make_controller` runs.

        Args:
            path: The file. Its folder is made if need be.
        """
        save_archive(Path(path), *self._parts())

    @classmethod
    def load(cls, path: str | Path) -> Design:
        """Read a design that this release or an earlier one saved.

        Args:
            path: The file.

        Raises:
            InputError: If it is missing, damaged or from a later release.
        """
        try:
            header, arrays = load_archive(Path(path))
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot read a design: {error}. Restore the file, or design the controller again."
            ) from None
        if header.get("version") not in range(1, FORMAT_VERSION + 1):
            raise InputError(f"{path} has design format {header.get('version')}. Upgrade dctmpc to read it.")
        return _assemble(header, arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        return _assemble, self._parts()

    def _parts(self) -> tuple[dict[str, Any], dict[str, Array]]:
        header = {
            "version": FORMAT_VERSION,
            "process": self.process.to_dict(),
            "controller": self.controller.model_dump(mode="json"),
            "uncertainty": self.uncertainty.model_dump(mode="json"),
            "seconds": dict(self.seconds),
        }
        arrays = self._model.arrays() | _tuning_arrays(self._tuning) if self._model and self._tuning else {}
        if self._code:
            header["code"] = {"digest": self._code.digest, "files": list(self._code.files)}
            arrays |= {f"code.{n}": np.frombuffer(data, np.uint8) for n, data in enumerate(self._code.files.values())}
        return header, arrays


def _assemble(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> Design:
    process, controller = Process.from_dict(header["process"]), dict(header["controller"])
    arrays, code = dict(arrays), None
    if stored := header.get("code"):
        code = Code(
            {name: arrays.pop(f"code.{n}").tobytes() for n, name in enumerate(stored["files"])}, stored["digest"]
        )
    if header["version"] == 1:  # Its networks' sampled bounds were its certificate, and every state had bounds.
        controller["certificate"] = "sampled"
        added = {"tuning.ranges": np.ptp(process.state_bounds, axis=0), "tuning.fading": np.array(False)}
        arrays = {**arrays, **added} if arrays else {}
    if header["version"] < 4:  # Every step solved.
        controller["iterations"] = controller["iterations"] | {"keep": 0}
    learned = {key: value for key, value in arrays.items() if not key.startswith(("tuning.", "guess."))}
    model: DCModel = NetworkModel(learned) if learned else EquationModel(process.digest)
    tuning = _tuning_from(arrays) if arrays else None
    settings, uncertainty = ControllerSettings(**controller), Uncertainty(**header["uncertainty"])
    return Design(process, settings, uncertainty, header["seconds"], model if tuning else None, tuning, code)


def _tuning_arrays(tuning: Tuning) -> dict[str, Array]:
    choices = {"gains": tuning.gains.model_dump(mode="json"), "terminal": tuning.terminal.model_dump(mode="json")}
    guess = {f"guess.{key}": value for key, value in tuning.guess._asdict().items()}
    sizes = {"tuning.scale": tuning.scale, "tuning.ranges": tuning.ranges, "tuning.fading": np.array(tuning.fading)}
    return {"tuning.choices": np.array(json.dumps(choices)), **sizes, **guess}


def _tuning_from(arrays: Mapping[str, Array]) -> Tuning:
    choices = json.loads(str(arrays["tuning.choices"]))
    guess = Guess(*(np.array(arrays[f"guess.{key}"]) for key in Guess._fields))
    gains, terminal = GainSettings(**choices["gains"]), TerminalSettings(**choices["terminal"])
    scale, ranges = np.array(arrays["tuning.scale"]), np.array(arrays["tuning.ranges"])
    return Tuning(gains, terminal, scale, guess, ranges, bool(arrays["tuning.fading"]))


def design_key(process: Process, controller: ControllerSettings, model: ModelSettings, uncertainty: Uncertainty) -> str:
    """A hash that is equal for arguments that give the same design.

    Args:
        process: What is to be controlled.
        controller: Which controller, and how it plans.
        model: The model that the planner uses.
        uncertainty: The bounds on disturbances and measurement errors, and how often samples come.
    """
    parts = controller.spelt_out(process), resolved(model, process, controller), at_risk(uncertainty, controller)
    return digest_of([with_sensors(process, uncertainty).digest, *(part.model_dump(mode="json") for part in parts)])


def design_controller(
    process: Process,
    controller: ControllerSettings = ControllerSettings(),
    model: ModelSettings = ModelSettings(),
    uncertainty: Uncertainty = Uncertainty(),
    progress: Callable[[str], None] | None = None,
) -> Design:
    """Train any networks and tune the controller, or load both from the cache.

    Args:
        process: What is to be controlled.
        controller: Which controller, and how it plans.
        model: The model that the planner uses.
        uncertainty: The bounds on disturbances and measurement errors, and how often samples come.
        progress: Is given a line of text as each part of the work begins.

    Raises:
        InputError: If the settings do not fit the process.
    """
    uncertainty = at_risk(uncertainty, controller)
    unfit = [(("model", *path), text) for path, text in model.problems(controller, process)]
    if problems := [
        *controller.problems(process),
        *unfit,
        *uncertainty.problems(process),
        *sensor_problems(process, controller, uncertainty),
    ]:
        raise InputError("\n".join(f"{'.'.join(map(str, path))}: {text}" for path, text in problems))
    process, controller = with_sensors(process, uncertainty), controller.spelt_out(process)
    code = custom_code(controller)
    if not controller.certifies:
        return Design(process, controller, uncertainty, _code=code)
    report, started = progress or (lambda _: None), time.perf_counter()
    trained: DCModel = EquationModel(process.digest)
    if resolved(model, process, controller).kind == "network":
        trained = load_or_train(process, model, report, everywhere=controller.certificate == "sampled")
    halfway = time.perf_counter()
    # These settings are left out of the tuning, so that runs which differ in them compare like with like.
    left_out = {"solver", "dither", "iterations", "estimator", "adapt"}
    plain = ControllerSettings(**controller.guard.model_dump(exclude={*left_out, *OUTSIDE_KEYS} - {"inputs"}))
    if controller.kind not in TUBE_KINDS:
        plain = plain.model_copy(update={"terminal": to_the_end(plain.terminal, process)})
    key = [design_key(process, plain, model, uncertainty), trained.digest, source_digest(__name__)]
    tuner = Tuner(process, plain, trained, uncertainty, report)
    tuning = _tuning_from(cached_arrays("tuning", key, lambda: _tuning_arrays(tuner.tune())))
    _warm_up(Design(process, plain, uncertainty, {}, trained, tuning))
    seconds = {"train": halfway - started, "tune": time.perf_counter() - halfway}
    return Design(process, controller, uncertainty, seconds, trained, tuning, code)


def custom_code(controller: ControllerSettings) -> Code | None:
    if controller.kind != "custom" or not controller.factory:
        return None
    return code_of(controller.factory, Path(controller.folder), controller.files)


_compiled: set[tuple[bool, str]] = set()  # by whether the observer is a joint one, and by the process's `limits`


def _warm_up(design: Design) -> None:
    """Compile or load the kernels once in each operating-system process, so that no timed step does."""
    sensors = Sensors(design.process, design.uncertainty)
    kind = sensors.need_joint_set and design.controller.certificate == "proven", design.process.limits
    if kind not in _compiled:
        settings = design.controller.model_copy(update={"kind": "adaptive", "solver": "fast"})
        warm_up(tube_planner(design, settings))
        if design.process.parameters:  # the estimator's kernel has not run otherwise
            _compiled.add(kind)


def tube_planner(design: Design, settings: ControllerSettings | None = None) -> Planner:
    model, tuning = design._model, design._tuning
    if not (model and tuning):
        raise InputError(f"A {design.controller.kind} controller has no tube.")
    return Planner(design.process, (settings or design.controller).guard, model, design.uncertainty, tuning)


def check_design(design: Design, progress: Callable[[str], None] | None = None) -> Verdict:
    """Whether a plan is certified from the process's initial state, and if not, why.

    Where a state is sampled late, rarely or never, it also simulates batches to see whether that is enough.

    Args:
        design: Of a controller with a tube. One of kind `known` takes the nominal parameters.
        progress: Is told of each simulated batch, and of how long a slow one will take.

    Raises:
        InputError: For a baseline, which certifies nothing.
    """
    planner = tube_planner(design, design.controller.model_copy(update={"solver": "fast"}))
    situation, certifier = TubeController(planner).first_situation(), Certifier(planner)
    iterations = design.controller.iterations.first
    best, whole = Search(certifier, situation, planner.tuning.guess, iterations, budget_for(planner, 0)).offers()
    # A certified plan that reaches the end of the batch shows that the limits can be kept.
    cover, ahead = best.cover, best.attempt.solution
    finishes = cover and len(ahead.reach) == design.process.steps and ahead.overshoot < 0.01
    hopeless = None if finishes else impossible_batch(design.process, cover)
    between = doubtful_start(planner, situation) or ("" if hopeless else passed_between(design.process))
    verdict = replace(hopeless or diagnose(certifier, best, whole), between=between)
    if hopeless or not cover or planner.formulator.sensors.complete:
        return verdict
    lacking, share = sufficiency(
        lambda other: tube_planner(replace(design, uncertainty=other), planner.settings),
        design.uncertainty,
        progress or (lambda _: None),
    )
    return replace(verdict, finishes=not lacking, shortage=lacking, share=share)


def make_controller(
    design: Design, parameters: Mapping[str, float] | None = None, *, policy: Policy | None = None
) -> Controller:
    """A controller for one reactor.

    Args:
        design: From `design_controller` or `Design.load`. Any number of controllers can share one.
        parameters: The true values by name, which only a controller of kind `known` may be told.
        policy: For a controller of kind `custom`, in place of what a `factory` would make. It cannot be made anew, so
            one with a memory needs a `reset` that clears it, to start again or go back to an earlier state.

    Raises:
        InputError: If another kind is given `parameters` or a `policy`, or a name is unknown.
    """
    kind, process = design.controller.kind, design.process
    if parameters and kind != "known":
        raise InputError(f"A controller of kind {kind} is not told the true parameters. Use kind: known.")
    if unknown := set(parameters or ()) - set(process.parameter_names):
        raise InputError(
            f"{process.name} has no parameter {min(unknown)}. It has: {', '.join(process.parameter_names)}."
        )
    if policy is not None and kind != "custom":
        raise InputError(f"A controller of kind {kind} takes no policy. Use kind: custom.")
    if kind in TUBE_KINDS:
        return _tube_controller(design, parameters)
    outside = _policy_controller(design, policy) if kind == "custom" else _BASELINES[kind](process, design.controller)
    return FilteredController(outside, _tube_controller(design, None)) if design.controller.filter else outside


def _tube_controller(design: Design, parameters: Mapping[str, float] | None) -> TubeController:
    _warm_up(design)
    if design.controller.adapt:
        from dctmpc.control.adapting import AdaptingController  # which loads SciPy's optimisers

        return AdaptingController(tube_planner(design), parameters)
    return TubeController(tube_planner(design), parameters)


def _policy_controller(design: Design, policy: Policy | None) -> PolicyController:
    settings, process, code = design.controller, design.process, design._code
    if policy is not None:
        return PolicyController(process, lambda: policy, "The policy", settings.timeout_seconds)
    if not (settings.factory and code):
        raise InputError("A custom controller needs a `factory` in its settings, or a `policy`. Give one.")
    factory = partial(imported, settings.factory, code.unpacked(Path(settings.folder)), code.files)

    def make() -> Any:
        return factory()(process, **copy.deepcopy(settings.options))

    return PolicyController(process, make, settings.factory, settings.timeout_seconds)
