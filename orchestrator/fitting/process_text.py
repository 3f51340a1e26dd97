"""Put fitted values into the text of a process file, and leave every other character as it was."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from ruamel.yaml import YAML

from dctmpc import InputError, Parameter, Process
from dctmpc.io import dump_yaml, parse_yaml

_Edit = tuple[int, int, str]  # the characters from one place to another, and what replaces them


def with_parameters(text: str, process: Process) -> str:
    """Where parameters share their values through YAML's anchors, the file is written anew, without its comments."""
    wanted = parse_yaml(text, process.name).data
    wanted["parameters"] = {
        name: entry
        | {"nominal": item.nominal, "bounds": list(item.bounds)}
        | ({"drift": item.drift} if item.drift else {})
        for (name, entry), item in zip(wanted["parameters"].items(), process.parameters, strict=True)
    }
    with suppress(InputError, KeyError, ValueError):
        entries = _children(YAML(typ="safe", pure=True).compose(text.replace("\xa0", " ")))["parameters"].value
        edits = [
            edit for (_, node), item in zip(entries, process.parameters, strict=True) for edit in _edits(node, item)
        ]
        for first, last, new in sorted(edits, reverse=True):
            text = text[:first] + new + text[last:]
        if parse_yaml(text, process.name).data == wanted:
            return text
    return dump_yaml(wanted)


def _edits(node: Any, item: Parameter) -> Iterator[_Edit]:
    children = _children(node)
    values = [*zip(children["bounds"].value, item.bounds, strict=True)]
    wanted = {"nominal": item.nominal} | ({"drift": item.drift} if item.drift and item.drift != "any" else {})
    for name, value in wanted.items():
        if name in children:
            values.append((children[name], value))
        else:
            mark = next(key.start_mark for key, _ in node.value if key.value == "bounds")
            gap = ", " if node.flow_style else "\n" + " " * mark.column
            yield mark.index, mark.index, f"{name}: {_number(value)}{gap}"
    yield from ((old.start_mark.index, old.end_mark.index, _number(new)) for old, new in values)


def _children(mapping: Any) -> dict[str, Any]:
    return {key.value: value for key, value in mapping.value}


def _number(value: float) -> str:
    """YAML 1.1 takes 1e-05 for text."""
    text = repr(float(value))
    return text.replace("e", ".0e") if "." not in text else text.removesuffix(".0")
