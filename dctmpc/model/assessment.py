"""How good a model is, measured on points that neither its training nor its bounds have seen."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dctmpc.model.network import dc_parts, predict
from dctmpc.model.remainder import curvature_at
from dctmpc.model.store import load_or_train
from dctmpc.process.definition import Process
from dctmpc.process.sampling import draw
from dctmpc.process.scale import domain
from dctmpc.process.stepmap import step_map, step_values
from dctmpc.settings import ModelSettings

_POINTS, _CHORDS = 50_000, 10_000


@dataclass(frozen=True)
class StateFit:
    """One state's network. Residuals and curvature are in the state's unit.

    `curvature` is the most by which f₁ + f₂ sags below a chord a tenth of the domain long, and so about what
    linearising adds to a tube that wide. `local_usage` is the largest share of the local bound that was needed.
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
        return self.convex and self.worst_residual <= self.residual_bound and self.local_usage <= 1


def assess_model(
    process: Process, model: ModelSettings = ModelSettings(), progress: Callable[[str], None] | None = None
) -> list[StateFit]:
    """Train the model, or load it from the cache, and test it."""
    from dctmpc.model.remainder_fit import draw_pairs, evaluate_pairs  # a controller does not need SciPy's LP

    trained = load_or_train(process, model, progress or (lambda _: None))
    rng, box, step = np.random.default_rng([model.seed, 2]), domain(process), step_map(process, trained.substeps)
    ny, span = len(process.states) + len(process.inputs), box[1] - box[0]
    points = draw(rng, box, _POINTS)
    residuals = np.abs(step_values(step, points) - predict(trained.network, points))

    pairs = evaluate_pairs(trained.network, step, *draw_pairs(rng, box, _POINTS))
    curvature = curvature_at(trained.remainder, pairs.anchors, pairs.values)
    allowed = 0.5 * np.einsum("nisz,nz->nis", curvature, (pairs.points - pairs.anchors) ** 2) + trained.floor[:, None]

    starts, ends = points[:_CHORDS], points[:_CHORDS].copy()
    ends[:, :ny] = np.clip(starts + 0.1 * span * rng.uniform(-1, 1, starts.shape), *box)[:, :ny]
    first, middle, last = (np.array(dc_parts(trained.network, z)) for z in (starts, (starts + ends) / 2, ends))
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
