"""The logs of past batches, which are read in bulk."""

import csv
import datetime as dt
import io
import math
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dctmpc import InputError
from dctmpc.io.log import read_log
from dctmpc.io.log_layout import Layout
from dctmpc.io.log_settings import LogSettings, PastLogSettings
from dctmpc.io.log_times import BatchClock
from dctmpc.io.past import files
from dctmpc.io.past.logs import PastLogs
from dctmpc.io.past.times import Span
from tests.dctmpc.io.test_log import FORMS

START, BERLIN = dt.datetime(2031, 3, 4, 9), ZoneInfo("Europe/Berlin")
KEYS = {"time": "t", "columns": {"X": "x"}}
TOTAL = {"columns": {"X": {"column": "x", "total": True}}}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("past") / "log.csv"

    def read(content, start=START, until=math.inf, zone=None, order=None, **keys):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return PastLogs().read(PastLogSettings(file=str(path), **KEYS | keys), Span(start, until, 48, "h", zone, order))

    return read


def pairs(log):
    found = log.readings["X"]
    return list(zip(found.time.round(9).tolist(), found.low.round(9).tolist(), strict=True))


CELLS = st.sampled_from(
    [
        "",
        "1",
        "2.5",
        "2,5",
        "1.250",
        "-3e2",
        " 4 ",
        "NA",
        "x",
        '"7"',
        '"1;2"',
        '5"',
        '"',
        "−1",
        "1 000",
        "# c",
        '"a\nb"',
    ]
)
TIMES = st.sampled_from(["0.5", "3", "90 min", "", "noon", "2031-03-04 10:30", '"4 Mar 2031 08:59:30"', "2031-03-04"])


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.tuples(TIMES, st.lists(CELLS, max_size=3)), max_size=4), st.sampled_from(",;\t"))
def test_it_reads_what_an_assay_file_would(read, rows, separator):
    good = [(f"{n}.5", ["6.5", "note"]) for n in range(10, 16)]
    text = "\n".join(separator.join([time, *cells]) for time, cells in [("t", ["x", "y"]), *good, *rows])
    clock = BatchClock(START.replace(tzinfo=dt.UTC).timestamp(), 48, "h", 3600)
    careful = read_log(LogSettings(file="log.csv", time_zone="UTC", **KEYS), clock, text.encode())
    found = read(text).readings["X"]
    expected = sorted((entry.time, entry.line, entry.value) for entry in careful.entries)
    assert np.column_stack([found.time, found.line, found.low]) == pytest.approx(np.array(expected))


@pytest.mark.parametrize("form", [*FORMS, "serial", "unix"])
def test_dates_in_any_form_are_read_by_the_hour_and_not_by_the_row(read, form, monkeypatch):
    start = dt.datetime(2031, 3, 29, 20, tzinfo=BERLIN)  # the clocks go forward in that night

    def written(minutes):
        when = dt.datetime.fromtimestamp(start.timestamp() + 60 * minutes, BERLIN)
        serial = (when.replace(tzinfo=None) - dt.datetime(1899, 12, 30)) / dt.timedelta(days=1)
        return {"serial": serial, "unix": when.timestamp()}.get(form) or when.strftime(form)

    csv.writer(text := io.StringIO()).writerows([("t", "x"), *((written(m), m) for m in range(0, 600, 7))])
    monkeypatch.delattr(Layout, "time")
    monkeypatch.delattr(Layout, "number")
    log = read(text.getvalue(), start, zone=BERLIN)
    assert (pairs(log), log.remarks) == ([(round(m / 60, 9), m) for m in range(0, 600, 7)], [])


@pytest.mark.parametrize(
    "text",
    [
        "t;Age;x\n;;Value\n;(h);(°C)\n04.03.2031 10:00:00;0;2,5\n04.03.2031 10:30:00;1;;;\n04.03.2031 11:00:00;2;3\n",
        "Run 7\n[Setup]\n" + "Key;1,5;t\n" * 70 + "\n[Data]\nt;x\n1;2,5\n2;3\n",
        ",t,x\n0,1,2.5\n1,2,3\n",
        '"t","x"\n"1",1,2.5\n"4",2,3\n',
        '"t" "x"\n"1" 1 2.5\n"2" 2 3\n',
        "t\tx\n1\t1\t2.5\n2\t2\t3\n",
        "t,x,y\n1,2.5\n1.5\n1.6,-9999\n1.7,ERR\n2,3,4,,\n",
        't,x,note\n1,"2,5","two\nlines"\n2,3,5" probe\n',
        "t (min);x\n60;2.500\n# pause\nt (min);x\n120;3.000\n130;NA;\n0.5;\n",
        "t,x\n1,2.5\n[Pause]\n2,3\n[Other reactor]\ntime,x2\n1.5,9\n",
        "t,x\n3,NA\n2,3\n1.5,\n1,2.5\n",
    ],
    ids=range(11),
)
def test_layouts(read, text):
    assert pairs(read(text.encode("latin-1"), missing=[-9999, "err"])) == [(1, 2.5), (2, 3)]


def test_an_assay_file_may_have_the_same_layouts():
    text = "[Setup]\n" + "Key,1\n" * 70 + '"t","x"\n"1",1,2.5\n'
    log = read_log(LogSettings(file="log.csv", **KEYS), BatchClock(0, 48, "h", 3600), text.encode())
    assert (log.entries, log.flaws) == ([("X", 1, 2.5, 73)], [])


def test_a_workbook(read):
    book = openpyxl.Workbook()
    noon = START.replace(hour=12)
    for row in [["Title"], [], ["t", "x"], [1, 1.234], [noon, 2], [dt.timedelta(hours=26), "<1"], [30, "#DIV/0!"]]:
        book.active.append(row)
    book.save(saved := io.BytesIO())
    log = read(saved.getvalue())
    assert pairs(log) == [(1, 1.234), (3, 2), (26, -math.inf)]
    assert "line 7: holds the error #DIV/0!" in log.remarks[0]


def test_a_limit_is_an_interval(read):
    log = read("t;x\n1;<0,1\n2;>= 50\n3;<LOD\n4;7\n", columns={"X": {"column": "x", "scale": -2, "offset": 1}})
    found = log.readings["X"]
    assert (found.low.tolist(), found.high.tolist()) == ([0.8, -math.inf, -13], [math.inf, -99, -13])
    assert "line 4: x: '<LOD' is a limit and not a number" in log.remarks[0]


@pytest.mark.parametrize(
    ("totals", "rates", "remark"),
    [
        ([0, 2, 2, 5], [2, 0, 3], None),
        ([100, 110, 109.9, 120], [10, 0, 10], None),
        ([10, 12, 14, 1, 3], [2, 2, 1, 2], "line 5: x: the total falls, so the counter is taken to have been reset"),
        ([100, 102, 104, 0, 108, 110], [2, 2, 2, 2], "line 5: x: the total falls for this reading alone"),
        ([100, 102, 104, 90, 93], [2, 2, 2, 3], "line 5: x: the total jumps back"),
    ],
    ids=str,
)
def test_a_total_gives_the_rate_between_its_readings(read, totals, rates, remark):
    log = read("t,x\n" + "".join(f"{time},{total}\n" for time, total in enumerate(totals)), **TOTAL)
    assert log.readings["X"].low == pytest.approx(rates)
    assert [remark in text for text in log.remarks] == [True] * bool(remark)


def test_a_falling_weight_is_a_total_too_and_a_clock_that_is_put_back_loses_none_of_it(read):
    falling = {"X": {"column": "x", "total": True, "scale": -0.5}}
    log = read("t,x\n0,100\n1,98\n2,96\n0.5,94\n1.5,92\n3,90\n", columns=falling)
    assert pairs(log) == [(0, 1), (1, 1), (2, 3)]
    assert "line 5: the clock goes back, from 2 to 0.5 h" in log.remarks[0]


def test_many_faults_of_one_kind_are_abridged_and_those_after_the_batch_are_not_given(read):
    log = read("t,x\n" + "".join(f"{n},{'oops' if n % 3 == 0 else n}\n" for n in range(90)), until=59)
    assert len(log.remarks) == 3
    assert log.remarks[-1].endswith("There are 17 more like it, up to line 59.")


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("t,x\n1,a\n2,b\n3,4\n", {}, r"most of the column 'x' cannot be read \(2 of 3\).*\n.*line 2: x: 'a' is not"),
        ("t,x\n" + "".join(f"a{n},1\n" for n in range(600)), {}, "most of the times cannot be read"),
        ("t,x\n1,3,71\n2,4,52\n", {}, r"most of the rows cannot be read(.|\n)*Write decimals with a point"),
        ("t;x\n1;1.250\n", {}, "Or set `decimal`"),
        ("t,x\n1,1\n2,2\n03/04/2031 10:00,7\n", {"start": START.replace(month=1)}, "line 4: .* Set `dates`"),
        ("t,x\n2031-03-04 10:00,7\n", {"start": None}, "has no `start`"),
        ("t,x\n47911.4375,7\n", {"start": None}, "has no `start`"),
        ("t,x\n0:30,7\n", {"start": None}, "otherwise set `time_unit: h`"),
        ("t,cX1,cX2,S\n1,2,3,4\n", {"columns": {"X": "cX"}}, r"has no column 'cX'\. Did you mean cX2 or cX1\?"),
        ("t,r,x\n1,R10,2\n", {"select": {"column": "r", "value": "R1"}}, r"no row whose r is 'R1'\. Did you mean R10"),
        ("t,x\n1,9\n2,8\n3,7\n4,6\n", TOTAL, "give it a negative `scale`"),
        ("t,x\n1,9\n", TOTAL, "only one reading"),
    ],
    ids=range(12),
)
def test_what_cannot_be_skipped_is_refused(read, text, keys, message):
    with pytest.raises(InputError, match=message):
        read(text, **keys)


@pytest.mark.parametrize(
    ("text", "keys", "expected"),
    [
        ("t;x\n1;1.250\n2;14,000\n", {"decimal": "point"}, [(1, 1.25), (2, 14000)]),
        ("t;x\n0,25\n0,5\n1;7\n", {}, [(1, 7)]),
        ("t;x;y\n1;1.250;0.5\n", {}, [(1, 1.25)]),
        ("t,x\n03/04/2031 09:00,7\n", {"start": START.replace(month=1), "order": "month-first"}, [(59 * 24, 7)]),
        ("t,x\n0:30,7\n26:30,8\n", {}, [(0.5, 7), (26.5, 8)]),
        ("t,x\n10:30,7\n", {"until": 6}, [(1.5, 7)]),
        ("t,x\n2031-03-04T10:00+01:00,7\n", {}, [(1, 7)]),
        ("t,x\n2031-03-04T10:00Z,7\n", {"zone": BERLIN}, [(2, 7)]),
        ("t,x\n47911.25,7\n47921.375,8\n", {"until": 1}, [(-3, 7), (240, 8)]),
        ("t,x\n", {}, []),
    ],
    ids=str,
)
def test_what_settles_a_doubt(read, text, keys, expected):
    assert pairs(read(text, **keys)) == expected


@pytest.mark.parametrize(("limit", "message"), [("MAX_LINES", "3 lines"), ("MAX_BYTES", "3 bytes")])
def test_limits(read, monkeypatch, limit, message):
    monkeypatch.setattr(files, limit, 3)
    with pytest.raises(InputError, match=f"limit of {message}. Export fewer"):
        read("t,x\n1,1\n2,2\n3,3\n")
