"""Run campaigns of reactors on Ray, store their results and log them to MLflow. These names are the Python API."""

from dctmpc import InputError
from orchestrator.launch import run_campaign
from orchestrator.recovery import resume_campaign
from orchestrator.results import Results, open_results

__all__ = ["InputError", "Results", "open_results", "resume_campaign", "run_campaign"]
