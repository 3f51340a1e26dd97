"""The logs of past batches, which are read in bulk."""

import csv
import datetime as dt
import io
import math
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dctmpc import InputError
from dctmpc.io import columns, sheets
from dctmpc.io.cells import read_number, tidy
from orchestrator.fitting import log_files
from tests.dctmpc.io.logs import FORMS, START, complaints, live, pairs
from tests.dctmpc.io.logs import past as read

BERLIN = ZoneInfo("Europe/Berlin")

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


@settings(derandomize=True, deadline=None, max_examples=100)
@given(st.lists(CELLS | TIMES | st.text("0129.,:-+e <", max_size=9), max_size=9))
def test_a_column_in_bulk_reads_as_its_cells_do_one_by_one(cells):
    column = pa.array(cells := [cell.strip() for cell in cells], pa.string())
    times = np.array([columns.read_time(tidy(cell)) for cell in cells], columns.TIME)
    for key in ("form", "value", "days", "offset"):
        assert columns.read_times(column)[key] == pytest.approx(times[key], nan_ok=True)
    for cell, (value, marks) in zip(cells, columns.read_numbers(column).tolist(), strict=True):
        assert marks >= columns.BELOW or (value, marks) == pytest.approx(read_number(cell))


@pytest.mark.parametrize("form", [*FORMS, "serial", "unix"])
def test_dates_in_any_form_are_read_by_the_hour_and_not_by_the_row(form, monkeypatch):
    start = dt.datetime(2031, 3, 29, 20, tzinfo=BERLIN)  # the clocks go forward in that night

    def written(minutes):
        when = dt.datetime.fromtimestamp(start.timestamp() + 60 * minutes, BERLIN)
        serial = (when.replace(tzinfo=None) - dt.datetime(1899, 12, 30)) / dt.timedelta(days=1)
        return {"serial": serial, "unix": when.timestamp()}.get(form) or when.strftime(form)

    csv.writer(text := io.StringIO()).writerows([("t", "x"), *((written(m), m) for m in range(0, 600, 7))])
    singly, read_time = [], columns.read_time
    monkeypatch.setattr(columns, "read_time", lambda cell: singly.append(cell) or read_time(cell))
    log = read(text.getvalue(), start, zone=BERLIN)
    assert (pairs(log), log.flaws) == ([(round(m / 60, 9), m) for m in range(0, 600, 7)], [])
    assert len(singly) <= 10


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
def test_layouts(text):
    assert pairs(read(text.encode("latin-1"), missing=[-9999, "err"])) == [(1, 2.5), (2, 3)]


def test_an_assay_file_may_have_the_same_layouts():
    text = "[Setup]\n" + "Key,1\n" * 70 + '"t","x"\n"1",1,2.5\n'
    log = live(text)
    assert (pairs(log), log.readings["X"].line.tolist()) == ([(1, 2.5)], [73])


def test_a_workbook():
    book = openpyxl.Workbook()
    noon = START.replace(hour=12)
    for row in [["Title"], [], ["t", "x"], [1, 1.234], [noon, 2], [dt.timedelta(hours=26), "<1"], [30, "#DIV/0!"]]:
        book.active.append(row)
    book.save(saved := io.BytesIO())
    log = read(saved.getvalue())
    assert pairs(log) == [(1, 1.234), (3, 2), (26, -math.inf)]
    assert "line 7: x: holds the error #DIV/0!" in complaints(log)


def test_a_limit_is_an_interval():
    log = read("t;x\n1;<0,1\n2;>= 50\n3;<LOD\n4;7\n", columns={"X": {"column": "x", "scale": -2, "offset": 1}})
    found = log.readings["X"]
    assert (found.low.tolist(), found.high.tolist()) == ([0.8, -math.inf, -13], [math.inf, -99, -13])
    assert "line 4: x: '<LOD' is a limit and not a number" in complaints(log)


def test_many_faults_of_one_kind_are_abridged_and_those_after_the_batch_are_not_given():
    log = read("t,x\n" + "".join(f"{n},{'oops' if n % 3 == 0 else n}\n" for n in range(90)), until=59)
    assert len(log.flaws) == 3
    assert log.flaws[-1].text.endswith("There are 17 more like it, up to line 59.")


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
        ("t,x\n0:30,7\n", {"start": None}, "or else set `time_unit: h`"),
        ("t,cX1,cX2,S\n1,2,3,4\n", {"columns": {"X": "cX"}}, r"has no column 'cX'\. Did you mean cX2 or cX1\?"),
        ("t,r,x\n1,R10,2\n", {"select": {"column": "r", "value": "R1"}}, r"no row whose r is 'R1'\. Did you mean R10"),
    ],
    ids=range(10),
)
def test_what_cannot_be_skipped_is_refused(text, keys, message):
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
def test_what_settles_a_doubt(text, keys, expected):
    assert pairs(read(text, **keys)) == expected


@pytest.mark.parametrize(("limit", "message"), [("MAX_LINES", "3 lines"), ("MAX_BYTES", "3 bytes")])
def test_limits(monkeypatch, limit, message):
    monkeypatch.setattr(sheets if "LINES" in limit else log_files, limit, 3)
    with pytest.raises(InputError, match=f"limit of {message}. Export fewer"):
        read("t,x\n1,1\n2,2\n3,3\n")
