"""What the planner asks of a DC model. `tube/problem.py` says how the terms make a bound."""

from typing import Any, NamedTuple, Protocol

from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.model.anchors import Anchors
from dctmpc.model.network import Network


class GlobalBound(NamedTuple):
    """The networks' own tangent, and a bound on their error anywhere. It stands in where it beats the local bound."""

    linear: Float[Array, "step row 1+parameter 1+y"]
    error: Float[Array, " row"]


class Terms(NamedTuple):
    """Fields as in `Stages` and `Tube`."""

    linear: Float[Array, "step row 1+parameter 1+y"]
    curvature: Float[Array, "step row side lifted"]
    error: Float[Array, " row"]
    weights: Float[Array, "row side layer unit"]
    tangent: Float[Array, "step row side 1+y"]
    bend: Float[Array, "_ row side y y"]
    thetas: Float[Array, "vertex parameter"]
    global_bound: GlobalBound | None = None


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
