"""Logs that are still growing, as people, instruments and spreadsheets write them."""

import csv
import datetime as dt
import io
from zoneinfo import ZoneInfo

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dctmpc import InputError
from tests.dctmpc.io.logs import FORMS, complaints, live, pairs

BERLIN = ZoneInfo("Europe/Berlin")
START = dt.datetime(2031, 3, 4, 9, 0, tzinfo=BERLIN)


def read(content, start=START, **keys):
    return live(content, start, **{"time_zone": "Europe/Berlin"} | keys)


@settings(derandomize=True, deadline=None, max_examples=120)
@given(
    day=st.integers(0, 364),
    rows=st.lists(st.tuples(st.integers(0, 48 * 60), st.integers(-(10**6), 10**6) | st.none()), max_size=4),
    form=st.sampled_from([*FORMS, None]),
    separator=st.sampled_from(",;\t"),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "latin-1"]),
    title=st.sampled_from([[], [["Batch 7; Müller, 2nd try"], []]]),
    missing=st.sampled_from(["", "NA", "NaN", "n/a", "n.d.", "-"]),
)
def test_any_locale_reads_back(day, rows, form, separator, mark, encoding, title, missing):
    start = dt.datetime(2031, 1, 1, 9, tzinfo=dt.UTC) + dt.timedelta(days=day)

    def number(value):
        return f"{value:.6f}".replace(".", mark)

    def when(minutes):
        return (start + dt.timedelta(minutes=minutes)).strftime(form) if form else number(minutes / 60)

    cells = [[when(minutes), "Müller", missing if value is None else number(value / 100)] for minutes, value in rows]
    csv.writer(text := io.StringIO(), delimiter=separator).writerows([*title, ["t", "by", "x (µg/L)"], *cells])
    log = read(text.getvalue().encode(encoding), start, columns={"X": "x (µg/L)"}, time_zone="UTC")
    assert not log.flaws
    given = sorted(((m / 60, value / 100) for m, value in rows if value is not None), key=lambda pair: pair[0])
    assert pairs(log) == [pytest.approx(pair, abs=1e-6) for pair in given]


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.binary(max_size=20) | st.text('x,;"\t 0129.e-:/T+<', max_size=24))
def test_no_row_spoils_another(junk):
    junk = junk.encode() if isinstance(junk, str) else junk
    log = read(b"t,x\n1,2.5\n" + junk + b"\n3,4.5\n")
    assert {(1, 2.5), (3, 4.5)} <= set(pairs(log))
    assert all(flaw.text.startswith(f"log.csv, line {flaw.line}: ") for flaw in log.flaws)


@pytest.mark.parametrize(
    ("text", "keys", "hours"),
    [
        ("90 min", {}, 1.5),
        ("90", {"time_unit": "min"}, 1.5),
        ("1:30", {"time_unit": "h"}, 1.5),
        ("26:30", {}, 26.5),
        ("14:30", {"hours": 12}, 5.5),
        ("1:30 am", {"hours": 20}, 16.5),
        ("2031-03-04T09:30Z", {}, 1.5),
        ("2031-03-04 09:30", {"time_zone": "UTC-01:00"}, 2.5),
        ("4. März 2031 10:30", {}, 1.5),
        ("47911.4375", {}, 1.5),
        (str(START.timestamp() + 5400), {}, 1.5),
        ("2031-03-04 09:00:03", {"speed": 3600}, 3),
        ("2031-03-04 09:00", {"start": START + dt.timedelta(seconds=40)}, 0),
        ("2031-03-04 08:30", {}, -0.5),
        ("2031-03-30 04:00", {"start": dt.datetime(2031, 3, 30, 1, tzinfo=BERLIN)}, 2),
        ("03/04/2031 10:00", {"dates": "day-first", "hours": 999}, 30 * 24),
    ],
    ids=str,
)
def test_times(text, keys, hours):
    assert pairs(read(f"t;x\n{text};7\n", **keys)) == [(pytest.approx(hours), 7)]


def test_without_a_zone_a_date_is_in_local_time():
    start = dt.datetime(2031, 7, 1, 9)
    assert pairs(read("t,x\n2031-07-01 10:00,7\n", start, time_zone=None)) == [(1, 7)]


@pytest.mark.parametrize(
    ("row", "keys", "message"),
    [
        ("03/04/2031 10:00,7", {"hours": 999}, "may have the day or the month first. Set `dates`"),
        ("25/03/2031 10:00,7", {"dates": "month-first"}, "is not month-first"),
        ("2031-10-26 02:30,7", {"start": dt.datetime(2031, 10, 25, tzinfo=BERLIN)}, "Add its offset"),
        ("14:30,7", {}, "occurs on several days"),
        ("2031-03-04,7", {}, "has no time of day"),
        ("noon,7", {}, "t: 'noon' is not a time"),
        (",7", {}, "t: is empty"),
        ("1,7 g/L", {}, "x: '7 g/L' is not a number"),
        ("1,1e999", {}, "is not a number"),
        ("1,<LOD", {}, "'<LOD' is a limit and not a number"),
        ("1,3,71", {}, "has more cells than the header. Write decimals with a point"),
        ("1;3.71", {}, "is all in one cell"),
        ('1,"3', {}, "has a quote that is not closed"),
        ('1,"1,250"', {}, "may have a decimal mark or a thousands separator"),
    ],
    ids=str,
)
def test_a_faulty_row_is_named_with_its_remedy_and_the_next_one_counts(row, keys, message):
    log = read(f"t,x\n{row}\n2,0.5\n", **keys)
    assert pairs(log) == [(2, 0.5)]
    assert complaints(log).startswith("log.csv, line 2: ")
    assert message in complaints(log)


def test_the_other_dates_settle_the_order_of_day_and_month_before_the_batch_does():
    earlier_year = "t,x\n13/02/2031 10:00,1\n14/02/2031 10:00,2\n03/04/2031 10:00,3\n"
    assert pairs(read(earlier_year))[-1] == (30 * 24, 3)
    one_slip = read("t,x\n04/03/2031 10:00,1\n05/03/2031 10:00,2\n03/13/2031 10:00,3\n")
    assert pairs(one_slip) == [(1, 1), (25, 2)]
    assert "line 4" in complaints(one_slip)


def test_an_instruments_export():
    text = (
        "[Results]\n;Date;Clock;Vessel;OD\n;;;;Value\n;;;;(AU)\n"
        "1;04.03.2031;10:00;R1;2,5\n2;04.03.2031;10:00;R2;9\n3;04.03.2031;11:00;r1;-9999\n4;04.03.2031;12:00\n"
        "5;04.03.2031;13:00;R1;err\n;Date;Clock;Vessel;OD\n6;04.03.2031;14:00;R1;3\n7;04.03.2031;15:00;;4\n"
    )
    keys = {"time": ["Date", "Clock"], "missing": [-9999, "ERR"], "select": {"column": "vessel", "value": "R1"}}
    log = read(text, columns={"X": {"column": "OD", "scale": 2, "offset": 1}}, **keys)
    assert pairs(log) == [(1, 6), (5, 7)]
    assert complaints(log) == "log.csv, line 12: vessel: is empty, so it is not known whose row this is. Fill it in."


@pytest.mark.parametrize("header", ["t (min),x", "t,x\n[min],g/L"])
def test_the_file_may_state_the_unit_of_its_times(header):
    assert pairs(read(f"{header}\n90,7\n")) == [(1.5, 7)]


def test_a_missing_heading_gets_the_nearest_and_costs_only_its_own_column():
    log = read("t,x,glucose (g/L)\n1,2,3\n", columns={"X": "x", "S": "glucose"})
    assert ([*log.readings], pairs(log)) == (["X"], [(1, 2)])
    assert "line 1: has no column 'glucose'. Did you mean glucose (g/L)?" in log.table.lacking["S"]
    with pytest.raises(InputError, match=r"has no column 'drawn'\. Did you mean drwan"):
        read("drwan,x\n1,2\n", time="drawn")


def test_a_workbooks_own_dates_times_and_errors():
    book = openpyxl.Workbook()
    book.active.append(["t", "x"])
    sheet, noon = book.create_sheet("R2"), dt.datetime(2031, 3, 4, 12)
    times = [noon, dt.timedelta(hours=26), dt.time(10, 30), 4, noon.date(), 5, 6, 7]
    for row in [("t", "x"), *zip(times, [1, 2, 3, 4.5, 5, "#DIV/0!", "#N/A", noon], strict=True)]:
        sheet.append(row)
    book.save(saved := io.BytesIO())
    with pytest.raises(InputError, match=r"each hold a table\. Name one as `sheet`"):
        read(saved.getvalue())
    log = read(saved.getvalue(), hours=12, sheet="R2")
    assert pairs(log) == [(1.5, 3), (3, 1), (4, 4.5), (26, 2)]
    assert sorted(flaw.line for flaw in log.flaws) == [6, 7, 9]
    with pytest.raises(InputError, match="is damaged"):
        read(saved.getvalue()[:-100], sheet="R2")
