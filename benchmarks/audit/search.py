"""Prove a plan for one random process, and look for a true path that breaks what was claimed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.audit.plants import (
    CEILING,
    NAMES,
    STEPS,
    Array,
    Plant,
    Units,
    base_plant,
    load,
    process_of,
    with_departures,
    with_jumps,
    with_traps,
)
from benchmarks.audit.truth import UNKNOWNS, Law, Paths, Truth
from dctmpc import Process, Uncertainty
from dctmpc.arrays import SIGN, zero_padded
from dctmpc.process import law as controller
from dctmpc.process.system import System
from dctmpc.proof.natural import step_of
from dctmpc.proof.prover import Prover, ThetaSet

ERROR = 2e-8  # of a value of order 1: more than the true paths are off
_POPULATION, _ELITE, _GENERATIONS = 24, 5, 4
_NO_STOPS = np.outer([-np.inf, np.inf], np.ones(len(NAMES)))

Alteration = Callable[[Process], Process]  # what the proof is given in place of the true process


class Finding(NamedTuple):
    """On one process, with a plan of `STEPS` steps."""

    enclosed: int  # steps
    proven: int
    escape: str  # what a true path broke, if any did


class Claims:
    """All that the proof says of one plan, in the plant's units."""

    def __init__(self, process: Process, prover: Prover, units: Units, plant: Plant, law: Law) -> None:
        nx, count = len(prover.dynamics.flow.scale), len(NAMES)
        start, inputs = prover.step.system.clocked(plant.start * units.states, 0), law.inputs[:, None]
        states, gains = zero_padded(law.states * units.states, nx), zero_padded(law.gains / units.states, nx)
        theta = ThetaSet(np.zeros(2), plant.unknown * np.eye(2), SIGN * np.full(2, plant.unknown, float))
        proof = prover.prove(0, start, process.rest_input, theta, controller.Law(states, inputs, gains[:, None]))
        self.proven, self.enclosed = proof.steps, int(np.isfinite(proof.reach[:, :, :count]).all(axis=(1, 2)).sum())
        # The states, the input and the constraint at the samples, and then any within the step.
        self._always, sampled = proof.reach.shape[2] > nx + 3, [*range(count), nx, nx + 2]
        within = [*range(nx + 3, nx + 3 + count), -1] * self._always
        self._reach = (
            proof.reach[:, :, sampled + within] / np.r_[units.states, 1, 1, units.states, 1][: len(sampled + within)]
        )
        self._bounds, self._form = (
            process.state_bounds / units.states,
            prover.successor(start, inputs[0], theta).enclosure,
        )
        self._units, self._first = units.states, np.abs(plant.start).min(axis=0)

    def shortfalls(self, paths: Paths) -> dict[str, Array]:
        """For each kind of claim and each path: by how much it fails, less its tolerance, as a share of its width."""
        x = paths.after
        values = np.dstack([x, paths.inputs, load(x, paths.acted, paths.drifting[..., -1]) - CEILING])[:, :, None]
        outward = SIGN * values
        if self._always:
            loads = load(paths.within, paths.acted[..., None], paths.drifting) - CEILING
            inside = np.concatenate([paths.within, loads[..., None]], axis=3)
            outward = np.concatenate([outward, np.stack([-inside.min(axis=2), inside.max(axis=2)], axis=2)], axis=3)
        room = self._reach + ERROR * (1 + np.abs(outward))
        tube = (outward - room) / (self._reach.sum(axis=1, keepdims=True) + 1e-4)

        # A limit is kept to 1e-6 of the width of its bounds, or of ten times the largest magnitude if that is less.
        largest, widths = np.maximum(np.abs(x).max(axis=1), self._first), np.ptp(self._bounds, axis=0)
        ranges = np.where(np.isfinite(widths), np.minimum(widths, 10 * largest), largest)[:, None, None]
        reached = outward[..., : len(NAMES)]
        reached = np.maximum(reached, outward[..., len(NAMES) + 2 : -1]) if self._always else reached
        limits = (reached - SIGN * self._bounds - 1e-6 * ranges - ERROR)[:, : self.proven]

        # The estimators rest on how the first step depends on θ.
        centre, directions = (part[: len(NAMES)].T / self._units for part in self._form[:2])
        rest, off = np.abs(directions[2:]).sum(axis=0), np.abs(x[:, 0] - centre - paths.theta @ directions[:2])
        form = ((off - rest - ERROR * (1 + np.abs(x[:, 0]))) / (rest + 1e-4))[
            :, np.isfinite(self._form.box[:, : len(NAMES)]).all(axis=0)
        ]
        found = {"left its tube": tube, "broke a proven limit": limits, "left its affine form": form}
        return {
            kind: np.where(np.isfinite(values), values, -np.inf).reshape(len(x), -1).max(axis=1, initial=-np.inf)
            for kind, values in found.items()
        }


def audit_process(seed: int, *, always: bool, jumping: bool = False, altered: Alteration = lambda p: p) -> Finding:
    """The traps lie on a path at a corner of the unknowns."""
    rng = np.random.default_rng(seed)
    plant, corner, inputs = base_plant(rng), rng.choice([-1.0, 1.0], (1, UNKNOWNS)), rng.uniform(0.15, 0.6, STEPS)
    plant = with_jumps(rng, plant) if jumping else plant
    still, plain = np.zeros((STEPS, len(NAMES))), Truth(plant := with_departures(rng, plant))
    reached = plain.paths(Law(still, inputs, still), 0 * corner, _NO_STOPS, plain.rough).after[0, :-1]
    centre = np.vstack([plant.start.mean(axis=0), reached])
    gains = rng.uniform(-0.3, 0.1, still.shape) * [1, 1, 1, 0] * (np.arange(STEPS)[:, None] > 0) * (rng.random() < 0.7)
    within = plain.paths(law := Law(centre, inputs, gains), corner, _NO_STOPS, plain.rough).within[0]
    path = np.vstack([within[0, :1], *within[:, 1:]])
    plant = with_traps(rng, plant, path, plant.unknown * corner[0, :2])
    process, units = process_of(rng, plant, path, always=always)
    system, truth = System(altered(process)), Truth(plant)
    declared = Uncertainty(
        disturbance=dict(zip(NAMES, (plant.disturbance * units.states).tolist(), strict=True)),
        relative_disturbance=dict.fromkeys(NAMES, float(plant.relative)),
        actuation={"u": float(plant.slip)},
    )
    prover = Prover(step_of(system, units.states, declared), zero_padded(plant.noise * units.states, system.nx))
    claims, stops = Claims(system.process, prover, units, plant, law), prover.dynamics.stops[:, : len(NAMES)]
    return Finding(claims.enclosed, claims.proven, _escape(rng, truth, law, stops / units.states, claims, corner))


def _escape(rng: np.random.Generator, truth: Truth, law: Law, stops: Array, claims: Claims, first: Array) -> str:
    """The cross-entropy method looks for the path that comes closest to breaking a claim. CVODES then judges it."""
    cases, scores, mean, spread = first[:0], np.zeros(0), np.zeros(UNKNOWNS), np.full(UNKNOWNS, 3.0)
    with np.errstate(all="ignore"):
        for generation in range(_GENERATIONS):
            drawn = np.clip(rng.normal(mean, spread, (_POPULATION, UNKNOWNS)), -1, 1)
            drawn = drawn if generation else np.vstack([first, drawn])
            found = claims.shortfalls(truth.paths(law, drawn, stops, truth.rough))
            cases, scores = np.vstack([cases, drawn]), np.append(scores, np.max(list(found.values()), axis=0))
            elite = cases[np.argsort(-scores)[:_ELITE]]
            mean, spread = 1.5 * elite.mean(axis=0), elite.std(axis=0) + 0.15
        found = claims.shortfalls(judged := truth.paths(law, elite[:1], stops, truth.fine))
    if np.isnan(judged.after[0, : claims.enclosed]).any():
        return "could not be integrated, although it was enclosed"
    return " and ".join(f"{kind} by {worst:.3g}" for kind, (worst,) in found.items() if worst > 0)
