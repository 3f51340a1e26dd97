"""What the orchestrator costs for each further run, beside Ray Tune with its MLflow callback."""
