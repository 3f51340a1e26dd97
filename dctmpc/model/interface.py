"""What the planner asks of a DC model. `tube/problem.py` says how the terms make a bound."""

from typing import Any, NamedTuple, Protocol

from dctmpc.arrays import Array
from dctmpc.model.anchors import Anchors
from dctmpc.model.network import Network


class Terms(NamedTuple):
    """Fields as in `Stages` and `Tube`."""

    linear: Array
    curvature: Array
    error: Array
    weights: Array
    tangent: Array
    bend: Array
    thetas: Array
    wide_linear: Array  # with `wide_error`: another bound, for wherever it is the tighter. It may be empty.
    wide_error: Array


class DCModel(Protocol):
    network: Network

    @property
    def digest(self) -> str: ...

    def arrays(self) -> dict[str, Array]:
        """All that a design stores of it."""

    def summary(self, names: list[str]) -> dict[str, Any]:
        """What was chosen automatically, as JSON data. `names` are the rows'."""

    def terms(self, anchors: Anchors, steps: int, *, local: bool) -> Terms:
        """The bound's terms about the first anchors. Without `local`, only a global error bound may be used."""
