"""An assay file while people and programs write it, and what a controller is told of it, also after a crash."""

import datetime as dt
import errno
import math
import os
import threading
import time
from pathlib import Path

import pytest

from dctmpc import Assay
from dctmpc.io import log_cells, sheets
from tests.workers.real.bench import assayed, first_run
from tests.workers.real.pumps import Pump
from workers.real import log_watch
from workers.real.assays import AssayFeed, Delivery, batch_span
from workers.real.journal import standing_faults
from workers.real.sampling import Sampler
from workers.rows import doubted_samples, standing_assays

HEADER = "drawn,level\n"
WITHDRAWN = "withdrawn"


class Laboratory:
    """A feed whose batch is at step 10. Only the test says whether a version of the file has lasted."""

    def __init__(self, campaign, file, origin=None, given=(), **keys):
        spec, self.file = first_run(assayed(campaign, file, **keys)), file
        self.origin = origin or time.time() - 10 * spec.reactor.settings.plant.step_seconds
        self.feed = AssayFeed(
            spec.process, spec.reactor.settings.plant, self.origin, given, [], errors={"level": (0.01, 0)}
        )

    def step(self, text=None, *, lasted=False, step=10):
        """What the controller gets, as times and values, once the file holds `text`."""
        if text is not None:
            self.file.write_text(text)
        changed, self.feed._quiet = time.monotonic(), 0 if lasted else math.inf
        while (look := self.feed.watch.latest()) is None or look.at <= changed:
            assert time.monotonic() < changed + 60, "the file was never read"
            time.sleep(0.002)
        assays, self.news, self.faults = self.feed.deliver(step)
        return [(drawn, WITHDRAWN if math.isnan(value) else value, *side) for _, drawn, value, *side in assays]


@pytest.fixture
def lab(basin, tmp_path):
    yield (laboratory := Laboratory(basin(steps=10_000, step_seconds=0.05), tmp_path / "lab.csv"))
    laboratory.feed.watch.close()


@pytest.fixture
def labs(basin, tmp_path):
    """Makes laboratories with other keys, for a batch of 28 hours that began at 08:00."""
    made, origin = [], dt.datetime(2021, 3, 25, 8, tzinfo=dt.UTC).timestamp()

    def make(**keys):
        campaign = basin(steps=28, step_seconds=3600)
        (process := Path(campaign["process"])).write_text(
            "time_unit: h\n" + process.read_text().removeprefix("time_unit: h\n")
        )
        made.append(Laboratory(campaign, tmp_path / "lab.csv", origin, time_zone="UTC", **keys))
        made[-1].feed.watch._interval = 0.01
        made[-1].feed.watch._start()
        return made[-1]

    yield make
    for laboratory in made:
        laboratory.feed.watch.close()


def test_a_limit_is_given_as_one(labs):
    lab = labs(columns={"level": {"column": "level", "scale": -2}})
    assert lab.step(HEADER + "1,<0.01\n2,>=5\n3,0.01\n") == [(1, -0.02, "above"), (2, -10, "below"), (3, -0.02)]
    assert lab.news == lab.faults == []
    assert lab.step(HEADER + "1,0.01\n2,>=5\n3,0.01\n") == [(1, WITHDRAWN), (1, -0.02)]


def test_a_new_row_that_would_change_the_meaning_of_earlier_times_is_a_fault_also_after_a_resume(labs):
    lab, whole = labs(), HEADER + "2:30,1\n12:30,2\n26:30,3\n"
    assert lab.step(HEADER + "2:30,1\n12:30,2\n", step=27) == [(4.5, 2), (18.5, 1)]
    for feed in (lab, labs(given=[Assay("level", 4.5, 2), Assay("level", 18.5, 1)])):
        assert feed.step(whole, lasted=True, step=27) == []
        (fault,) = feed.faults
        assert "line 4: drawn: '26:30'" in fault
        assert "`time_unit`" in fault
    stated = [(4.5, WITHDRAWN), (18.5, WITHDRAWN), (2.5, 1), (12.5, 2), (26.5, 3)]
    assert (lab.step(whole.replace("drawn", "drawn (h)"), step=27), lab.faults) == (stated, [])
    fresh = labs()
    assert fresh.step(whole, step=27) == stated[2:]
    assert fresh.step(HEADER + "2:30,1\n12:30,2\n", lasted=True, step=27) == [(26.5, WITHDRAWN)]


def test_a_result_keeps_the_time_with_which_it_was_given(labs):
    assert labs(given=[Assay("level", 1.5 + 1e-10, 2)]).step(HEADER + "2021-03-25 09:30,2\n", lasted=True) == []


def test_a_rotated_file_gets_a_warning_unless_its_results_are_kept(labs):
    plain, keeping = labs(), labs(keep_results=True)
    assert plain.step(HEADER + "1,2.1\n2,2.2\n") == keeping.step() == [(1, 2.1), (2, 2.2)]
    assert plain.step(HEADER, lasted=True) == [(1, WITHDRAWN), (2, WITHDRAWN)]
    (warning,) = plain.news
    assert "2 results up to 2 h are no longer read" in warning
    assert "`keep_results: true`" in warning
    assert keeping.step(lasted=True) == keeping.news == []
    assert keeping.step(HEADER + "3,2.2\n", lasted=True) == [(3, 2.2)]
    assert keeping.step(HEADER + "3,2.3\n", lasted=True) == [(3, WITHDRAWN), (3, 2.3)]


def test_rows_of_two_channels_are_a_fault_that_names_the_column(lab):
    lab.step("drawn,channel,level\n1,a,2.1\n1,b,70\n")
    assert "Add 'channel' to `select`" in lab.faults[0]


def test_a_slow_parse_is_no_hung_drive_and_only_one_runs(lab, monkeypatch):
    lab.step(HEADER + "1,2.1\n")
    begun, finish, calls, read_sheets = threading.Event(), threading.Event(), [], log_watch.read_sheets

    def slowly(*arguments):
        calls.append(begun.set())
        finish.wait(60)
        return read_sheets(*arguments)

    monkeypatch.setattr(log_watch, "read_sheets", slowly)
    (new := lab.file.with_name("new")).write_text(HEADER + "1,2.1\n2,2.2\n")
    new.replace(lab.file)
    assert begun.wait(60)
    with monkeypatch.context() as patch:
        patch.setattr(lab.feed.watch, "_patience", 0)
        assert [lab.feed.deliver(10) for _ in range(9)] == [([], [], [])] * 9
    finish.set()
    assert lab.step() == [(2, 2.2)]
    assert (len(calls), len(lab.feed.watch._threads)) == (1, 1)


def test_of_a_long_file_only_what_has_changed_is_parsed_again(lab):
    earlier = HEADER + "".join(f"-{hours},2,{' ' * 90}\n" for hours in range(1, 40_000))
    lab.step(earlier + "1,2.1\n")
    before = [stage.cache_info().misses for stage in (sheets._cut, log_cells._read)]
    with lab.file.open("a") as file:
        file.write("2,2.2\n")
    assert lab.step() == [(2, 2.2)]
    assert [stage.cache_info().misses - 1 for stage in (sheets._cut, log_cells._read)] == before


def test_each_result_is_given_once_and_not_before_it_was_drawn(lab):
    assert lab.step(rows := HEADER + "3,2.3\n1.5,2.1\n3,2.3\n4.0000001,2.4\n", step=3) == [(1.5, 2.1), *[(3, 2.3)] * 2]
    assert lab.step(step=3) == []
    assert lab.step(rows + "0,2\n", step=4) == [(0, 2), (4, 2.4)]
    assert lab.step(HEADER + "".join(sorted(lab.file.read_text().splitlines(True)[1:])), lasted=True) == []
    assert lab.news == lab.faults == []


def test_a_date_goes_by_the_origin_and_the_pace_of_the_steps(lab):
    drawn = dt.datetime.fromtimestamp(lab.origin + 2.5 * 0.05, dt.UTC)
    assert lab.step(f"{HEADER}{drawn.isoformat()},2.2\n") == [(pytest.approx(2.5, abs=1e-3), 2.2)]


def test_a_last_line_counts_once_it_has_ended_or_has_lasted(lab):
    assert lab.step(HEADER + "1,2.1\n2.5,3") == [(1, 2.1)]
    assert lab.step(HEADER + "1,2.1\n2.5,3.71\n3,2e") == [(2.5, 3.71)]
    assert lab.news == []
    assert lab.step(HEADER + "1,2.1\n2.5,3.71\n3,2e0") == []
    assert lab.step(lasted=True) == [(3, 2)]
    assert lab.step("drawn,level,by\n1,2.1\n2.5,3.71\n3,2e0\n4,2", lasted=True) == []
    assert "line 5: may be half written" in lab.faults[0]


def test_a_file_that_is_cut_short_anywhere_while_it_is_saved_withdraws_nothing(lab):
    whole = HEADER + "1,2.15\n2,2.25\n"
    assert len(lab.step(whole)) == 2
    for length in range(len(whole) + 1):
        assert lab.step(whole[:length]) == []
    assert lab.step(lasted=True) == []


def test_a_corrected_row_is_withdrawn_at_once_and_a_deleted_one_once_that_has_lasted(lab):
    lab.step(HEADER + "1,21\n1,2.2\n2,2.3\n3,2.4\n")
    assert lab.step(HEADER + "1,2.1\n1,2.2\n2,2.3\n3,2.4\n") == [(1, WITHDRAWN), (1, 2.1), (1, 2.2)]
    assert lab.step(HEADER + "1,2.1\n1,2.2\n2.5,2.3\n") == [(2, WITHDRAWN), (2.5, 2.3)]
    assert lab.step(lasted=True) == [(3, WITHDRAWN)]
    assert lab.step(lasted=True) == []


@pytest.mark.parametrize(
    ("mishap", "message"),
    [
        (lambda file: file.unlink(), "has vanished"),
        (lambda file: file.write_text(""), "is empty"),
        (lambda file: file.write_bytes(b"PK\x03\x04 half a workbook"), "is damaged"),
        (lambda file: file.write_text("time,level\n1,2.1\n"), "has no column 'drawn'"),
        (lambda file: file.write_text("drawn,levl\n1,2.1\n"), "Did you mean levl"),
    ],
)
def test_a_file_that_cannot_be_read_is_reported_once_and_loses_nothing(lab, mishap, message):
    lab.step(rows := HEADER + "1,2.1\n")
    mishap(lab.file)
    for news in (1, 0):
        assert lab.step(lasted=True) == []
        assert message in lab.faults[0]
        assert lab.news == lab.faults[:news]
    assert lab.step(rows + "2,2.2\n", lasted=True) == [(2, 2.2)]
    assert lab.faults == []


def test_a_locked_file_is_read_once_it_is_free(lab, monkeypatch):
    def locked(*_):
        raise PermissionError(errno.EACCES, "Permission denied")  # as a Windows share answers while Excel has it

    lab.step(rows := HEADER + "1,2.1\n")
    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", locked)
        with open(lab.file, "w") as file:  # noqa: PTH123
            file.write(rows + "2,2.2\n")
        assert lab.step(lasted=True) == []
        assert "close any program that locks it" in lab.faults[0]
    assert lab.step(lasted=True) == [(2, 2.2)]
    assert lab.faults == []


def test_remarks_are_made_once_and_faults_stand_until_they_are_corrected(lab):
    lab.step()
    assert "does not exist yet" in lab.news[0]
    assert lab.faults == []
    assert lab.step(HEADER + "-2,1\n-1,1\n1,<LOD\n9000,2\n2,2.2\n") == [(2, 2.2)]
    for said, part in zip(
        lab.news, ["5: is drawn in the future", "2: this row and 1 more", "4: level: '<"], strict=True
    ):
        assert f"lab.csv, line {part}" in said
    future = lab.news[0]
    lab.step()
    assert (lab.news, lab.faults) == ([], [future])


def test_a_sample_from_just_before_the_start_is_of_step_0_and_earlier_ones_are_remarked_on_once(lab):
    assert lab.step(rows := HEADER + "-0.4,2\n-0.6,1\n") == [(0, 2)]
    (remark,) = lab.news
    assert "line 3: this row was drawn before" in remark
    assert f"Step 0 was at {time.strftime('%Y-%m-%d %H:%M:%S', time.localtime(lab.origin))}" in remark
    assert lab.step(rows + "-0.6,1.1\n") == lab.news == lab.faults == []


def test_a_time_of_day_may_be_just_before_the_start(basin, tmp_path):
    spec = first_run(assayed(basin(step_seconds=900), tmp_path / "lab.csv", time_zone="UTC"))
    plant, origin = spec.reactor.settings.plant, dt.datetime(2031, 3, 25, 14, 30, tzinfo=dt.UTC).timestamp()
    (tmp_path / "lab.csv").write_text("drawn,level\n14:25,2\n")
    watch = log_watch.LogWatch(plant.assays, batch_span(spec.process, plant, origin), 60)
    watch.await_first(60)
    watch.close()
    assert watch.latest().log.readings["level"].time == pytest.approx([-1 / 3])


def test_a_result_that_is_set_aside_is_a_fault_until_its_row_is_corrected(lab):
    lab.step(HEADER + "1,2.1\n2.3,23.5\n")
    _, news, faults = lab.feed.doubt(Delivery([], [], []), [Assay("level", 2.3 + 1e-13, 23.5), Assay("level", 3, 2)])
    assert news == faults
    assert [text.split(" and ")[0] for text in news] == [f"{lab.file}, line 3: level: 23.5 is in doubt"]
    lab.step()
    assert (lab.news, lab.faults) == ([], faults)
    lab.step(HEADER + "1,2.1\n2.3,2.35\n")
    assert lab.news == lab.faults == []


def test_a_resume_knows_what_is_in_doubt_and_an_overdue_signal_is_a_fault_while_it_lasts(lab, basin):
    campaign = assayed(
        basin(steps=100, step_seconds=0.05), lab.file, columns={"level": {"column": "level", "scale": 2}}
    )
    campaign["measurement"] |= {"every": {"level": 3}}
    spec, wild = first_run(campaign), [Assay("level", 1, 21)._asdict()]
    lab.feed.watch.close()
    sampler = Sampler(spec.process, spec.reactor.settings, None)
    sampler.begin(lab.origin, [{"row": {"assays": wild, "set_aside": wild}}])
    lab.feed = sampler._feed
    lab.step(rows := HEADER + "1,10.5\n", step=9)
    (doubt,) = lab.faults
    assert "line 2: level: 10.5 is in doubt" in doubt
    for news in (1, 0):
        lab.step()
        assert "lab.csv: level: is overdue, with no result drawn after 1." in lab.faults[1]
        assert lab.news == lab.faults[1:][:news]
    lab.step(rows + "8,1.1\n")
    assert lab.faults == [doubt]


@pytest.mark.slow
@pytest.mark.paced
def test_a_slipped_comma_is_announced_at_its_step_and_stands_at_the_end(basin, reactor_for, journal, tmp_path):
    campaign = assayed(basin(steps=3, step_seconds=0.3, settle_seconds=0.02), file := tmp_path / "lab.csv")
    file.write_text("drawn;level\n0;2\n0,3;20,5\n")
    assert reactor_for(campaign, Pump()).drive(time.time() + 0.2).error is None
    (event,) = [event for event in journal.events() if "news" in event]
    assert Assay("level", 0.3, 20.5) in doubted_samples(journal.rows())
    assert any("line 3: level: 20.5 is in doubt" in text for text in event["news"])
    assert standing_faults(journal.events()) == event["news"]


def test_a_read_that_hangs_holds_up_nothing(lab, monkeypatch):
    lab.step(HEADER + "1,2.1\n")
    os.mkfifo(stuck := lab.file.with_name("stuck"))  # whoever opens it waits for a writer, as for a share that is down
    os.link(stuck, lab.file.with_name("link"))
    lab.file.with_name("link").replace(lab.file)
    monkeypatch.setattr(lab.feed.watch, "_patience", 0.1)
    while not (delivery := lab.feed.deliver(10)).faults:
        time.sleep(0.01)
    assert delivery.assays == []
    assert delivery.faults == [log_watch.unanswered(lab.feed.watch._settings)]
    lab.file.unlink()
    lab.file.write_text(HEADER + "1,2.1\n2,2.2\n")
    while not (delivery := lab.feed.deliver(10)).assays:
        time.sleep(0.05)
    assert delivery.assays == [Assay("level", 2, 2.2)]
    os.close(os.open(stuck, os.O_RDWR))  # which lets the waiting threads go


@pytest.mark.slow
@pytest.mark.paced
def test_whenever_the_kill_comes_a_resume_knows_each_result_once(basin, reactor_for, journal, tmp_path):
    campaign = assayed(basin(steps=4, step_seconds=0.3, settle_seconds=0.02), file := tmp_path / "lab.csv")
    file.write_text(HEADER + "0,2\n")
    states, save = [], journal.save_state

    def save_and_report(state):
        save(state)
        states.append(state)
        if state.step == 1:
            file.write_text(HEADER + "0,2\n0.01,2.01\n0,2.005\n")
        elif state.step == 2:
            file.write_text(HEADER + "0,2\n0.01,2.02\n0,2.005\n")

    journal.save_state = save_and_report
    assert reactor_for(campaign, Pump()).drive(time.time() + 0.2).error is None
    lines, final = journal.path.read_bytes().splitlines(keepends=True), [(0, 2), (0, 2.005), (0.01, 2.02)]
    assert [assay[1:] for assay in standing_assays(row.get("assays") for row in journal.rows())] == final
    for step, expected in enumerate(states):
        for rowless in (True, False):  # killed after the intent; or after the row, but before the state was saved
            journal.path.write_bytes(b"".join(lines[: 2 * step + 3 - rowless]))
            journal.path.with_name("journal.jsonl.state").unlink(missing_ok=True)
            if step:
                save(states[step - 1])
            resumed = reactor_for(campaign, Pump())
            knowledge = [resumed._controller.load(expected.controller).knowledge, resumed._state.knowledge]
            assert resumed._state.step == step + 1
            assert len({repr((known.moments, known.now)) for known in knowledge}) == 1
            resumed._sampler._feed.watch.await_first(60)
            column = [*(row.get("assays") for row in journal.rows()), resumed._sampler.take(4).row.get("assays")]
            assert sorted(assay[1:] for assay in standing_assays(column)) == final
            resumed._sampler.close()
