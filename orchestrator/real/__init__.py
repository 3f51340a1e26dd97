"""A campaign's real reactors: checked before anything starts, started together, and watched over until they end."""

from orchestrator.real.preflight import claimed_plants, inspect_plants, refuse_long_gaps
from orchestrator.real.run import RealRun

__all__ = ["RealRun", "claimed_plants", "inspect_plants", "refuse_long_gaps"]
