"""One round's quadratic program, solved by DAQP."""

from typing import NamedTuple

import daqp
import numpy as np
from jaxtyping import Bool, Float, Int

from dctmpc.arrays import Array
from dctmpc.planning.solvers.interface import PENALTY, Relaxation

_NEAR = 2e-3  # rows further than this from their limit are left out, until the answer breaks one
_NO_FAMILIES = np.zeros(0, int), np.zeros(0, int)


class Cuts(NamedTuple):
    """Linear lower bounds value + slopes @ d on convex functions of the step d. `rows` names each one's limit."""

    slopes: Float[Array, "cut v"]
    value: Float[Array, " cut"]
    rows: Int[Array, " cut"]


class CostModel(NamedTuple):
    """The change in cost for a step d: gradient·d + ½ dᵀ·hessian·d + max(0, kinks)."""

    hessian: Float[Array, "v v"]
    gradient: Float[Array, " v"]
    kinks: Cuts


class Proposal(NamedTuple):
    d: Float[Array, " v"]
    change: float  # in the model of the cost
    duals: Float[Array, " cut"]
    slacks: Float[Array, " _family"]  # all 0 unless the cuts admit no d

    @property
    def slack(self) -> float:
        total = float(self.slacks.sum())
        return total if total > 1e-9 else 0.0


def solve_qp(
    model: CostModel,
    cuts: Cuts,
    box: Float[Array, "side v"],
    hint: Bool[Array, " cut"],
    soft: Relaxation,
    *,
    relaxed: bool,
) -> Proposal | None:
    """Minimise the model, subject to cuts ≤ 0 and d in the box.

    If the cuts admit no d, their violation is minimised first; `relaxed` says to expect that.
    `hint` marks the cuts that are likely to be active.
    """
    used = hint | (cuts.value > -_NEAR)
    while True:
        chosen = np.flatnonzero(used)
        some = Cuts(cuts.slopes[chosen], cuts.value[chosen], cuts.rows[chosen])
        step = _solve(model, some, box, hint[chosen], soft if relaxed else None)
        if step is None:
            if relaxed:
                return None
            relaxed = True
            continue
        after = cuts.value + cuts.slopes @ step.d
        if relaxed:
            after -= soft.share[cuts.rows] * step.slacks[soft.family[cuts.rows]]
        if not (after[~used] > 1e-9).any():
            duals = np.zeros(len(used))
            duals[chosen] = step.duals
            return step._replace(duals=duals)
        used |= after > -_NEAR


def _solve(model: CostModel, cuts: Cuts, box: Array, hint: Array, soft: Relaxation | None) -> Proposal | None:
    """The variables are d, the height of the kinks, and then any slacks."""
    hessian, gradient, kinks = model
    n, m = len(gradient), len(cuts.value)
    families, columns = np.unique(soft.family[cuts.rows], return_inverse=True) if soft else _NO_FAMILIES
    size = n + 1 + len(families)
    f = np.ones(size)
    f[:n] = gradient
    f[n + 1 :] = PENALTY * max(1.0, np.abs(gradient).max()) if soft else 0
    H = np.diag(f)
    H[:n, :n] = hessian
    A = np.zeros((m + len(kinks.value), size))
    A[:m, :n], A[m:, :n], A[m:, n] = cuts.slopes, kinks.slopes, -1
    if soft:
        A[np.arange(m), n + 1 + columns] = -soft.share[cuts.rows]
    upper = np.concatenate([box[1], np.full(size - n, 1e30), -cuts.value, -kinks.value])
    lower = np.concatenate([box[0], np.zeros(size - n), np.full(len(A), -1e30)])
    for warm in (True, False) if hint.any() and not soft else (False,):
        sense = np.zeros(len(upper), np.int32)
        sense[size : size + m] = hint if warm else 0
        x, _, flag, info = daqp.solve(H, f, A, upper, lower, sense, primal_tol=1e-9, iter_limit=50 * size + 500)
        if flag == 1 and np.isfinite(x).all():
            d = x[:n]
            change = float(gradient @ d + 0.5 * d @ hessian @ d + x[n])
            slacks = np.bincount(families, x[n + 1 :], soft.family.max() + 1) if soft else np.zeros(0)
            return Proposal(d, change, np.maximum(info["lam"][size : size + m], 0), slacks)
    return None
