"""Adaptive tube MPC on a learned difference-of-convex model. These names are the library's public interface."""

from dctmpc.control.interface import Controller, Decision
from dctmpc.control.policy import Policy
from dctmpc.design.design import Design, check_design, design_controller, design_key, make_controller
from dctmpc.design.diagnosis import Verdict
from dctmpc.design.surfaces import dc_surfaces
from dctmpc.errors import InputError
from dctmpc.model.assessment import StateFit, assess_model
from dctmpc.optimal.search import Optimum, optimum
from dctmpc.process.builtin import BUILTIN_PROCESSES, builtin_process
from dctmpc.process.definition import Process
from dctmpc.process.files import load_process
from dctmpc.process.law import Plan
from dctmpc.process.parts import Input, Objective, Parameter, Schedule, SoftConstraint, State, Target
from dctmpc.process.sensors import Assay, AssayLimit
from dctmpc.process.uncertainty import Uncertainty
from dctmpc.settings import ControllerSettings, ModelSettings

__all__ = [
    "BUILTIN_PROCESSES",
    "Assay",
    "AssayLimit",
    "Controller",
    "ControllerSettings",
    "Decision",
    "Design",
    "Input",
    "InputError",
    "ModelSettings",
    "Objective",
    "Optimum",
    "Parameter",
    "Plan",
    "Policy",
    "Process",
    "Schedule",
    "SoftConstraint",
    "State",
    "StateFit",
    "Target",
    "Uncertainty",
    "Verdict",
    "assess_model",
    "builtin_process",
    "check_design",
    "dc_surfaces",
    "design_controller",
    "design_key",
    "load_process",
    "make_controller",
    "optimum",
]
