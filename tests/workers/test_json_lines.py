import math

import pytest

from workers import json_lines


@pytest.fixture
def file(tmp_path):
    return tmp_path / "log.jsonl"


@pytest.mark.parametrize("append", [json_lines.append, json_lines.append_durably])
def test_each_entry_is_one_line_of_strict_json(file, append):
    entries = [{"run": "a", "note": "two\nlines"}, {"y": math.inf}]
    for entry in entries:
        append(file, entry)
    assert file.read_bytes() == b'{"run": "a", "note": "two\\nlines"}\n{"y": {"$float": "Infinity"}}\n'
    assert json_lines.tail(file).entries == entries


def test_a_follower_gets_each_line_once_and_only_when_it_is_whole(file):
    file.write_bytes(b'{"n": 1}\n{"n"')
    first = json_lines.tail(file)
    assert first.entries == [{"n": 1}]
    assert json_lines.tail(file, first.offset) == json_lines.Tail([], first.offset)
    file.write_bytes(b'{"n": 1}\n{"n": 2}\n')
    assert json_lines.tail(file, first.offset) == json_lines.Tail([{"n": 2}], file.stat().st_size)


@pytest.mark.parametrize("whole", [b"", b'{"n": 1}\n'])
def test_a_torn_line_is_dropped_and_a_durable_line_takes_its_place(file, whole):
    file.write_bytes(whole + b'{"n": 2')
    json_lines.drop_torn_line(file)
    assert file.read_bytes() == whole
    file.write_bytes(whole + b'{"n": 2')
    json_lines.append_durably(file, {"n": 3})
    assert file.read_bytes() == whole + b'{"n": 3}\n'


def test_a_missing_file_has_no_lines_and_is_not_created(file):
    json_lines.drop_torn_line(file)
    assert json_lines.tail(file, 7) == json_lines.Tail([], 7)
    assert not file.exists()
