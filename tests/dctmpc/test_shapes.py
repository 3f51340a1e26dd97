"""Every annotated shape is the true one, on processes whose axes differ in size."""

import contextlib
import dataclasses
import functools
import importlib
import inspect
import pkgutil
import re
import sys
import typing

import casadi as ca
import numpy as np
import pytest
from jaxtyping import AbstractArray, Float, jaxtyped

import dctmpc
from dctmpc import (
    ControllerSettings,
    Input,
    ModelSettings,
    Objective,
    Parameter,
    State,
    Uncertainty,
    arrays,
    assess_model,
    design_controller,
    make_controller,
    optimum,
)
from dctmpc.control.tube_controller import TubeController
from dctmpc.design import rehearsal
from dctmpc.design.design import tube_planner
from dctmpc.design.simplex_scale import simplex_scale
from dctmpc.estimation.filtering import Taken
from dctmpc.estimation.observer import Observer
from dctmpc.jit.kernels import kernel
from dctmpc.model.cached import training_region
from dctmpc.model.learned import integration_error
from dctmpc.optimal.starts import followable, simulate
from dctmpc.planning.reshaping import Judge
from dctmpc.process.expressions import over_time
from dctmpc.process.law import Law
from dctmpc.process.scale import ParameterScale
from dctmpc.process.stepmap import Rows
from dctmpc.process.system import system_of
from dctmpc.proof.bands import constant_bands
from dctmpc.proof.enclosure import pass_through
from dctmpc.proof.forms import Enclosure, constant_forms
from dctmpc.proof.remainder import bound_remainder
from tests.boluses import dosed, jar
from tests.dctmpc.control.test_as_written import HEATER, process_of

CALLS = 25  # of each function that are looked at
NOT_A_CONTROLLER_S = (
    "icnn",
    "fitting",
    "training",
    "reference",
)  # modules that load JAX or CVXPY, and annotate nothing


def shapes_in(owner):
    """By name, the annotations of a function or record that give a shape."""
    if not re.search(r"(Float|Int|Integer|Bool)\[", repr(inspect.get_annotations(owner))):
        return {}
    hints = typing.get_type_hints(owner, localns={"Process": dctmpc.Process})  # which some import only for types
    options = ((name, option) for name, hint in hints.items() for option in (hint, *typing.get_args(hint)))
    return {name: option for name, option in options if inspect.isclass(option) and issubclass(option, AbstractArray)}


@functools.cache
def annotated():
    """The library's records, and its functions by their code, each with its shapes."""
    found = {}
    for module in pkgutil.walk_packages(dctmpc.__path__, "dctmpc."):
        if module.name.endswith(NOT_A_CONTROLLER_S):
            continue
        own = [
            v for v in vars(importlib.import_module(module.name)).values() if getattr(v, "__module__", 0) == module.name
        ]
        classes = [value for value in own if inspect.isclass(value) and not getattr(value, "_is_protocol", False)]
        members = [getattr(member, "func", member) for kind in classes for member in vars(kind).values()]
        functions = [f for f in (*own, *members) if inspect.isfunction(f) and f.__code__.co_filename.endswith(".py")]
        found |= {kind: shapes_in(kind) for kind in classes}
        found |= {f.__code__: shapes_in(f) for f in functions if f.__module__ == module.name}
    return {key: shapes for key, shapes in found.items() if shapes}


def name_of(key):
    return getattr(key, "co_qualname", None) or key.__qualname__


class Checker:
    """While it is `watching`, it compares what the library's functions take and give with their annotations."""

    def __init__(self):
        self.seen, self.wrong = set(), set()

    @contextlib.contextmanager
    def watching(self, process):
        system = system_of(process)
        row, x, u, p = Rows(system).count, system.nx, system.nu, len(process.parameters)
        self.sizes = {"state": len(process.states), "input": u, "parameter": p, "x": x, "z": x + u + p, "side": 2}
        self.sizes |= {"signal": len(process.signal_names), "w": p + len(process.states)}
        checked = 2 * u + (x + len(system.constraints)) * (1 + (process.limits == "always"))
        self.sizes |= {"row": row, "y": row + u, "lifted": row + u + p, "checked": checked}
        self._left, self._arguments = {}, {}
        annotated()
        sys.setprofile(self._event)
        try:
            yield
        finally:
            sys.setprofile(None)

    def _event(self, frame, event, result):
        code = frame.f_code
        if event == "call" and frame.f_globals.get("__name__", "").startswith("dctmpc."):
            self._left[code] = self._left.get(code, CALLS) - 1
            if self._left[code] >= 0:
                self._arguments[frame] = dict(frame.f_locals)
        elif event == "return" and frame in self._arguments:
            values = self._arguments.pop(frame) | {"return": result}
            self._compare(code, values)
            self.records(*values.values())

    def records(self, *values):
        for value in values:
            if dataclasses.is_dataclass(type(value)) or hasattr(type(value), "_fields"):
                fields = value._asdict() if isinstance(value, tuple) else vars(value)
                self._compare(type(value), fields)
                self.records(*fields.values())

    def _compare(self, key, values):
        given = {name: shape for name, shape in annotated().get(key, {}).items() if values.get(name) is not None}
        with jaxtyped("context") if given else contextlib.nullcontext():
            if given:
                assert isinstance(
                    np.broadcast_to(0.0, list(self.sizes.values())), Float[np.ndarray, " ".join(self.sizes)]
                )
            for name, shape in sorted(given.items(), key=lambda item: bool(re.search(r"\w[+*]", item[1].dim_str))):
                self.seen.add((key, name))
                if not isinstance(values[name], shape):
                    actual = f"{np.asarray(values[name]).dtype}{np.shape(values[name])}"
                    self.wrong.add(f"{name_of(key)}: {name} is {actual}, not '{shape.dim_str}', with {self.sizes}")


def mixing(x, u, p, t):
    return [
        u[0] - p[0] * x[0],
        u[1] - p[1] * x[1] * p[4],
        u[2] - p[2] * x[2] + 0.1 * ca.sin(t),
        p[5] * x[0] - p[3] * x[3],
    ]


MIXING = process_of(
    mixing,
    [State(name, 1, (0, 4)) for name in "abcd"],
    [Input("u1", (0, 2), 1, max_move=0.5), Input("u2", (0, 2), 1), Input("u3", (0, 2), 1)],
    [Parameter(f"p{n}", 1, (0.99, 1.01)) for n in range(6)],
    timed=True,
    objective=Objective(maximize="d"),
    constraints={"room": "a + b <= 3"},
    sample_time=0.5,
    steps=9,
)


def control(design):
    """A step with all samples, one with none, one whose input is given, and a hurried one."""
    process, controller = design.process, make_controller(design)
    state, x, advance = controller.start(), process.initial_state, process.integrator()
    for k in range(3):
        state, decision = controller.step(
            state, x * np.nan if k == 1 else x, applied=state.last_input if k == 2 else None
        )
        x = advance(x, decision.input, process.nominal_parameters, k * process.sample_time).full().ravel()
    controller.step(state, x, hurry=True)


def one_step_inside_the_kernels(prover, process):
    """The records that never leave them otherwise."""
    flow, rates, system = prover.dynamics.flow, prover.dynamics.rates, system_of(process)
    z = np.concatenate([system.clocked(process.initial_state, 0), process.rest_input, system.nominal_theta])
    start = Enclosure(z, np.zeros((len(z), 7)), np.array([z, z]))
    passage = pass_through(prover.dynamics, start)[1]
    remainder = bound_remainder(rates, passage.trace, passage.stretches, start, passage.blur, flow.fences, flow.scale)
    return passage, remainder, constant_forms(rates, 7), kernel(constant_bands.py_func)(rates, start.box)


@pytest.mark.slow
def test_each_annotated_array_turns_up_and_has_its_shape(tmp_path):
    checker, gains = Checker(), {"states": {"a": 1}, "inputs": dict.fromkeys(MIXING.input_names, 1)}
    settings = ControllerSettings(horizon=4, dither=0.01, gains=gains, terminal={"kind": "forecast"})
    design = design_controller(MIXING, settings, uncertainty=Uncertainty(measurement={"a": 0.01}))
    with checker.watching(MIXING):
        formulator = (planner := tube_planner(design)).formulator
        situation = TubeController(planner).first_situation()
        situation.theta_set.axis_to_halve(np.ones(6))
        nominal = formulator.formulate(situation, planner.tuning.guess).response.nominal
        (judge := Judge(planner.horizon, 0, len(nominal))).cost(nominal)
        judge.excess(nominal)
        simulate(formulator.map, planner.tuning.guess.inputs, situation.estimate, np.full((9, 4), 1e-3))
        followable(MIXING, planner.tuning.guess.inputs.copy(), MIXING.rest_input)
        simplex_scale([[0, 1], [2], [3]], np.ones(4), np.ones(4), np.sum)
        checker.records(formulator.prover.dynamics, *one_step_inside_the_kernels(formulator.prover, MIXING))
        control(design)
        optimum(dataclasses.replace(MIXING), disturbances=np.full((9, 4), 1e-3))  # a copy has cached no array yet
    late = Uncertainty(relative={"a": 0.01, "sum": 0.01}, delay={"a": 1}, unmeasured=["d"])
    indirect = design_controller(
        dataclasses.replace(MIXING, definitions={"sum": "a + b * c", "last": "d"}, measured=("last",)),
        settings,
        uncertainty=late,
    )
    with checker.watching(indirect.process):
        rehearsal._judged(planner := tube_planner(indirect), 0.5, print, np.inf)  # which no cache spares
        controller = TubeController(planner)
        unknown = controller.step(controller.start(), controller.first_samples(), applied=np.nan * MIXING.rest_input)[0]
        controller.step(unknown, controller.first_samples())
        Observer(planner.formulator.prover, planner.formulator.sensors, settings, np.zeros(6))
        controller.observer._filter.signals(unknown.knowledge.now, Taken(0, MIXING.input_bounds))
    adapting = dataclasses.replace(design, controller=settings.model_copy(update={"adapt": True}))
    with checker.watching(MIXING):
        controller, advance, x = make_controller(adapting), MIXING.integrator(), MIXING.initial_state
        state = controller.start()
        for k in range(8):  # c has an inflow that the model lacks
            state, decision = controller.step(state, x)
            x = advance(x, decision.input, MIXING.nominal_parameters, k / 2).full().ravel() + np.array([0, 0, 0.1, 0])
        assert decision.off.any()
        ParameterScale(MIXING).slopes(np.zeros(6))
        assert Rows(system_of(MIXING)).dependence.any()  # which the design's own has cached
    always = design_controller(dataclasses.replace(MIXING, limits="always"), settings)
    with checker.watching(always.process):
        controller = make_controller(always)
        state = controller.step(controller.start(), MIXING.initial_state)[0]
        assert controller.step(state, np.array([1, 1, 40, 1]))[1].doubted
    guarded = design_controller(MIXING, settings.model_copy(update={"kind": "custom", "filter": True}))
    with checker.watching(MIXING):
        controller = make_controller(guarded, policy=lambda *_: dict.fromkeys(MIXING.input_names, 1e3))
        controller.step(controller.start(), MIXING.initial_state)
        over_time(MIXING, "t")
    stepped = dosed(min_dose=2.4, resolution=0.2)
    pulsed = design_controller(jar(tmp_path, inputs=stepped), uncertainty=Uncertainty(relative={"sugar": 0.01}))
    with checker.watching(pulsed.process):
        controller, process = make_controller(pulsed), dataclasses.replace(pulsed.process)
        state = controller.step(controller.start(), process.initial_state)[0]
        controller.step(state, np.full(2, np.nan))
        assert process.boluses.any()
        assert process.timetable.any()
    networks = design_controller(HEATER, model=ModelSettings(kind="network"))
    known, nmpc = (design_controller(HEATER, ControllerSettings(kind=kind)) for kind in ("known", "nmpc"))
    with checker.watching(HEATER):
        control(networks)
        control(known)
        control(nmpc)
        assess_model(HEATER, ModelSettings(kind="network"))
        step_map = tube_planner(networks).formulator.map
        integration_error(step_map, training_region(step_map, everywhere=False), networks._tuning.ranges)
    penicillin = dctmpc.builtin_process("penicillin")
    sampled = design_controller(penicillin, ControllerSettings(certificate="sampled"))
    with checker.watching(penicillin):
        (controller := make_controller(sampled)).step(controller.start(), penicillin.initial_state)
    noisy = design_controller(penicillin, uncertainty=Uncertainty(measurement={"S": 1e-4}))
    with checker.watching(penicillin):
        controller = make_controller(noisy)
        state, decision = controller.step(controller.start(), penicillin.initial_state)
        reached = penicillin.integrator()(penicillin.initial_state, decision.input, penicillin.nominal_parameters)
        assert not controller.step(state, reached.full().ravel())[1].rounds

    assert not checker.wrong, "\n".join(sorted(checker.wrong))
    wanted = {(key, name) for key, shapes in annotated().items() for name in shapes}
    assert len(wanted) > 200
    unseen = sorted(f"{name_of(key)}.{name}" for key, name in wanted - checker.seen)
    assert not unseen, f"Extend this test, so that it meets {', '.join(unseen)}."


def test_a_wrong_shape_is_noticed():
    checker = Checker()
    with checker.watching(MIXING):
        checker.records(Law(np.zeros((7, 5)), np.zeros((7, 3)), np.zeros((7, 3, 5))))
        assert not checker.wrong
        checker.records(Law(np.zeros((7, 4)), np.zeros((7, 3)), np.zeros((6, 3, 5))))
    assert sorted(text.split(" is ")[0] for text in checker.wrong) == ["Law: gains", "Law: states"]


def test_every_axis_is_in_the_legend():
    legend = " ".join(re.findall(r"^    (\S+(?: \S+)?)  ", arrays.__doc__, re.MULTILINE)).split()
    axes = " ".join(shape.dim_str for shapes in annotated().values() for shape in shapes.values())
    assert set(re.findall(r"\b[a-z]\w*", axes)) == set(legend)
