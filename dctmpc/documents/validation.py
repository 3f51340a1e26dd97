"""Check a document against a Pydantic model, and word each failure for the person who wrote the file."""

from __future__ import annotations

import difflib
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from dctmpc.documents.document import Document, KeyPath, Problem, dotted

Model = TypeVar("Model", bound=BaseModel)

_ABSENT = object()
_EXPECTED = {
    **dict.fromkeys(("int_type", "int_parsing", "int_from_float"), "a whole number"),
    **dict.fromkeys(("float_type", "float_parsing"), "a number"),
    **dict.fromkeys(("bool_type", "bool_parsing"), "true or false"),
    **dict.fromkeys(("list_type", "tuple_type"), "a list such as [a, b]"),
    **dict.fromkeys(("dict_type", "mapping_type", "model_type", "model_attributes_type"), "`key: value` pairs"),
    "string_type": "text",
    "finite_number": "a finite number",
}


def validate(model: type[Model], document: Document, path: KeyPath = ()) -> Model:
    """The part of `document` at `path` as a `model`, or an InputError that lists all that is wrong with it."""
    data = document.get(path)
    try:
        result = model.model_validate(data)
    except ValidationError as error:
        found = list(_problems(model, document.at(path), error.errors()))
    else:
        found = list(_coerced(data, result.model_dump(by_alias=True), ()))
        if not found:
            return result
    raise document.error((path + inner, message) for inner, message in found)


def suggest(word: object, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to `word`, or lists them all."""
    by_case = {choice.casefold(): choice for choice in choices}
    if close := difflib.get_close_matches(str(word).casefold(), by_case, n=1):
        return f"Did you mean {by_case[close[0]]}?"
    return f"Choose from: {', '.join(by_case.values())}." if by_case else "Remove it."


def _problems(model: type[BaseModel], document: Document, errors: list[ErrorDetails]) -> Iterator[Problem]:
    by_path: dict[KeyPath, list[ErrorDetails]] = defaultdict(list)
    for error in errors:
        by_path[_written_path(document, error)].append(error)
    for path, group in by_path.items():
        # A union fails once for each member. One that got further into the value is the one that was meant.
        if any(len(other) > len(path) and other[: len(path)] == path for other in by_path):
            continue
        error, kind = group[0], group[0]["type"]
        if kind == "extra_forbidden":
            yield path, _unknown_key(model, path, in_file=document.locate(path).line is not None)
        elif kind == "missing":
            yield path, "is required. Add it."
        elif kind == "union_tag_invalid":
            context = error["ctx"]
            choices = suggest(context["tag"], _quoted(context["expected_tags"]))
            yield (*path, context["discriminator"].strip("'")), f"{context['tag']!r} is not known. {choices}"
        elif own := [e for e in group if e["type"] in ("value_error", "assertion_error")]:
            yield path, str(own[0]["ctx"]["error"])
        else:
            yield path, _wrong_value(group)


def _written_path(document: Document, error: ErrorDetails) -> KeyPath:
    """The error's place in the file: Pydantic's own also names the members of unions."""
    path: KeyPath = ()
    for part in error["loc"]:
        if document.get((*path, part), _ABSENT) is not _ABSENT:
            path = (*path, part)
    return (*path, error["loc"][-1]) if error["type"] == "missing" else path


def _unknown_key(model: type[BaseModel], path: KeyPath, *, in_file: bool) -> str:
    known, key = set(key_paths(model)), str(path[-1])
    section = tuple("*" if isinstance(part, int) else part for part in path[:-1])
    siblings = sorted(
        str(other[-1])
        for other in known
        if len(other) == len(path) and all(a in ("*", b) for a, b in zip(other, section, strict=False))
    )
    if "." in key:
        return "unknown key. Write each part of a dotted key as a section of its own here."
    elsewhere = sorted(dotted(other) for other in known if other[-1] == key and "*" not in other)
    if elsewhere and not difflib.get_close_matches(key, siblings, cutoff=0.8):
        return f"unknown key. Did you mean {' or '.join(elsewhere)}?" + (" Check the indentation." if in_file else "")
    return f"unknown key. {suggest(key, siblings)}"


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


def _wrong_value(group: list[ErrorDetails]) -> str:
    value = group[0]["input"]
    wanted = dict.fromkeys(_EXPECTED.get(e["type"]) or _requirement(e) for e in group)
    message = f"expected {' or '.join(wanted)}, but found {_shown(value)}."
    words = [word for e in group if e["type"] == "literal_error" for word in _quoted(e["ctx"]["expected"])]
    if isinstance(value, str) and re.fullmatch(r"[-+]?\d+,\d+", value):
        return f"{message} Write decimals with a point."
    if isinstance(value, str) and "`key: value` pairs" in wanted and re.match(r"[\w.]+:\S", value):
        return f"{message} Put a space after the colon."
    if isinstance(value, str) and difflib.get_close_matches(value.casefold(), words):
        return f"{message} {suggest(value, words)}"
    return message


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
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
