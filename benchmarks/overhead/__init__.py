"""What the orchestrator costs for each further run, step and actor."""
