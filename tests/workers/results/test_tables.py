import math
import struct

import pyarrow as pa
from hypothesis import example, given, settings
from hypothesis import strategies as st

from dctmpc import Assay
from workers.results.tables import GrowingTable, rows_in

COLUMNS = {"step": int, "x": float, "note": str, "safe": bool, "assays": Assay}


def bits(value):
    return "NaN" if math.isnan(value) else struct.pack("d", value)


@settings(max_examples=50, deadline=None, database=None)
@given(st.lists(st.floats(), min_size=1), st.text())
@example([math.nan, math.inf, -math.inf, -0.0, 5e-324, 1.7976931348623157e308, 0.1 + 0.2], 'NaN\n"2024-01-01"')
def test_every_value_is_encoded_exactly(values, note):
    assays = [{"signal": "S", "time": 0.1, "value": -math.inf, "side": side} for side in (None, "below")]
    first = {"step": 2**53 + 1, "note": note, "safe": False, "assays": assays}
    (table := GrowingTable(COLUMNS)).add([first, *({"x": value} for value in values)])
    (rows,) = rows_in(table.piece(last=True).data)
    assert rows[0] == first
    assert [bits(row["x"]) for row in rows[1:]] == list(map(bits, values))


def test_the_rows_that_are_encoded_grow_in_proportion_to_the_table():
    table, encoded = GrowingTable(COLUMNS), 0
    for first in range(0, 100_000, 1000):
        table.add([{"step": step} for step in range(first, first + 1000)])
        piece = table.piece(last=first == 99_000)
        encoded += len(pa.ipc.open_stream(piece.data).read_all()) if piece.first else table.rows
        assert piece.first in (0, first)
    assert piece.first == 0
    assert encoded < 7 * 100_000  # to encode it whole each time would make that 50
    assert table.piece(last=True) is None
