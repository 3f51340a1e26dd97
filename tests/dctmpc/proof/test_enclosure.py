"""The enclosure holds the true paths."""

import numpy as np
import pytest

from dctmpc.process.law import Law
from dctmpc.proof.prover import ThetaSet

pytestmark = pytest.mark.slow

TRUTH = 1e-9  # the error of the true paths


@pytest.mark.parametrize("seed", range(40))
def test_true_paths_stay_in_the_enclosure_of_a_random_process(random_plant, seed):
    rng = np.random.default_rng(seed)
    disturbance, noise, radius = rng.choice([0, 1e-4, 5e-3], 3)
    plant, step = random_plant(rng, disturbance=disturbance, noise=noise), int(rng.integers(3))
    inputs, first = rng.uniform(0.1, 0.5, 4), plant.box(radius)
    nominal = plant.paths(plant.law(inputs), step=step, count=2).states[:-1].mean(axis=1)
    law = plant.law(inputs, nominal, rng.uniform(-0.3, 0.1, (4, 1, nominal.shape[1])) * (seed % 4 > 0))
    turn = np.linalg.qr(rng.normal(size=(2, 2)))[0]
    theta = ThetaSet(rng.uniform(-0.9, 0.9, 2), turn * [0.8, 0.02], plant.prior.box) if seed % 2 else plant.prior

    proof = plant.prove(law, first, step=step, theta=theta)
    margins = plant.margins(proof, plant.paths(law, first, step=step, theta=theta, seed=seed))
    assert margins.min() > -TRUTH
    assert margins[0].max() < 0.2
    assert np.isfinite(margins[:2]).all()


@pytest.mark.parametrize("seed", range(12))
def test_a_proof_that_is_extended_step_by_step_is_that_of_the_whole_law(random_plant, seed):
    """Moves included, which depend on the directions that are dropped between two steps."""
    rng = np.random.default_rng(seed)
    plant = random_plant(rng, disturbance=1e-4, noise=1e-3 * (seed % 2))
    inputs = rng.uniform(0.3, 0.5, 4)
    nominal = plant.paths(plant.law(inputs), count=2).states[:-1].mean(axis=1)
    law = plant.law(inputs, nominal, rng.uniform(-0.2, 0.1, (4, 1, nominal.shape[1])))
    whole, part = plant.prove(law), plant.prove([field[:1] for field in law])
    assert whole.steps > 1
    for k in range(1, whole.steps):
        states, fed, gains = (field[k : k + 1] for field in law)
        part = plant.prover.extended(k, part.end, Law(plant.padded(states), fed, plant.padded(gains)))
        assert np.array_equal(part.reach[0], whole.reach[k])
