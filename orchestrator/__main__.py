"""`python -m orchestrator` is the `dctmpc` command."""

from orchestrator.cli import main

main()
