"""A campaign's real reactors: checked before anything starts, started together, and watched over until they end.

`preflight` connects to each plant and locks its actuators. From then on three parts keep watch, each over another:

- A `Watchdog` has one reactor. It replaces an actor that dies or falls silent, writes the safe inputs when no actor
  can, and copies the journal to the result store.
- The `Supervisor` is the one thread that tends all the watchdogs, and starts and stops their batches together.
- The `Guardian` is a process of its own, which writes the safe inputs if the orchestrator itself dies.

Should the whole machine fail, only the equipment can act, when the heartbeat stops.
"""

from orchestrator.real.preflight import claimed_plants, inspect_plants, refuse_long_gaps
from orchestrator.real.run import RealRun

__all__ = ["RealRun", "claimed_plants", "inspect_plants", "refuse_long_gaps"]
