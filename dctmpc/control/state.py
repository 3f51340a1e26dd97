"""What the tube controller carries from one step to the next, and how what earlier releases stored is read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import SIGN, Array, zero_padded
from dctmpc.control.doubts import Doubt
from dctmpc.control.keeping import Kept
from dctmpc.control.snapshot import load
from dctmpc.estimation.estimator import Belief
from dctmpc.estimation.filtering import Boxed, Sample
from dctmpc.estimation.history import Moment, Passed, Seen
from dctmpc.estimation.inquiry import Inquiry
from dctmpc.estimation.joint import Joint
from dctmpc.estimation.observer import Knowledge
from dctmpc.planning.situation import Guess
from dctmpc.process.law import Plan
from dctmpc.proof.forms import Enclosure
from dctmpc.proof.programs import Cuts


class Adaptation(NamedTuple):
    """What `controller.adapt` needs besides."""

    log: list[Seen]  # the last steps, since any whose inputs were unknown
    contradictions: int = 0  # that no wild sample accounts for
    widened: Float[Array, "side state"] | None = None  # the disturbance's bounds, once the declared ones are refuted
    off: Float[Array, " state"] | None = None
    stuck: Sequence[Sample] = []  # for each sensor that is, the first sample with the value that it repeats
    tried: list[Sample] | None = None  # if time ran out in a review: those without which the model still fails


@dataclass(frozen=True)
class TubeState:
    """Checkpoints store the names of these fields, and of the records inside them. See `snapshot.py`."""

    step: int
    seed: int
    last_input: Float[Array, " input"]
    guess: Guess  # its row 0 is this step
    knowledge: Knowledge | None = None
    promised: Float[Array, "side state"] | None = None  # the box predicted for this step's state
    backup: Plan | None = None  # what is left of the last certified plan; its row 0 is this step
    held: int = 0  # the steps of the last tube that fitted
    kept: Kept | None = None  # if the backup may serve as this step's plan
    doubts: list[Doubt] | None = None  # as of the last step
    adaptation: Adaptation | None = None
    premises: str = ""  # a hash of what the backup's proof assumed, since a state can be given to another design


def loaded(data: dict[str, Any]) -> TubeState:
    records = TubeState, Guess, Plan, Enclosure, Cuts, Knowledge, Belief, Boxed, Joint, Moment, Sample, Doubt
    renamed = {"JointKnowledge": _knowledge, "Knowledge": _knowledge, "Kept": _kept}
    state: TubeState = load(data, (*records, Adaptation, Seen, Passed, Inquiry), renamed)
    return replace(state, knowledge=_from_box(state, state.knowledge)) if isinstance(state.knowledge, dict) else state


def _kept(**fields: Any) -> Kept:
    """In version 4 it had the premises."""
    return Kept(**{name: value for name, value in fields.items() if name != "premises"})


def _knowledge(**fields: Any) -> Knowledge | dict[str, Any]:
    """Up to version 4 the joint set's had another name, and a box had fields of its own under this one.

    Spent assays had no side.
    """
    if "section" in fields:
        return fields
    return Knowledge(**fields)._replace(spent=zero_padded(fields["spent"], 4))


def _from_box(state: TubeState, fields: dict[str, Any]) -> Knowledge:
    """It goes on as a single moment. Its samples were not stored, so they count as untested."""
    belief, count, inside = fields["belief"], len(fields["belief"].estimate), fields["inside"]
    theta, signals = SIGN * belief.supports[: 2 * count].reshape(2, count)[::-1], range(len(fields["likely"]))
    now, doubted = (
        Boxed(belief, np.hstack([theta, fields["section"]])),
        [s for d in state.doubts or () for s in d.samples],
    )
    moment = Moment(state.step - 1, np.array([state.last_input] * 2), now, inside, theta, [], doubted)
    counts = {name: fields[name] for name in ("strikes", "rounds", "falsified") if name in fields}
    return Knowledge([moment], now, None, theta, inside, np.zeros((0, 4)), **counts, untested=list(signals))
