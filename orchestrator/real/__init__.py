"""A campaign's real reactors: checked before anything starts, started together, and watched over until they end."""

from orchestrator.real.equipment import Equipment
from orchestrator.real.preflight import claimed_plants, inspect_plants, refuse_long_gaps

__all__ = ["Equipment", "claimed_plants", "inspect_plants", "refuse_long_gaps"]
