"""Run campaigns of reactors on Ray, store their results and log them to MLflow. These names are the Python API."""

from dctmpc import InputError
from orchestrator.comparison.export import compare
from orchestrator.fitting.api import Fit, fit_process
from orchestrator.results import Results, load_results, open_results
from orchestrator.running.api import resume_campaign, run_campaign

__all__ = [
    "Fit",
    "InputError",
    "Results",
    "compare",
    "fit_process",
    "load_results",
    "open_results",
    "resume_campaign",
    "run_campaign",
]
