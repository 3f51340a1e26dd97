import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dctmpc import InputError
from dctmpc.io import dump_yaml, parse_yaml, read_yaml


def test_scalars_follow_yaml_1_2():
    text = "{a: 1e-3, NO: no, c: 010, d: '1e-3', e: 2026-01-02, f: true, g: ~, 7: 1_000, h: .5, i: 1:30, j: !!str 5}"
    expected = {"a": 0.001, "NO": "no", "c": 10, "d": "1e-3", "e": "2026-01-02", "f": True, "g": None, "7": "1_000"}
    assert parse_yaml(text, "f").data == expected | {"h": 0.5, "i": "1:30", "j": "5"}


def test_merged_keys_give_way_to_own_keys():
    assert parse_yaml("a: &a {x: 1, y: 2}\nb: {<<: *a, y: 3}", "f").data["b"] == {"x": 1, "y": 3}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_any_unicode_encoding_and_line_end_reads_alike(tmp_path, encoding):
    (tmp_path / "f").write_bytes("a: 1\r\nname: Größe\r\n".encode(encoding))
    document = read_yaml(tmp_path / "f")
    assert document.data == {"a": 1, "name": "Größe"}
    assert document.locate(("name",)).line == 2


def test_a_file_copied_from_markdown_keeps_its_line_numbers(tmp_path):
    (tmp_path / "f").write_text("```yaml\na: 1\n```\n")
    document = read_yaml(tmp_path / "f")
    assert document.data == {"a": 1}
    assert document.locate(("a",)).line == 2


def test_an_unknown_code_page_matters_only_outside_comments(tmp_path):
    (tmp_path / "f").write_bytes("a: 1  # 30 °C\n".encode("cp1252"))
    assert read_yaml(tmp_path / "f").data == {"a": 1}
    (tmp_path / "f").write_bytes("a: 1\nname: Größe\n".encode("cp1252"))
    with pytest.raises(InputError, match=r"line 2: .*Save it as UTF-8"):
        read_yaml(tmp_path / "f")


BOMB = "a0: &a0 [x]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a:\n  b: 1\n  b: 2", r"line 3: a.b: is given twice \(first on line 2\)"),
        ("a:\n\tb: 1", "line 2: .*tab"),
        ("a: [1, 2\nb: 3", "line 2: .*starts on line 1"),
        ("a: 1\n---\nb: 2", "line 2: .*another document"),
        ("a: 1\nb: \x07", "line 2: .*control character"),
        ("a: !!python/object/apply:print [x]", "line 1: the tag .* is not supported"),
        ("a: &a [*a]", "refers to itself"),
        ("a: &a {<<: *a}", "refers to itself"),
        ('a: "C:\\data"', "line 1: .*single quotes"),
        ('a: "C:\\Users"', "line 1: .*single quotes"),
        ("a:\n  - @home", 'line 2: .*quotes around the value: "@home"'),
        ("[1]: 2", "key must be plain text"),
        pytest.param("[" * 600, "nested", id="deep"),
        pytest.param(BOMB, "expands to more than", id="aliases", marks=pytest.mark.slow),
    ],
)
def test_bad_yaml_is_refused_with_its_cause(text, message):
    with pytest.raises(InputError, match=message):
        parse_yaml(text, "f")


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("[190,5, 210,5]", "190.5"),
        ("[0, 0,1]", "0.1"),
        ("[-1,5e3, 2]", "-1.5e3"),
        ("[0.5, 1,5]", "1.5"),
        ("[0,5; 1,5]", "0.5"),
        ("[0,5 1,5]", "0.5"),
        ("[0,05]", "0.05"),
        ("[1,5,\n  2,5]", "1.5"),
        ("[[0, 1], [40, 0,5]]", "0.5"),
        ("[0,1, null]", "0.1"),
        ("[1,000, 2,000]", "1.000. Thousands take no comma: 1000"),
    ],
)
def test_a_list_whose_spacing_shows_decimal_commas_is_refused(text, meant):
    with pytest.raises(InputError, match=rf"f, line 2: b\b.*with a point: {meant}\."):
        parse_yaml(f"a: 1\nb: {text}", "f")


@pytest.mark.parametrize(
    "text",
    ["[1,2,3]", "[ 1,2 ]", "[0,0]", "[[0,1], [2,3]]", "[0.5,1.5, 2]", "[1,2,3, 4]", "[1,2,3,\n 4,5]", '["a b",1,2]'],
)
def test_a_list_whose_commas_only_separate_is_read(text):
    assert parse_yaml(text, "f").data == json.loads(text)


TEXTS = st.text("aeE01.-+_: #é\xa0", max_size=5) | st.sampled_from(["null", "true", "NO", ".inf", "1e3", "<<", ".5e3"])
SCALARS = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | TEXTS


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.dictionaries(TEXTS, SCALARS | st.lists(SCALARS, max_size=3), max_size=4))
def test_what_is_dumped_reads_back(data):
    assert parse_yaml(dump_yaml(data), "f").data == data
