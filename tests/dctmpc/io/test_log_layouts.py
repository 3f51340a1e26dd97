"""A table means the same to a batch that is running and to one that is over, however it was saved."""

import csv
import datetime as dt
import io
import re
import zipfile

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dctmpc import InputError
from tests.dctmpc.io.logs import START, complaints, live, pairs, past

ROWS = [(1, 2.5), (6, 3), (26, 4.25)]
PLAIN = "t,x\n1,2.5\n6,3\n26,4.25\n"
UNIX = int(START.replace(tzinfo=dt.UTC).timestamp())
ARRAY = '<f t="array" ref="B3:B4">A3:A4/2</f><v>0</v>'


@pytest.fixture(params=[live, past])
def read(request):
    return request.param


def timed(heading, *times):
    return f"{heading};x\n" + "".join(f"{time};{value}\n" for time, (_, value) in zip(times, ROWS, strict=True))


@pytest.mark.parametrize(
    ("heading", "times"),
    [
        *((heading, (60, 360, 1560)) for heading in ("Time/min", "time_min", "TimeMin", "Time in minutes", "t (m)")),
        *((heading, (3600, 21600, 93600)) for heading in ("t / s", "Elapsed seconds", "TIME_S", "Zeit [Sek]")),
        *((heading, (1 / 24, 0.25, 26 / 24)) for heading in ("Day", "Culture day", "Days since inoculation")),
        *((heading, (1, 6, 26)) for heading in ("Time of day", "ts", "Date (d/m/y)", "second sample", "Hours")),
        *((heading, ("60:00", "360:00", "1560:00")) for heading in ("t (mm:ss)", "t [min]", "Time/min")),
        *((heading, [1000 * (UNIX + 3600 * h) for h, _ in ROWS]) for heading in ("t", "timestamp_ms")),
        *((heading, (60, 360, 1560)) for heading in ("min since feed", "t_min_rel", "t (min from start)", "t (mn)")),
        *((heading, (1, 6, 26)) for heading in ("t (h) Day 2", "Hours since day 0", "Age_Reactor_D", "t_hh_min")),
        *((heading, ("2031-03-04 10:00", "15:00:00", "2031-03-05 11:00")) for heading in ("t hh:mm:ss", "Sample hour")),
        ("t", [10**9 * (UNIX + 3600 * h) for h, _ in ROWS]),
        ("t", ("1:00:00", "6:00:00", "1 day, 2:00:00")),
        ("time (s)", [UNIX + 3600 * h for h, _ in ROWS]),
        ("t", ("0 days 01:00:00", "0 days 06:00:00.000000", "1 days 02:00:00")),
        ("t", ("1:00:00", "6:00:00", "26:00:00")),
        ("t", ("1h", "5 h 60 min", "1d 2h")),
        ("t", ("0 days, 1:00:00", "6 h", "1 day, 2:00:00")),
        ("t", ("2031-03-04 10:00", "15:00", "2031-03-05 11:00")),
        ("Hour", ("2031-03-04 10:00", "3:00 pm", "2031-03-05 11:00")),
    ],
    ids=str,
)
def test_times(read, heading, times):
    log = read(timed(heading, *times), time=heading)
    assert pairs(log) == ROWS
    assert all(flaw.harmless for flaw in log.flaws)


def test_a_heading_that_only_hints_at_another_unit_is_remarked_on_and_gives_way_to_the_key(read):
    assert "t_s: is read in s, as it says" in complaints(read(timed("t_s", 1, 6, 26), time="t_s"))
    log = read(timed("t_s", 1, 6, 26), time="t_s", time_unit="h")
    assert (pairs(log), log.flaws) == (ROWS, [])


@pytest.mark.parametrize(
    ("times", "hours", "remark"),
    [
        (("2:30", "12:30", "26:30"), [2.5, 12.5, 26.5], ""),
        (("10:00", "14:30", "2:30"), [1, 5.5, 17.5], ""),
        ([f"{hour}:00" for hour in range(0, 25, 2)], [*range(0, 25, 2)], ""),
        ([f"{hour}:00" for hour in (*range(9, 21), 41)], [*range(12)], "line 14: t: '41:00' is no time of day"),
        (("5", "2031-03-04 10:00", "2031-03-04 11:00"), [1, 2], "line 2: t: '5' is not a date.*`time_unit`"),
        (("47911.5", "47911.75", "5"), [3, 9], "line 4: t: '5' is not a date"),
        (("10:00", "5", "11:00"), [1, 2], "line 3: t: '5' is not a date"),
        (("1", "2", "2031-03-04 12:00"), [1, 2, 3], ""),
        (("1", "2", "26:30.5"), [1, 2], "line 4: .* has lost its hours"),
    ],
    ids=range(9),
)
def test_the_form_of_time_is_that_of_the_whole_column(read, times, hours, remark):
    log = read("t,x\n" + "".join(f"{time},1\n" for time in times), hours=20)
    assert ([time for time, _ in pairs(log)], bool(log.flaws)) == (hours, bool(remark))
    assert re.search(remark, complaints(log))


def test_a_stopwatch_that_is_far_too_long_in_hours_needs_its_unit():
    with pytest.raises(InputError, match=r"may be h:mm or mm:ss\. Set `time_unit`"):
        past(text := timed("t", "60:00", "360:00", "1560:00"))
    assert pairs(live(text)) == []
    assert pairs(past(text, time_unit="min")) == ROWS


def test_a_date_holds_for_the_rows_under_it_until_the_clock_goes_back(read):
    text = "Date,Time,R,x\n04.03.2031,09:30,b,9\n,10:00,a,2.5\n,15:00,a,3\n05.03.2031,,,\n,11:00,a,4.25\n,10:00,a,9\n"
    log = read(text, time=["Date", "Time"], select={"column": "R", "value": "a"})
    assert pairs(log) == ROWS
    assert "line 7: Date and Time: '10:00' occurs on several days" in complaints(log)


FIRST_TWO = {"time": 1, "columns": {"X": 2}}
BY_NUMBER = {"time": 2, "columns": {"X": 3}}
LAYOUTS = {
    "reordered": ("t,x,y\n1,2.5,9\ny,t,x\n9,6,3\nX,T\n4.25,26\n", {}),
    "narrower": ("t,pH,x\n1,7,2.5\n6,7,3\nt,x\n26,4.25\n", {}),
    "wider": ("t,x\n1,2.5\n6,3\nt,pH,x\n26,7,4.25\n", {}),
    "without the column": ("t,x\n1,2.5\nt,pH\n2,7\nt,x\n6,3\n26,4.25\n", {}),
    "without the time": ("t,x\n1,2.5\nx,Zeit\n2,7\nt,x\n6,3\n26,4.25\n", {}),
    "own time units": ("t (min),x\n60,2.5\nt,x\nd,g/L\n0.25,3\nx,t\n4.25,26\n", {}),
    "units once": ("t,x\nmin,g/L\n60,2.5\nt,x\n360,3\n1560,4.25\n", {}),
    "other units": ("t,x\nh,g/L\n1,2.5\nt,x\nh,mg/L\n2,7000\nt,x\nh,g/l\n6,3\n26,4.25\n", {}),
    "catalogue": ("[Tags]\nid,name,label\nt,t,t\nT1,x,cells\n\n[Data]\n" + PLAIN, {}),
    "catalogue across": ("Name,t,x\nUnit,h,g/L\nMin,0,0\nMax,40,50\n\n" + PLAIN, {}),
    "one more cell": ("t,x\n1,2.5,0.9\n6,3,0.9\n26,4.25,0.9\n", {}),
    "one more whole number": ("t;x\n1;2,5;0\n6;3;1\n26;4,25;0\n", {}),
    "row numbers": ('"t","x"\n"1",1,2.5\n"2",6,3\n"7",26,4.25\n', {}),
    "positions under a title": ("Run 7;A\nt [min];x;\n60;2,5;\n360;3;\n1560;4,25;\n", FIRST_TWO),
    "by numpy": (
        "# t [min]  x [g/L]\n60 2.5\n360 3\n1560 4.25\n",
        FIRST_TWO,
    ),
    "positions under pandas' numbers": ("0,1,2\n9,1,2.5\n9,6,3\n9,26,4.25\n", BY_NUMBER),
    "another separator": ("t,x\n0,9\nt;x\n1;2.5\n6;3\n26;4.25\n", {}),
    "a date that is left out": (
        "d,c,x\n2031-03-04T00:00:00,10:00,2.5\nNA,15:00,3\n2031-03-05,11:00,4.25\n",
        {"time": ["d", "c"]},
    ),
    "a date that cannot be read": (
        "d,c,x\n04.03.2031,10:00,2.5\n,15:00,3\n5.3.,16:00,9\n,17:00,9\n05.03.2031,11:00,4.25\n",
        {"time": ["d", "c"]},
    ),
    "no header": ("S1,1,2.5\nS2,6,3\nS3,26,4.25\n", BY_NUMBER),
    "no header, and cells like the positions": ("1;2;NA\n1;1;2,5\n2;6;3\n3;26;4,25\n", BY_NUMBER),
    "no header, but a title": ("Run 7\n\nS1 1 2.5\nS2 6 3\nS3 26 4.25\n", BY_NUMBER),
    "positions under a header": ("id,t/min,x\nS1,60,2.5\nS2,360,3\nx,id,t/min\n4.25,S3,1560\n", BY_NUMBER),
    "a position for a repeated heading": ("x,t,x\n9,1,2.5\n9,6,3\n9,26,4.25\n", {"columns": {"X": 3}}),
    "a number for a heading": ("t,600,2\n1,9,2.5\n6,9,3\n26,9,4.25\n", {"columns": {"X": 2}}),
    "aligned right": ("   t     y     x\n   1         2.5\n   2     9\n   6     9     3\n  26     9  4.25\n", {}),
    "aligned left": ("t     note      x\n1     big foam  2.5\n6               3\n26    ok        4.25\n", {}),
    "aligned unevenly": ("t   x\n1 2.5\n  6      3\n26\t4.25\n", {}),
    "aligned words": (
        (
            "        Time (h) Cell mass\n2031-03-04 10:00       2.5\n"
            "2031-03-04 15:00         3\n2031-03-05 11:00      4.25\n"
        ),
        {"time": "time", "columns": {"X": "Cell mass"}},
    ),
    "printed by pandas": ("     t     x\n0    1  2.50\n1    6  3.00\n2   26  4.25\n", {}),
    "saved by numpy": ("# t x\n1.0e+00 2.5e+00\n6.0e+00 3.0e+00\n2.6e+01 4.25e+00\n", {}),
    "single spaces and an empty cell": ("t y x\n1  2.5\n6 9 3\n26  4.25\n", {}),
    "two selectors": (
        "well,ch,t,x\nA1,1,1,9\nA2,2,1,9\nA2,1,1,2.5\nA2,01,6,3\na2,1,26,4.25\n",
        {"select": [{"column": "well", "value": "A2"}, {"column": "ch", "value": 1}]},
    ),
    "a mark before a byte that is not UTF-8": (b"\xef\xbb\xbft,x,by\n1,2.5,M\xfcller\n6,3\n26,4.25\n", {}),
}
FAULTY = ("another separator", "a date that cannot be read", "without the time", "other units", "own time units")


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(read, name):
    content, keys = LAYOUTS[name]
    log = read(content, **keys)
    assert pairs(log) == ROWS
    assert all(flaw.harmless for flaw in log.flaws) == (name not in FAULTY)


@pytest.mark.parametrize(
    "text",
    [
        "t,x\n1.5,3,71\n",
        "t,x\n0.0,1,5\n2.0,2,5\n4.0,3,5\n",
        "t,x\n5,3,71\n6,4,52\n8,4,9\n",
        "t,by,x\n5,Li, J,2.5\n6,Li, J,3\n",
    ],
)
def test_an_extra_cell_that_may_have_shifted_a_value_is_a_fault(text):
    assert pairs(live(text)) == []
    with pytest.raises(InputError, match="has more cells than the header"):
        past(text)


@pytest.mark.parametrize(
    ("row", "kept", "remark"),
    [
        ("2,a\0\0,7,8", "XY", "has NUL bytes"),
        ("2,,7\0,8", "Y", "x: has NUL bytes"),
        ("2,,7,8\0\0\0", "X", "y: has NUL bytes"),
        ("2,,7,8\0\0\0" + "3,,9,9", "X", "y: has NUL bytes"),
        ("2,\0\0\09,9", "", "x: has NUL bytes"),
        ("2,,9" + "\0" * 512 + ",9", "", "y: has NUL bytes"),
        ("\0" * 4096, "", "t: has NUL bytes"),
        ('2,"foam,7,8', "XY", "has a quote that is not closed"),
        ('2,",7,8', "XY", "has a quote that is not closed"),
        ('2,"foam, lots,9,9', "", "x: has a quote that is not closed"),
        ('2,"two,\nlines",7,8', "XY", None),
        ('2,5" probe,7,8', "XY", None),
    ],
    ids=range(12),
)
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_damage_costs_only_its_own_cell_unless_it_may_have_shifted_others(read, row, kept, remark, encoding):
    text = f't,note (°),x,y\n1,,5,6\n{row}\n4,top",5,6\n5,"ok",5,6\n'
    log = read(text.encode(encoding), columns={"X": "x", "Y": "y"})
    for name, usual, own in (("X", 5, 7), ("Y", 6, 8)):
        assert pairs(log, name) == [(1, usual), *[(2, own)] * (name in kept), (4, usual), (5, usual)]
    assert f"line 3: {remark}" in complaints(log) if remark else not log.flaws


def test_a_number_in_a_column_that_is_otherwise_empty_may_come_of_a_decimal_comma(read):
    log = read("t,x,S,note\n1,0.9,0.5,\n2,1.1,0.4,\n4,1,20,0.32\n5,1.3,0.3,\n", columns={"X": "x", "S": "S"})
    assert "line 4: reaches further than the other rows, so 1,20 may have a decimal comma" in complaints(log)
    for row in ("4,1,20,7.0", "4,1,20,-7,"):
        assert "so 1,20 may" in complaints(read(f"t,x,pH,note\n1,0.9,7,\n2,1.1,7,\n{row}\n"))
    assert not read("t,x,pH\n1,2,7\n2,3,7\n3,4,\n").flaws


def test_replicates_that_are_far_apart_name_the_column_that_tells_them_apart(read):
    rows = (
        f"{3 * t + n},A1,{channel},{t},{value}\n"
        for t in range(4)
        for n, (channel, value) in enumerate([(1, 2), (2, 40)])
    )
    log = read("id,well,channel,t,x\n" + "".join(rows))
    (flaw,) = log.replicates("X", 0.1, 0)
    assert "line 2: x: differs from line 3" in flaw.text
    assert "Add 'channel' to `select`" in flaw.text
    assert not log.replicates("X", 0.1, 0.2)


def workbook(rows, *changes, formats=()):
    """With each pattern in its XML replaced, as another program would have saved it."""
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for cell, form in formats:
        book.active[cell].number_format = form
    book.save(original := io.BytesIO())
    with zipfile.ZipFile(original) as source, zipfile.ZipFile(saved, "w") as archive:
        for name in source.namelist():
            content = source.read(name).decode()
            for pattern, text in changes:
                content = re.sub(pattern, text, content)
            archive.writestr(name, content)
    return saved.getvalue()


def test_formulas_that_were_never_calculated_are_not_zeros():
    rows, empty = [("t", "x"), (1, 2.5), (6, "=1.5*2"), (26, 4.25)], r"<v ?/>|<v></v>"
    with pytest.raises(InputError, match=r"line 3: x: the formula =1\.5\*2 was never calculated\. Open"):
        past(zeros := workbook(rows, (empty, "<v>0</v>")))
    assert pairs(live(zeros)) == [(1, 2.5), (26, 4.25)]
    assert pairs(past(workbook(rows, (empty, "<v>3</v>")))) == ROWS
    assert pairs(past(workbook(rows, (empty, "<v>0</v>"), ('fullCalcOnLoad="1"', ""))))[1] == (6, 0)


def test_a_zero_is_not_believed_beside_other_results_or_in_an_array():
    rows = [("t", "x"), (1, "=5/2"), (6, "=3*1"), (26, 0)]
    changes = (r"<f>5/2</f>(<v ?/>|<v></v>)", "<f>5/2</f><v>2.5</v>"), (r"<f>3\*1</f>(<v ?/>|<v></v>)", ARRAY)
    assert pairs(live(workbook(rows, *changes))) == [(1, 2.5)]


def test_counted_rows_of_a_running_batch_are_not_taken_for_row_numbers_and_0_is_no_position():
    assert pairs(live(text := "t,x\n1,1,2.5\n2,6,3\n3,26,4.25\n")) == []
    assert pairs(past(text)) == ROWS
    with pytest.raises(InputError, match=r"has no column 0\. Give a heading, or the column's position from 1 to 2"):
        past("0,1.5\n2,2.5\n", time=0, columns={"X": 1})


def test_a_strict_workbook(read):
    schemas = r"schemas\.openxmlformats\.org/(spreadsheetml|officeDocument|drawingml)/2006", r"purl.oclc.org/ooxml/\1"
    assert pairs(read(workbook([("t", "x"), *ROWS], schemas))) == ROWS


@pytest.mark.parametrize("form", ["[h]:mm", "h:mm", "[mm]:ss", "mm:ss"])
def test_a_workbooks_durations(read, form):
    rows = [("t", "x"), *((hours / 24, value) for hours, value in ROWS)]
    assert pairs(read(workbook(rows, formats=[(f"A{line}", form) for line in (2, 3, 4)]))) == ROWS


WRITTEN = {
    "t": lambda minutes: f"{minutes / 60:.9f}",
    "t (min)": str,
    "t/s": lambda minutes: f"{60 * minutes}",
    "t [h]": lambda minutes: f"{minutes // 60}:{minutes % 60:02}",
    "T": lambda minutes: f"{minutes // 1440} days {minutes // 60 % 24:02}:{minutes % 60:02}:00",
    " t": lambda minutes: f"{START + dt.timedelta(minutes=minutes):%d %b %Y %H:%M}",
    "t ": lambda minutes: f"{1000 * (UNIX + 60 * minutes)}",
}


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    rows=st.lists(st.tuples(st.integers(0, 48 * 60), st.integers(-(10**6), 10**6) | st.none()), min_size=1, max_size=6),
    heading=st.sampled_from([*WRITTEN]),
    separator=st.sampled_from([*",;\t|", "aligned", "xlsx"]),
    mark=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(
        [[], [["Batch 7; Müller, 2nd try"], []], [["[Tags]"], ["t", "t", "t"], ["x", "µg", "1"], []]]
    ),
    note=st.sampled_from(["", "Müller", '5" probe', "a, b; c", "two\nlines"]),
    orders=st.lists(st.permutations(range(3)), min_size=2, max_size=2),
    second=st.integers(1, 6),
)
def test_one_table_in_many_dialects(
    rows, heading, separator, mark, quoting, encoding, newline, title, note, orders, second
):
    rows.sort(key=lambda row: row[0])
    header, table = [heading, "x (µg/L)", "note"], [*title]
    for number, (minutes, value) in enumerate(rows):
        order = orders[number >= second]
        cells = [WRITTEN[heading](minutes), "" if value is None else f"{value / 100:.2f}"]
        cells = [*(cell.replace(".", mark) for cell in cells), note]
        table += [[row[place] for place in order] for row in [header] * (number in (0, second)) + [cells]]
    if separator == "xlsx":
        content = workbook(table)
    elif separator == "aligned":
        lines = ("".join(" ".join(re.findall(r"[\w.,:/()\[\]-]+", cell)).rjust(22) for cell in row) for row in table)
        content = (newline.join(lines) + newline).encode(encoding)
    else:
        csv.writer(text := io.StringIO(), delimiter=separator, quoting=quoting).writerows(table)
        content = text.getvalue().replace("\r\n", newline).encode(encoding)
    for log in (read(content, columns={"X": "x (µg/L)"}) for read in (live, past)):
        assert pairs(log) == [
            pytest.approx((minutes / 60, value / 100)) for minutes, value in rows if value is not None
        ]
        assert all(flaw.harmless for flaw in log.flaws)
