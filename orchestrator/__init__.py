"""Run campaigns of reactors on Ray, store their results and log them to MLflow. These names are the Python API."""

from dctmpc import InputError
from orchestrator.comparison.export import compare
from orchestrator.launch import run_campaign
from orchestrator.recovery import resume_campaign
from orchestrator.results import Results, load_results, open_results

__all__ = ["InputError", "Results", "compare", "load_results", "open_results", "resume_campaign", "run_campaign"]
