"""How good a model is, measured on points that neither its training nor its bounds have seen."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dctmpc.arrays import Array
from dctmpc.model.anchors import Anchors
from dctmpc.model.cached import load_or_train, make_step_map, resolved, training_region
from dctmpc.model.from_equations import EquationModel
from dctmpc.model.learned import NetworkModel
from dctmpc.model.local_bound import curvature_at
from dctmpc.model.network import dc_parts, predict
from dctmpc.model.region import Region, corridor_region
from dctmpc.optimal.corridor import corridor_of
from dctmpc.process.definition import Process
from dctmpc.process.stepmap import StepMap
from dctmpc.settings import ControllerSettings, ModelSettings

_POINTS, _CHORDS = 50_000, 10_000
_ANCHORS, _NEARBY = 2000, 0.05  # for the equations: the points tried, and their distance as a share of the corridor


@dataclass(frozen=True)
class StateFit:
    """How well the model predicts one state. Residuals and curvature are in the state's unit.

    The equations' model claims no bound. It is exact where it is anchored, so its residuals are its tangent's nearby.

    Attributes:
        state: The state's name.
        learned: Whether a network was needed for it.
        mean_residual: The mean error of the next value, on fresh points.
        worst_residual: The largest such error.
        residual_bound: The global bound W, which that must not pass.
        local_usage: The largest share of the local bound that was needed.
        curvature: The most by which f₁ + f₂ sags below a chord a tenth of the domain long, and so about what
            linearising adds to a tube that wide.
        convex: Whether both parts lay below every chord that was tried.
    """

    state: str
    learned: bool
    mean_residual: float
    worst_residual: float
    residual_bound: float
    local_usage: float
    curvature: float
    convex: bool

    @property
    def sound(self) -> bool:
        """Whether the parts are convex and both bounds hold."""
        return self.convex and self.worst_residual <= self.residual_bound and self.local_usage <= 1


def assess_model(
    process: Process, model: ModelSettings = ModelSettings(), progress: Callable[[str], None] | None = None
) -> list[StateFit]:
    """Test the model on fresh points, after training any networks or loading them from the cache.

    Args:
        process: The process that is modelled.
        model: Which model, and its networks.
        progress: Is given a line of text as each part of the training begins.

    Returns:
        One result for each state.
    """
    corridor, rng = corridor_of(process), np.random.default_rng([model.seed, 2])
    step_map = make_step_map(process, corridor.ranges)
    if resolved(model, process, ControllerSettings()).kind == "equations":
        return _assess_equations(step_map, corridor_region(step_map.rows, corridor), rng)
    trained = load_or_train(process, model, progress or (lambda _: None))
    return _assess_networks(trained, step_map, training_region(step_map, everywhere=False), rng)


def _assess_equations(step_map: StepMap, region: Region, rng: np.random.Generator) -> list[StateFit]:
    rows, anchors = step_map.rows, region.draw(rng, _ANCHORS)
    offsets = _NEARBY * (region.around(rng, anchors) - anchors)
    (values, jacobians), frame = step_map.tangents(anchors), np.eye(len(rows.system.nominal_theta))
    about = Anchors(
        step_map, anchors, values, jacobians, np.abs(offsets[:, rows.own]), np.zeros((1, len(frame))), frame
    )
    curvature = EquationModel("").terms(about, len(anchors)).curvature
    residuals = np.abs(step_map.values(anchors + offsets) - values - np.einsum("niz,nz->ni", jacobians, offsets))
    sag = 0.5 * np.einsum("nisz,nz->ni", curvature, offsets**2)
    defined: Array = np.isfinite(residuals).all(axis=1)
    return [
        StateFit(
            state=name,
            learned=False,
            mean_residual=float(residuals[defined, i].mean()),
            worst_residual=float(residuals[defined, i].max()),
            residual_bound=np.inf,
            local_usage=0.0,
            curvature=float(sag[defined, i].max()),
            convex=bool(curvature[:, i].min() >= 0),
        )
        for i, name in enumerate(rows.system.process.state_names)
    ]


def _assess_networks(
    trained: NetworkModel, step_map: StepMap, region: Region, rng: np.random.Generator
) -> list[StateFit]:
    from dctmpc.model.local_bound_fit import draw_pairs, evaluate_pairs  # a controller does not need SciPy's LP

    box, process = region.box, step_map.rows.system.process
    ny, span = step_map.rows.count + len(process.inputs), box[1] - box[0]
    points = region.draw(rng, _POINTS)
    residuals = np.abs(step_map.values(points) - predict(trained.network, points))

    pairs = evaluate_pairs(trained.network, step_map, *draw_pairs(rng, region, _POINTS))
    curvature = curvature_at(trained.local_bound, pairs.anchors, pairs.values)
    allowed = 0.5 * np.einsum("nisz,nz->nis", curvature, (pairs.points - pairs.anchors) ** 2) + trained.floor[:, None]

    starts, ends = points[:_CHORDS], points[:_CHORDS].copy()
    ends[:, :ny] = np.clip(starts + 0.1 * span * rng.uniform(-1, 1, starts.shape), *box)[:, :ny]
    first, middle, last = (dc_parts(trained.network, z) for z in (starts, (starts + ends) / 2, ends))
    sag = (first + last) / 2 - middle  # (part, chord, state)
    return [
        StateFit(
            state=name,
            learned=bool(trained.network.learned[i]),
            mean_residual=float(residuals[:, i].mean()),
            worst_residual=float(residuals[:, i].max()),
            residual_bound=float(trained.residual[i] + trained.floor[i]),
            local_usage=float((pairs.excess[:, i] / allowed[:, i]).max(initial=0)),
            curvature=float(sag[:, :, i].sum(axis=0).max()),
            convex=bool(sag[:, :, i].min() > -trained.floor[i]),
        )
        for i, name in enumerate(process.state_names)
    ]
