"""Long runs, whose newest rows wait in a tail. Here a table of over four rows is long."""

import itertools
import math
import os
import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from orchestrator import InputError, load_results, open_results
from orchestrator.running.runner import record_end
from orchestrator.store import RunWriter, Store, files, read_parquet
from orchestrator.store.run_writer import Arrival, store_arrivals
from orchestrator.store.tails import tail_file
from tests.orchestrator.written import VAT, process_file, store_campaign
from workers.actor import ReactorActor
from workers.reactor import Chunk
from workers.spec import ReactorSpec

RUN, STEPS, CHUNK = "run-001", 30, 3


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr("workers.results.tables.SHORT_ROWS", 4)
    monkeypatch.setattr("workers.results.tables.GROWTH", 2.5)  # so it is written at 3, 9, 24 and 31 rows
    campaign = {"process": process_file(tmp_path, VAT, steps=STEPS), "disturbance": {"bound": {"level": 0.01}}}
    campaign |= {"controller": {"kind": "profile", "inputs": {"flow": -0.1}}, "repeats": 1}
    return store_campaign(tmp_path / "out", campaign, skip=[RUN])


def chunks(store):
    """Take the run on from wherever it was left, and give its writer after each chunk."""
    record, actor = store.record(RUN), ReactorActor(CHUNK, math.inf)
    writer = RunWriter(store, record, store.process(record.process))
    earlier = writer.rewind()
    writer.begin("here")
    writer.add(
        actor.begin(ReactorSpec(**store.reactor_data(record)), record.design, store.design(record.design), earlier)
    )
    while record.status == "running":
        yield writer
        writer.add(actor.advance())


def advanced(store, rows):
    return next(writer for writer in chunks(store) if writer.record.rows == rows)


def outcome(store):
    results = {key: value for key, value in store.record(RUN).results.items() if "seconds" not in key}
    table = pq.read_table(store.trajectory_file(RUN)).drop_columns(["timestamp", "solve_seconds"])
    return results, table.to_pydict(), [file.name for file in store.trajectory_file(RUN).parent.iterdir()]


def copied(store, folder):
    return Store(Path(shutil.copytree(store.folder, folder)))


def test_readers_see_every_row_of_a_running_run_and_a_finished_one_is_one_file(store):
    written = []
    for writer in chunks(store):
        steps = list(range(writer.record.rows))
        assert open_results(store.folder).trajectory(RUN)["step"].to_pylist() == steps
        assert load_results(store.folder).trajectories["step"].to_pylist() == steps
        assert open_results(store.folder).summary["steps"].to_pylist() == [len(steps)]
        written.append(len(pq.read_table(store.folder / "trajectories")))
    assert sorted(set(written)) == [3, 9, 24]
    _, table, names = outcome(store)
    assert table["step"] == list(range(STEPS + 1))
    assert names == [f"{RUN}.parquet"]


@pytest.mark.parametrize("end", ["interrupted", "failed"])
def test_a_run_that_is_cut_short_has_all_its_rows_in_its_file(store, end):
    writer = advanced(store, 18)
    before = read_parquet(store.trajectory_file(RUN))
    record_end(store) if end == "interrupted" else writer.add(Chunk(error="its worker died"), retryable=True)
    assert pq.read_table(store.trajectory_file(RUN)).equals(before)
    assert not tail_file(store.trajectory_file(RUN)).exists()
    record = store.record(RUN)
    assert (record.status, record.rows, record.results["steps"]) == (end, 18, 18)


def test_a_reader_that_a_rewrite_overtakes_misses_no_row(store, monkeypatch):
    run, read_pieces = chunks(store), files.read_pieces
    next(writer for writer in run if writer.record.rows == 21)
    monkeypatch.setattr(files, "read_pieces", lambda path: (read_pieces(path), next(run))[0])
    assert read_parquet(store.trajectory_file(RUN))["step"].to_pylist() == list(range(24))


def test_a_torn_line_is_passed_over_and_a_damaged_one_is_named(store):
    advanced(store, 18)
    with (tail := tail_file(store.trajectory_file(RUN))).open("ab") as file:
        file.write(b'{"format": 4, "first": 18, "ar')
    assert len(open_results(store.folder).trajectory(RUN)) == 18
    tail.write_bytes(b"?" + tail.read_bytes())
    with pytest.raises(InputError, match=r"tail\.jsonl: is damaged"):
        open_results(store.folder).trajectory(RUN)


def test_a_run_whose_tail_was_left_out_of_a_copy_begins_again(store, tmp_path):
    list(chunks(whole := copied(store, tmp_path / "whole")))
    advanced(store, 18)
    tail_file(store.trajectory_file(RUN)).unlink()
    list(chunks(store))
    assert outcome(store) == outcome(whole)


@pytest.mark.slow
def test_a_kill_between_any_two_writes_loses_nothing_recorded(store, tmp_path, monkeypatch):
    left, numbers = [], itertools.count()

    def copying(call):
        def wrapped(*arguments, **keywords):
            left.append(copied(store, tmp_path / str(next(numbers))))
            return call(*arguments, **keywords)

        return wrapped

    with monkeypatch.context() as patch:
        for name in ("fsync", "replace", "unlink"):
            patch.setattr(os, name, copying(getattr(os, name)))
        list(chunks(store))
    whole = read_parquet(store.trajectory_file(RUN))
    assert {killed.record(RUN).rows for killed in left} == set(range(0, STEPS, CHUNK))
    for killed in left:
        recorded = killed.record(RUN).rows
        killed.tidy()
        list(chunks(killed))
        assert outcome(killed) == outcome(store)
        assert read_parquet(killed.trajectory_file(RUN))[:recorded].equals(whole[:recorded])  # with their timestamps


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="needs Linux to name an open file")
def test_rows_are_on_the_disk_before_a_record_counts_them(tmp_path, monkeypatch):
    campaign = {"process": process_file(tmp_path, VAT), "controller": {"kind": "profile"}, "repeats": 3}
    store, arrivals, events = store_campaign(tmp_path / "out", campaign), [], []
    for record in store.records():
        update = ReactorActor(99, math.inf).begin(
            ReactorSpec(**store.reactor_data(record)), record.design, store.design(record.design)
        )
        arrivals.append(Arrival(RunWriter(store, record, store.process(record.process)), update, 0))
    replace, synced = os.replace, {}

    def checked_replace(draft, path):
        assert synced[Path(draft).resolve()] == Path(draft).stat().st_size > 0
        events.append(path.parent.name)
        replace(draft, path)

    monkeypatch.setattr(
        os, "fsync", lambda n: synced.update({Path(f"/proc/self/fd/{n}").resolve(): os.fstat(n).st_size})
    )
    monkeypatch.setattr(os, "replace", checked_replace)
    store_arrivals(store, arrivals)
    assert events == ["trajectories"] * 3 + ["runs"] * 3
