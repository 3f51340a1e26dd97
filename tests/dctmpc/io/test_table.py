"""Tables in any locale, and files that are no table at all."""

import csv
import io

from hypothesis import given, settings
from hypothesis import strategies as st

from dctmpc import InputError
from dctmpc.io import read_table

NUMBERS = st.floats(-1e6, 1e6).map(lambda number: float(f"{number:.4e}"))
TEXTS = st.sampled_from(["ns=2;s=h1", "opc.tcp://plc:4840/a#b", "a: b", 'Müller, 5" vessel', "a|b"])


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    rows=st.lists(st.tuples(TEXTS | st.sampled_from(["007", "1,5", "true"]), NUMBERS, TEXTS), min_size=1, max_size=4),
    separator=st.sampled_from(",;\t"),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    title=st.sampled_from([[], [["Plate 1; May, 2nd"], []]]),
    margin=st.sampled_from([[], [""]]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_any_locale_reads_back(tmp_path_factory, rows, separator, mark, encoding, title, margin, newline):
    cells = [[*margin, name, f" {number:.4e}\xa0".replace(".", mark), text] for name, number, text in rows]
    writer = csv.writer(stream := io.StringIO(), delimiter=separator, lineterminator=newline)
    writer.writerows([*title, [*margin, "name", "x", "t"], *cells])
    (path := tmp_path_factory.getbasetemp() / "locale.csv").write_bytes(stream.getvalue().encode(encoding))
    table = read_table(path, {"name", "x", "t"}.__contains__)
    document = table.document(table.header, ["name"])
    assert [tuple(row.values()) for row in document.data] == rows
    assert document.locate((0, "x")).line == len(title) + 2


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.binary(max_size=30) | st.text('x,;"\n\t 01.e-[{:}', max_size=30).map(str.encode))
def test_any_content_is_read_or_refused_by_name(tmp_path_factory, content):
    (path := tmp_path_factory.getbasetemp() / "any.csv").write_bytes(b"x,y\n" + content)
    try:
        table = read_table(path, {"x", "y"}.__contains__)
        outcome = table.document(table.header).locate(())
    except InputError as error:
        outcome = error
    assert str(outcome).startswith(str(path))
