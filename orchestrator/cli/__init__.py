"""The `dctmpc` command."""

from orchestrator.cli.program import main

__all__ = ["main"]
