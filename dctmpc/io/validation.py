"""Check a document against a Pydantic model, and word each failure for the person who wrote the file."""

from __future__ import annotations

import difflib
import math
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from dctmpc.io.document import Document, KeyPath, Problem, dotted
from dctmpc.io.spelling import suggest
from dctmpc.io.units import is_duration, is_unit, time_in
from dctmpc.io.yaml_text import scalar

Model = TypeVar("Model", bound=BaseModel)
ByPath = Callable[[KeyPath], str | None]

_ABSENT = object()
_NUMERIC = ("int_type", "int_parsing", "float_type", "float_parsing")
_EXPECTED = {
    **dict.fromkeys(("int_type", "int_parsing", "int_from_float"), "a whole number"),
    **dict.fromkeys(("float_type", "float_parsing"), "a number"),
    **dict.fromkeys(("bool_type", "bool_parsing"), "true or false"),
    **dict.fromkeys(("list_type", "tuple_type"), "a list such as [a, b]"),
    **dict.fromkeys(("dict_type", "mapping_type", "model_type", "model_attributes_type"), "`key: value` pairs"),
    "string_type": "text",
    "finite_number": "a finite number",
}


def validate(
    model: type[Model], document: Document, *, advice: ByPath = lambda _: None, time_unit: ByPath = lambda _: None
) -> Model:
    """`document` as a `model`, or an InputError that lists all that is wrong with it.

    A number may be in quotes, and any section may have a note. `advice` gives the remedy for an unknown key, where it
    knows better than the nearest spelling. `time_unit` gives the unit of each value that is a time, or "" if the
    process names none; such a value may be written as `30 min`.
    """
    try:
        result = model.model_validate(document.data)
    except ValidationError as error:
        if meant := dict(_meanings(document, error.errors(), time_unit)):
            mended = Document(_replaced(document.data, meant), document.locations)
            return validate(model, mended, advice=advice, time_unit=time_unit)
        found = list(_problems(model, document, error.errors(), advice, time_unit))
    else:
        found = list(_coerced(document.data, result.model_dump(by_alias=True), ()))
        if not found:
            return result
    raise document.error(found)


def is_note(key: str) -> bool:
    """Whether a key or a heading is for people only."""
    return re.fullmatch(r"(description|note|comment|remark)s?", key, re.IGNORECASE) is not None


def _meanings(document: Document, errors: list[ErrorDetails], time_unit: ByPath) -> Iterator[tuple[KeyPath, Any]]:
    """What to put in place of each refused value that can mean only one thing."""
    for error in errors:
        value = document.get(path := _written_path(document, error))
        if error["type"] == "extra_forbidden" and is_note(str(path[-1])) and not isinstance(value, dict):
            yield path, _ABSENT
        elif error["type"] in _NUMERIC and isinstance(value, str):
            if type(number := scalar(value.strip().replace("−", "-"))) in (int, float):
                yield path, number
            elif (unit := time_unit(path)) and (time := time_in(value, unit)) is not None:
                yield path, time


def _replaced(data: Any, changes: Mapping[KeyPath, Any], path: KeyPath = ()) -> Any:
    if path in changes:
        return changes[path]
    if isinstance(data, dict):
        items = ((key, _replaced(value, changes, (*path, key))) for key, value in data.items())
        return {key: value for key, value in items if value is not _ABSENT}
    if isinstance(data, list):
        return [_replaced(value, changes, (*path, index)) for index, value in enumerate(data)]
    return data


def _problems(
    model: type[BaseModel], document: Document, errors: list[ErrorDetails], advice: ByPath, time_unit: ByPath
) -> Iterator[Problem]:
    by_path: dict[KeyPath, list[ErrorDetails]] = defaultdict(list)
    for error in errors:
        by_path[_written_path(document, error)].append(error)
    for path, group in by_path.items():
        # A union fails once for each member. One that got further into the value is the one that was meant.
        if any(len(other) > len(path) and other[: len(path)] == path for other in by_path):
            continue
        error, kind = group[0], group[0]["type"]
        if kind == "extra_forbidden":
            in_file = document.locate(path).line is not None
            yield path, f"unknown key. {advice(path) or _nearest_key(model, path, in_file=in_file)}"
        elif kind == "missing":
            yield path, "is required. Add it."
        elif kind == "union_tag_invalid":
            context = error["ctx"]
            choices = suggest(context["tag"], _quoted(context["expected_tags"]))
            yield (*path, context["discriminator"].strip("'")), f"{context['tag']!r} is not known. {choices}"
        elif own := [e for e in group if e["type"] in ("value_error", "assertion_error")]:
            yield path, str(own[0]["ctx"]["error"])
        else:
            yield path, _wrong_value(group, time_unit(path))


def _written_path(document: Document, error: ErrorDetails) -> KeyPath:
    """The error's place in the file: Pydantic's own also names the members of unions."""
    path: KeyPath = ()
    for part in error["loc"]:
        if document.get((*path, part), _ABSENT) is not _ABSENT:
            path = (*path, part)
    return (*path, error["loc"][-1]) if error["type"] == "missing" else path


def _nearest_key(model: type[BaseModel], path: KeyPath, *, in_file: bool) -> str:
    known, key = set(key_paths(model)), str(path[-1])
    section = tuple("*" if isinstance(part, int) else part for part in path[:-1])
    siblings = sorted(
        str(other[-1])
        for other in known
        if len(other) == len(path) and all(a in ("*", b) for a, b in zip(other, section, strict=False))
    )
    if "." in key:
        return "Write each part of a dotted key as a section of its own here."
    elsewhere = sorted(dotted(other) for other in known if other[-1] == key and "*" not in other)
    if elsewhere and not difflib.get_close_matches(key, siblings, cutoff=0.8):
        return f"Did you mean {' or '.join(elsewhere)}?" + (" Check the indentation." if in_file else "")
    if difflib.get_close_matches(key.casefold(), ["description"], cutoff=0.8):
        return "It takes text." if is_note(key) else "Did you mean description?"
    return suggest(key, siblings)


def key_paths(annotation: Any, path: KeyPath = ()) -> Iterator[KeyPath]:
    """Every key path that a type allows, with `*` for a list's index or a mapping's free key."""
    origin = get_origin(annotation)
    if origin is None and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            inner = (*path, field.alias or name)
            yield inner
            yield from key_paths(field.annotation, inner)
    else:
        container = isinstance(origin, type) and issubclass(origin, Mapping | list | tuple)
        if isinstance(origin, type) and issubclass(origin, Mapping):
            yield (*path, "*")
        for argument in get_args(annotation):
            yield from key_paths(argument, (*path, "*") if container else path)


def _wrong_value(group: list[ErrorDetails], time_unit: str | None) -> str:
    value = group[0]["input"]
    wanted = dict.fromkeys(_EXPECTED.get(e["type"]) or _requirement(e) for e in group)
    message = f"expected {' or '.join(wanted)}, but found {_shown(value)}."
    words = [word for e in group if e["type"] == "literal_error" for word in _quoted(e["ctx"]["expected"])]
    kinds = {error["type"] for error in group}
    if most := next((error["ctx"]["max_length"] for error in group if error["type"] == "too_long"), 0):
        return _too_long(value, most)
    if isinstance(value, list) and "string_type" in kinds and len(value) == 1:
        return f"{message} YAML reads square brackets as a list. Leave them out, or put quotes around them."
    if not isinstance(value, str):
        return message
    if re.search(r"(?<![\w.])\d+,\d", value):
        return f"{message} Write decimals with a point."
    if "`key: value` pairs" in wanted and re.match(r"[\w.]+:\S", value):
        return f"{message} Put a space after the colon."
    if "`key: value` pairs" in wanted and re.match(r"[\w.]+ ?=", value):
        return f"{message} Write a colon and a space in place of `=`."
    if difflib.get_close_matches(value.casefold(), words):
        return f"{message} {suggest(value, words)}"
    if kinds.intersection(_NUMERIC) and (remedy := _number_remedy(value, time_unit)):
        return f"{message} {remedy}"
    return message


def _too_long(value: Collection[Any], most: int) -> str:
    """Each decimal comma splits one number of a pair in two."""
    message = f"has {len(value):,} entries, and may have at most {most:,}."
    if most == 2 and len(value) <= 4 and sum(type(item) is int for item in value) > 1:
        return f"{message} Write decimals with a point."
    return f"{message} Remove {len(value) - most:,}."


def _number_remedy(text: str, time_unit: str | None) -> str | None:
    if text.startswith("#"):
        return "Correct the formula in the spreadsheet."
    measure = re.fullmatch(r"[-+]?[\d.]+(?:[eE][-+]?\d+)? *(\D.*)", text)
    if time_unit is not None and is_duration(text):
        return "To have it converted, give the process a `time_unit`: s, min, h or d."
    if time_unit is not None and measure and (measure[1][0].isalpha() or measure[1][0] == ":"):
        return "Write a time as one number, in s, min, h or d."
    if is_duration(text):
        return "This is not a time. Give the number alone, and count any period in steps."
    if measure and measure[1] == "%":
        return "Give the amount itself, not a percentage. A share of 5% is 0.05."
    if measure and measure[1][0].isalpha() and is_unit(measure[1]):
        return "Leave the unit out, and give the number in the process's own unit."
    return "Work it out, and write the result." if re.search(r"[\w)] ?[*/^+×] ?[\d(]|\d ?[*/^+×]", text) else None


def _requirement(error: ErrorDetails) -> str:
    context = error.get("ctx", {})
    if "min_length" in context:
        return f"a length of at least {context['min_length']}"
    if "max_length" in context:
        return f"a length of at most {context['max_length']}"
    text = error["msg"].removeprefix("Input should be ")
    return f"a value {text}" if text.startswith(("greater", "less")) else text


def _coerced(written: Any, parsed: Any, path: KeyPath) -> Iterator[Problem]:
    """What Pydantic lets through but nobody means: `true` for a number, and numbers that are not finite."""
    if isinstance(written, dict) and isinstance(parsed, dict):
        for key in written.keys() & parsed.keys():
            yield from _coerced(written[key], parsed[key], (*path, key))
    elif isinstance(written, list) and isinstance(parsed, list | tuple):
        for index, pair in enumerate(zip(written, parsed, strict=False)):
            yield from _coerced(pair[0], pair[1], (*path, index))
    elif isinstance(written, bool) and not isinstance(parsed, bool):
        yield path, f"expected a number, but found {_shown(written)}."
    elif isinstance(parsed, float) and not math.isfinite(parsed):
        yield path, f"expected a finite number, but found {_shown(written)}."


def _quoted(text: str) -> list[str]:
    return re.findall(r"'([^']*)'", text)


def _shown(value: Any) -> str:
    if value is None:
        return "nothing"
    text = _as_written(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def _as_written(value: Any) -> str:
    """As in YAML, and not as in Python."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_as_written(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_as_written, value))}]"
    return "null" if value is None else str(value).lower() if isinstance(value, bool) else repr(value)
