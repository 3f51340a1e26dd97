"""What a writer is asked to log, and what it answers."""

from __future__ import annotations

import traceback
from enum import StrEnum
from typing import NamedTuple


class Part(StrEnum):
    """What a run is logged in, from the most urgent on."""

    RESULTS = "results"  # with its parameters, tags and status
    LIVE = "latest steps"  # the curves of a run that is going on
    ARTIFACTS = "artifacts"
    CURVES = "curves"


class Parent(NamedTuple):
    run_id: str
    experiment_id: str
    adopted: bool  # whether it was there already, so that children may be too


class Job(NamedTuple):
    """With the folder, this is all that a writer needs. No two jobs for one run are under way at once."""

    run: str
    part: Part
    parent: Parent
    checked: bool  # whether the run's cursor is known to agree with MLflow


class Failure(NamedTuple):
    kind: str
    text: str
    trace: str = ""

    @classmethod
    def of(cls, error: Exception) -> Failure:
        return cls(type(error).__name__, str(error), "".join(traceback.format_exception(error)))


Answer = list[Part] | Failure  # the parts of the run that are still due, or why the job failed
