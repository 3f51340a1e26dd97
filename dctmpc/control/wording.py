"""What the notes, the terminal and the report all say about a model that is off, and about Gaussian noise."""

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.process.definition import Process

ADAPT = "With `controller.adapt: true`, a model that the samples refute is widened, and the batch keeps a tube."


def chance_text(risk: float) -> str:
    return f"The noise is Gaussian, so a batch's certificates hold with a chance of at least {100 - 100 * risk:.12g}%."


def off_text(process: Process, off: Float[Array, " state"]) -> str:
    found = " and ".join(
        f"{item.name} ends a step {abs(amount):.2g}{f' {item.unit}' * bool(item.unit)} "
        f"{'above' if amount > 0 else 'below'} its balance"
        for item, amount in zip(process.states, off, strict=True)
        if amount
    )
    several = " Where several are off, look for a parameter that drifts." if np.count_nonzero(off) > 1 else ""
    return found and f"The samples are explained if {found}.{several}"


def mismatch_text(process: Process, off: Float[Array, " state"], widened: Float[Array, " state"]) -> str:
    """As in a `Decision`. The keys come last, so that they can be copied to the end of the line."""
    if not widened.any():
        return "No balance is off."
    pairs = zip(process.state_names, widened, strict=True)
    bounds = ", ".join(
        f"{name}: {np.format_float_positional(bound, 6, fractional=False, trim='-')}" for name, bound in pairs if bound
    )
    found = off_text(process, off) or "No one balance is off, but the parameters seem to drift."
    return f"{found} To declare that: disturbance: {{bound: {{{bounds}}}, kind: none}}"
