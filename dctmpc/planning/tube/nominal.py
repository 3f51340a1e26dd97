"""The nominal trajectory's feedback gains, its response to corrections, and how far the reactor strays from it."""

import numpy as np

from dctmpc.arrays import Array
from dctmpc.jit.kernels import kernel, part


@kernel
def lqr_gains(jacobians: Array, q: Array, r: Array, measured: Array) -> Array:
    """Time-varying LQR gains for diagonal weights. A gain acts only where `measured[k, state]` is set."""
    (steps, nx), nu = measured.shape, len(r)
    gains, cost_to_go = np.zeros((steps, nu, nx)), np.zeros((nx, nx))
    product, m, solved = np.empty((nx, nx + nu)), np.empty((nx + nu, nx + nu)), np.empty((nu, nx + nu))
    for k in range(steps - 1, -1, -1):
        _stage_cost(jacobians[k], q, r, cost_to_go, product, m)
        _solve_for_inputs(m, solved)
        for a in range(nu):
            for i in range(nx):
                gains[k, a, i] = -solved[a, i] if measured[k, i] and np.isfinite(solved[a, i]) else 0.0
        _cost_to_go(m, gains[k], cost_to_go)
    return gains


@part
def _stage_cost(jacobian: Array, q: Array, r: Array, cost_to_go: Array, product: Array, m: Array) -> None:
    """m = [A B]ᵀ·(P + Q)·[A B] + diag(0, R)"""
    nx, ny = product.shape
    for i in range(nx):
        for a in range(ny):
            total = q[i] * jacobian[i, a]
            for s in range(nx):
                total += cost_to_go[i, s] * jacobian[s, a]
            product[i, a] = total
    for a in range(ny):
        for b in range(ny):
            total = r[a - nx] if a == b and a >= nx else 0.0
            for i in range(nx):
                total += jacobian[i, a] * product[i, b]
            m[a, b] = total


@part
def _solve_for_inputs(m: Array, solved: Array) -> None:
    """Gauss–Jordan on the input rows of m, whose own block is positive definite."""
    nu, ny = solved.shape
    nx = ny - nu
    for a in range(nu):
        for b in range(ny):
            solved[a, b] = m[nx + a, b]
    for a in range(nu):
        pivot = solved[a, nx + a]
        for b in range(ny):
            solved[a, b] /= pivot
        for other in range(nu):
            factor = solved[other, nx + a] if other != a else 0.0
            for b in range(ny):
                solved[other, b] -= factor * solved[a, b]


@part
def _cost_to_go(m: Array, gain: Array, cost_to_go: Array) -> None:
    """P = [I K]ᵀ·m·[I K], which holds for any K, the masked one included."""
    nu, nx = gain.shape
    for i in range(nx):
        for s in range(i + 1):
            total = m[i, s]
            for a in range(nu):
                total += gain[a, i] * m[nx + a, s] + m[i, nx + a] * gain[a, s]
                for b in range(nu):
                    total += gain[a, i] * m[nx + a, nx + b] * gain[b, s]
            cost_to_go[i, s] = cost_to_go[s, i] = total if np.isfinite(total) else 0.0


@kernel
def response(jacobians: Array, gains: Array, pushes: Array) -> Array:
    """How (next x, u) answers each column of `pushes`, which are added to it. Both are by (step, y, column)."""
    (steps, ny, size), nx, out = pushes.shape, gains.shape[2], pushes.copy()
    for k in range(steps):
        for a in range(nx, ny):
            for i in range(nx if k else 0):
                factor = gains[k, a - nx, i]
                for v in range(size):
                    out[k, a, v] += factor * out[k - 1, i, v]
        for i in range(nx):
            for s in range(0 if k else nx, ny):
                factor, source = jacobians[k, i, s], k - 1 if s < nx else k
                for v in range(size):
                    out[k, i, v] += factor * out[source, s, v]
    return out


@kernel
def costates(jacobians: Array, gains: Array, weights: Array) -> Array:
    """What each step's next x adds to Σ weights · (next x, u), through all later steps and their feedback."""
    steps, nu, nx = gains.shape
    out, through = weights[:, :nx].copy(), np.empty(nx + nu)
    for k in range(steps - 1, 0, -1):
        for a in range(nx + nu):
            through[a] = weights[k, a] if a >= nx else 0.0
            for i in range(nx):
                through[a] += out[k, i] * jacobians[k, i, a]
        for i in range(nx):
            out[k - 1, i] += through[i]
            for a in range(nu):
                out[k - 1, i] += through[nx + a] * gains[k, a, i]
    return out


@kernel
def typical_widths(jacobians: Array, gains: Array, first: Array, thetas: Array, jolts: Array, covered: int) -> Array:
    """About how far each entry of y strays at each step, to first order.

    `first` is the first section's half-width and `thetas` are Θ's half-axes. Each step adds `jolts` to y at random.
    """
    (steps, nu, nx), count = gains.shape, thetas.shape[1]
    ny = nx + nu
    widths, variance, drift = np.empty((steps, ny)), np.zeros((ny, ny)), np.zeros((ny, count))
    product, moved = np.empty((nx, ny)), np.empty((nx, count))
    for i in range(nx):
        variance[i, i] = first[i] ** 2
    for k in range(steps):
        _through_feedback(gains[k], jolts, variance, drift)
        for a in range(ny):
            widths[k, a] = np.sqrt(max(variance[a, a], 0.0))
            for p in range(count):
                widths[k, a] += abs(drift[a, p])
        _next_variance(jacobians[k], jolts, variance, product)
        _next_drift(jacobians[k], thetas, k < covered, drift, moved)
    return widths


@part
def _through_feedback(gain: Array, jolts: Array, variance: Array, drift: Array) -> None:
    """Fill in the inputs' rows from those of the states."""
    nu, nx = gain.shape
    for a in range(nx, nx + nu):
        for b in range(a + 1):
            total = jolts[a] ** 2 if a == b else 0.0
            for i in range(nx):
                total += gain[a - nx, i] * variance[i, b]
            variance[a, b] = variance[b, a] = total
        for p in range(drift.shape[1]):
            drift[a, p] = 0.0
            for i in range(nx):
                drift[a, p] += gain[a - nx, i] * drift[i, p]


@part
def _next_variance(jacobian: Array, jolts: Array, variance: Array, product: Array) -> None:
    """[A B]·variance·[A B]ᵀ + diag(jolts²)"""
    nx, ny = product.shape
    for i in range(nx):
        for b in range(ny):
            product[i, b] = 0.0
            for a in range(ny):
                product[i, b] += jacobian[i, a] * variance[a, b]
    for i in range(nx):
        for s in range(nx):
            variance[i, s] = jolts[i] ** 2 if i == s else 0.0
            for b in range(ny):
                variance[i, s] += product[i, b] * jacobian[s, b]


@part
def _next_drift(jacobian: Array, thetas: Array, acting: bool, drift: Array, moved: Array) -> None:
    """[A B]·drift, plus what each half-axis of Θ adds while it is `acting`."""
    (nx, count), ny = moved.shape, len(drift)
    for i in range(nx):
        for p in range(count):
            moved[i, p] = 0.0
            for a in range(ny + (count if acting else 0)):
                moved[i, p] += jacobian[i, a] * (drift[a, p] if a < ny else thetas[a - ny, p])
    for i in range(nx):
        for p in range(count):
            drift[i, p] = moved[i, p]
