"""Turn a run's chunks into updates, which can be stored without a look at any row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from dctmpc import Process
from workers.reactor import Chunk
from workers.results.assessment import Assessment, Judge
from workers.results.tables import GrowingTable, Piece, rows_in
from workers.rows import plan_columns, step_columns


class Earlier(NamedTuple):
    """Where a run was left: its checkpoint, and its tables until there as Parquet files."""

    checkpoint: dict[str, Any]
    trajectory: bytes
    plans: bytes | None


@dataclass
class Update:
    """A chunk, encoded. `rows`, `results` and `step_status` are for the whole run so far."""

    trajectory: Piece | None
    plans: Piece | None
    rows: int
    results: dict[str, Any]
    step_status: str | None
    checkpoint: dict[str, Any] | None
    error: str | None
    traceback: str | None
    seconds: float = 0.0  # the time that an actor spent on it

    @property
    def ended(self) -> bool:
        return self.checkpoint is None


class Recorder:
    def __init__(
        self, process: Process, judge: Judge, earlier: Earlier | None = None, further: Sequence[str] = ()
    ) -> None:
        """The plant and the controller have these `further` columns."""
        self._assessment, self._plans = Assessment(judge), GrowingTable(plan_columns(process))
        self._trajectory = GrowingTable(step_columns(process, further))
        for rows in rows_in(earlier.trajectory) if earlier else ():
            self._trajectory.add(rows, stored=True)
            self._assessment.add(rows)
        for rows in rows_in(earlier.plans) if earlier and earlier.plans else ():
            self._plans.add(rows, stored=True)

    def add(self, chunk: Chunk) -> Update:
        self._trajectory.add(chunk.rows)
        self._plans.add(chunk.plans)
        self._assessment.add(chunk.rows)
        return Update(
            trajectory=self._trajectory.piece(chunk.ended),
            plans=self._plans.piece(chunk.ended),
            rows=self._trajectory.rows,
            results=self._assessment.results,
            step_status=self._assessment.step_status,
            checkpoint=chunk.checkpoint,
            error=chunk.error,
            traceback=chunk.traceback,
        )

    def start_over(self) -> None:
        """The last update could not be stored, so the next one holds every row."""
        self._trajectory.start_over()
        self._plans.start_over()
