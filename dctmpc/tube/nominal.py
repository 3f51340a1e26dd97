"""The nominal trajectory, its feedback gains, and its linear response to the moves."""

import numpy as np

from dctmpc.arrays import Array
from dctmpc.kernels import kernel
from dctmpc.process.stepmap import STAGES, StepMap, advance


@kernel
def roll_out(step: StepMap, start: Array, theta: Array, law: tuple[Array, Array, Array], box: Array) -> Array:
    """The points z° = (x°, u°, θ̂) met by following the feedback law (states, inputs, gains) from `start`.

    They are kept inside `box`, where the local bound's anchors were sampled. The bound is absolute, so it does not
    need x°ₖ₊₁ to be the successor of x°ₖ.
    """
    states, inputs, gains = law
    steps, nu, nx = gains.shape
    points, z = np.empty((steps, nx + nu + len(theta))), np.empty(nx + nu + len(theta))
    registers, slopes = step.rates.registers.copy(), np.empty((STAGES, nx))
    for i in range(nx):
        z[i] = start[i]
    for p in range(len(theta)):
        z[nx + nu + p] = theta[p]
    for k in range(steps):
        for i in range(nx):
            z[i] = min(max(z[i] if np.isfinite(z[i]) else states[k, i], box[0, i]), box[1, i])
        for a in range(nu):
            total = inputs[k, a]
            for i in range(nx):
                total += gains[k, a, i] * (z[i] - states[k, i])
            z[nx + a] = min(max(total, box[0, nx + a]), box[1, nx + a])
        for j in range(len(z)):
            points[k, j] = z[j]
        advance(step, z, registers, slopes)
    return points


@kernel
def lqr_gains(jacobians: Array, q: Array, r: Array, measured: Array) -> Array:
    """Time-varying LQR gains for diagonal weights. A gain acts only where `measured[k, state]` is set."""
    steps, nx = measured.shape
    nu = len(r)
    ny = nx + nu
    gains, cost_to_go = np.zeros((steps, nu, nx)), np.zeros((nx, nx))
    product, m, solved = np.empty((nx, ny)), np.empty((ny, ny)), np.empty((nu, ny))
    for k in range(steps - 1, -1, -1):
        # m = [A B]ᵀ·(P + Q)·[A B] + diag(0, R)
        for i in range(nx):
            for a in range(ny):
                total = q[i] * jacobians[k, i, a]
                for s in range(nx):
                    total += cost_to_go[i, s] * jacobians[k, s, a]
                product[i, a] = total
        for a in range(ny):
            for b in range(ny):
                total = r[a - nx] if a == b and a >= nx else 0.0
                for i in range(nx):
                    total += jacobians[k, i, a] * product[i, b]
                m[a, b] = total
                if a >= nx:
                    solved[a - nx, b] = total
        # Gauss–Jordan on the input rows, whose own block is positive definite.
        for a in range(nu):
            pivot = solved[a, nx + a]
            for b in range(ny):
                solved[a, b] /= pivot
            for other in range(nu):
                factor = solved[other, nx + a] if other != a else 0.0
                for b in range(ny):
                    solved[other, b] -= factor * solved[a, b]
        for a in range(nu):
            for i in range(nx):
                gains[k, a, i] = -solved[a, i] if measured[k, i] and np.isfinite(solved[a, i]) else 0.0
        # P = [I K]ᵀ·m·[I K], which holds for any K, the masked one included.
        for i in range(nx):
            for s in range(i + 1):
                total = m[i, s]
                for a in range(nu):
                    total += gains[k, a, i] * m[nx + a, s] + m[i, nx + a] * gains[k, a, s]
                    for b in range(nu):
                        total += gains[k, a, i] * m[nx + a, nx + b] * gains[k, b, s]
                cost_to_go[i, s] = cost_to_go[s, i] = total if np.isfinite(total) else 0.0
    return gains


@kernel
def response(jacobians: Array, gains: Array, basis: Array) -> tuple[Array, Array]:
    """∂u/∂v by (step, input, v), feedback included, and Σ |∂x⁺/∂v| by (step, state)."""
    steps, nu, size = basis.shape
    nx = gains.shape[2]
    out, now, following = basis.copy(), np.zeros((nx, size)), np.zeros((nx, size))
    authority = np.zeros((steps, nx))
    for k in range(steps):
        for a in range(nu):
            for i in range(nx):
                factor = gains[k, a, i]
                for v in range(size):
                    out[k, a, v] += factor * now[i, v]
        following[:] = 0.0
        for i in range(nx):
            for s in range(nx):
                factor = jacobians[k, i, s]
                for v in range(size):
                    following[i, v] += factor * now[s, v]
            for a in range(nu):
                factor = jacobians[k, i, nx + a]
                for v in range(size):
                    following[i, v] += factor * out[k, a, v]
            total = 0.0
            for v in range(size):
                total += abs(following[i, v])
            authority[k, i] = total
        now, following = following, now
    return out, authority
