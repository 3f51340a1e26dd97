"""Store one run as its chunks arrive."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from dctmpc import Process
from orchestrator.store.batch import judge_of
from orchestrator.store.files import fold_tail, read_parquet, write_pieces
from orchestrator.store.folder import Store
from orchestrator.store.records import RunRecord, now
from workers.reactor import Chunk
from workers.results.recorder import Earlier, Recorder, Update
from workers.results.tables import as_parquet
from workers.rows import wish_columns


class RunWriter:
    """After each chunk the run's files hold all its rows so far, so a run that stops early keeps them."""

    def __init__(self, store: Store, record: RunRecord, process: Process) -> None:
        self._store, self.record, self._process, self.steps = store, record, process, process.steps
        self.files = store.trajectory_file(record.run), store.plans_file(record.run)
        record.rows, record.batch_steps = record.checkpoint["step"] if record.checkpoint else 0, process.steps
        self._recorder = self._own_recorder() if record.real else None

    def rewind(self) -> Earlier | None:
        """Go back to the record's checkpoint, if any. A crash may have left later rows, which are taken again."""
        record = self.record
        if record.checkpoint and (step := record.checkpoint["step"]):
            trajectory, plans = (_rows_before(step, file) for file in self.files)
            if trajectory is not None and len(trajectory) == step:
                record.rows = step
                return Earlier(record.checkpoint, as_parquet(trajectory), None if plans is None else as_parquet(plans))
        record.rows, record.checkpoint = 0, None  # or the table was deleted, or copied before the record was
        return None

    def begin(self, worker: str | None) -> None:
        self.note_start(worker, now())
        self._store.save_record(self.record)

    def note_start(self, worker: str | None, moment: int) -> None:
        """As `begin`, but it stores nothing."""
        record = self.record
        record.status, record.started, record.worker = "running", record.started or moment, worker
        record.ended, record.error, record.traceback, record.retryable = None, None, None, False

    def add(self, chunk: Chunk | Update, retryable: bool = False) -> None:
        """A chunk that no actor has encoded is encoded here."""
        if isinstance(chunk, Chunk):
            self._recorder = self._recorder or self._own_recorder()
            chunk = self._recorder.add(chunk)
        try:
            store_arrivals(self._store, [Arrival(self, chunk, now(), retryable)])
        except OSError:
            if self._recorder:  # the next call writes the same rows again
                self._recorder.start_over()
            raise

    def _own_recorder(self) -> Recorder:
        judge = judge_of(self._store.judged_process(self.record), self.record)
        controller = self.record.settings["controller"]
        further = wish_columns(self._process, controller["kind"], controller.get("filter", False))
        return Recorder(self._process, judge, self.rewind(), further)


class Arrival(NamedTuple):
    writer: RunWriter
    update: Update
    moment: int  # when its last step ended
    retryable: bool = False


def store_arrivals(store: Store, arrivals: Sequence[Arrival], begun: Sequence[RunRecord] = ()) -> None:
    """Every table is on the disk before any record counts its rows. The records of `begun` are saved with them."""
    pieces = {}
    for writer, update, _, _ in arrivals:
        writer.record.rows = update.rows
        for file, piece in zip(writer.files, (update.trajectory, update.plans), strict=True):
            if piece is not None:
                pieces[file] = piece
            elif update.ended:
                fold_tail(file)
    write_pieces(pieces)
    for writer, update, moment, retryable in arrivals:
        record = writer.record
        record.results, record.step_status = update.results, update.step_status
        record.busy_seconds += update.seconds
        if update.error is None:  # a failed run keeps its last checkpoint
            record.checkpoint = update.checkpoint
        if update.ended:
            record.status, record.ended = "finished" if update.error is None else "failed", moment
            record.error, record.traceback, record.retryable = update.error, update.traceback, retryable
    store.save_record(*(arrival.writer.record for arrival in arrivals), *begun)


def _rows_before(step: int, file: Path) -> pa.Table | None:
    if not file.exists():
        return None
    table = read_parquet(file)
    return table.slice(0, sum(own < step for own in table["step"].to_pylist()))
