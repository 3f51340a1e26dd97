"""The terms of the tube's bound along a nominal trajectory. `problem.py` says what they mean."""

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array, finite
from dctmpc.model.anchors import Anchors
from dctmpc.model.interface import DCModel
from dctmpc.planning.tube.forward import choose_bounds, forward
from dctmpc.planning.tube.problem import Stages, Sweep, Tube
from dctmpc.planning.tube.shape import TubeShape


class Lineariser:
    """Builds the tube's data for one model, shape and set of declared bounds."""

    def __init__(
        self,
        model: DCModel,
        shape: TubeShape,
        error: Float[Array, " row"],
        noise: Float[Array, "2 row"],
        *,
        local: bool,
        listed: bool,
    ) -> None:
        """`error` is added to each row at each step, besides the model's own and any pushes.

        `listed` asks for every vertex. `noise` holds the bounds on the samples' errors, and then their relative parts.
        """
        self._model, self._shape, self._error, self._noise = model, shape, error, noise
        self._local, self._listed = local, listed

    def tube(
        self,
        anchors: Anchors,
        gains: Float[Array, "step input row"],
        first_box: Float[Array, "side row"],
        pushes: Float[Array, "step row"],
    ) -> tuple[Tube, Sweep]:
        """The tube about the first anchors, one for each step of `gains`, and its forward pass at c = 0."""
        network, (steps, nu, nx) = self._model.network, gains.shape
        terms = self._model.terms(anchors, steps, local=self._local)
        noise = self._noise[0] + self._noise[1] * np.abs(finite(anchors.points[:steps, :nx]))
        stages = Stages(
            nominal=anchors.points[:steps, : nx + nu].copy(),
            gains=gains,
            spread=(np.abs(gains) * noise[:, None]).sum(axis=2),
            linear=terms.linear,
            curvature=terms.curvature,
            error=pushes + self._error + terms.error,
            weights=terms.weights,
            tangent=terms.tangent,
            bend=terms.bend,
        )
        shape = self._shape.bare
        if len(network.widths) or self._listed:
            shape = self._shape.tables(
                first_box[1] > first_box[0], (gains != 0).max(axis=0), noisy=bool(self._noise.any())
            )
        tube = Tube(network, shape, stages, first_box, terms.thetas)
        if terms.global_bound:
            return tube, choose_bounds(tube, terms.global_bound)
        return tube, forward(tube, np.zeros((steps, nu)))
