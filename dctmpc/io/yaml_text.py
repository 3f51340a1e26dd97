"""YAML 1.2 with line numbers: `1e-3` is a number, `NO` is text, and a key given twice is an error."""

from __future__ import annotations

import io
import re
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode
from ruamel.yaml.reader import ReaderError
from ruamel.yaml.representer import SafeRepresenter

from dctmpc.errors import InputError
from dctmpc.io.document import Document, KeyPath, Location, dotted
from dctmpc.io.encoding import UNREADABLE, read_text, unfenced
from dctmpc.io.spelling import appearance
from dctmpc.io.yaml_slips import comma_in_braces, comma_in_list, equals_for_colon, plain_text, syntax_remedy

MAX_BYTES = 2_000_000
MAX_DEPTH = 32
MAX_VALUES = 500_000  # counted with aliases expanded

_NO_BREAK_SPACE = "\xa0"  # text pasted from a web page has these for spaces
_STANDARD_TAG = "tag:yaml.org,2002:"
_PLAIN_TAGS = {"map", "seq", "str", "int", "float", "bool", "null", "timestamp", "merge", "value"}
_INTEGER = re.compile(r"[-+]?[0-9]{1,100}")
_FLOAT = re.compile(r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN)")
_WORDS: dict[str, bool | None] = {
    **dict.fromkeys(("", "~", "null", "Null", "NULL")),
    **dict.fromkeys(("true", "True", "TRUE"), True),
    **dict.fromkeys(("false", "False", "FALSE"), False),
}


def read_yaml(path: Path) -> Document:
    return parse_yaml(unfenced(read_text(path, MAX_BYTES)), str(path))


def parse_yaml(text: str, source: str, *, numbered: bool = True) -> Document:
    """Parse one document. `source` names it in messages, with line numbers unless `numbered` is false."""
    builder = _Builder(source, numbered)
    try:
        root = YAML(typ="safe", pure=True).compose(text.replace(_NO_BREAK_SPACE, " "))
    except MarkedYAMLError as error:
        raise InputError(_syntax_message(error, text, builder)) from None
    except ReaderError as error:
        where = builder.location(text.count("\n", 0, error.position))
        raise InputError(f"{where}: holds a control character. Save the file as plain UTF-8 text.") from None
    except (YAMLError, AssertionError, ValueError) as error:  # ruamel asserts on an unknown %YAML version
        raise InputError(f"{source}: is not valid YAML ({error}).") from None
    except RecursionError:
        raise InputError(f"{source}: is nested more than {MAX_DEPTH} levels deep. Flatten it.") from None
    builder.locations[()] = builder.location(root.start_mark.line if root else 0, root)
    return Document(None if root is None else builder.build(root, ()), builder.locations)


def dump_yaml(data: Any) -> str:
    """Text that `parse_yaml` reads back as `data`."""
    yaml, stream = YAML(typ="safe", pure=True), io.StringIO()
    yaml.Representer = _Representer
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.width = 120
    yaml.dump(data, stream)
    return stream.getvalue().replace(_NO_BREAK_SPACE, "\\_")


class _Representer(SafeRepresenter):
    """Quotes all text but simple words, so that none reads back as a number or as punctuation."""

    def represent_text(self, text: str) -> ScalarNode:
        simple = re.fullmatch(r"[A-Za-z_][\w./-]*", text) and text not in _WORDS
        return self.represent_scalar(f"{_STANDARD_TAG}str", text, style=None if simple else '"')


_Representer.add_representer(str, _Representer.represent_text)


def _syntax_message(error: MarkedYAMLError, text: str, builder: _Builder) -> str:
    mark, problem = error.problem_mark or error.context_mark, str(error.problem or error.context)
    lines = text.replace(_NO_BREAK_SPACE, " ").split("\n")
    if remedy := syntax_remedy(error, "".join(lines[mark.line : mark.line + 1]), mark.column):
        return f"{builder.location(mark.line)}: {remedy}"
    if (index := equals_for_colon(error, lines)) is not None:
        return f"{builder.location(index)}: is not valid YAML. Write a colon and a space in place of `=`."
    if error.context and error.context_mark and error.context_mark.line != mark.line:
        problem += f", {error.context} that starts on line {error.context_mark.line + 1}"
    suspects = "indentation, colons and brackets" if builder.numbered else "colons and brackets"
    return f"{builder.location(mark.line)}: is not valid YAML ({problem}). Check the {suspects}."


class _Builder:
    """Builds plain data from parsed nodes. No tag is ever constructed, so a file cannot run code."""

    def __init__(self, source: str, numbered: bool) -> None:
        self.source, self.numbered = source, numbered
        self.locations: dict[KeyPath, Location] = {}
        self.values = 0

    def location(self, index: int, node: Node | None = None) -> Location:
        text = node.value if isinstance(node, ScalarNode) else None
        return Location(self.source, index + 1 if self.numbered else None, text)

    def refuse(self, node: Node, message: str) -> InputError:
        return InputError(f"{self.location(node.start_mark.line)}: {message}")

    def count(self, node: Node, depth: int) -> None:
        self.values += 1
        if depth > MAX_DEPTH:
            raise self.refuse(node, f"is nested more than {MAX_DEPTH} levels deep, or refers to itself. Flatten it.")
        if self.values > MAX_VALUES:
            raise self.refuse(node, f"the file expands to more than {MAX_VALUES:,} values. Use fewer aliases.")

    def build(self, node: Node, path: KeyPath) -> Any:
        self.count(node, len(path))
        if (tag := str(node.tag).removeprefix(_STANDARD_TAG)) not in _PLAIN_TAGS:
            raise self.refuse(node, f"the tag {tag} is not supported. Write a plain value.")
        if isinstance(node, MappingNode):
            entries = self.entries(node, path, len(path))
            return {name: self.child(key, value, (*path, name)) for name, (key, value) in entries.items()}
        if isinstance(node, SequenceNode):
            if node.flow_style and (slip := comma_in_list(node.value)):
                raise self.refuse(node, f"{dotted(path)}: {slip}".removeprefix(": "))
            return [self.child(item, item, (*path, index)) for index, item in enumerate(node.value)]
        text = self.text(node)
        marked_as_text = tag == "str" and node.ctag.handle is not None
        return text if _quoted(node) or marked_as_text else scalar(text)

    def child(self, marker: Node, node: Node, path: KeyPath) -> Any:
        self.locations[path] = self.location(marker.start_mark.line, node)
        return self.build(node, path)

    def text(self, node: Node) -> str:
        if not isinstance(node, ScalarNode):
            raise self.refuse(node, "a key must be plain text. Check the braces and colons.")
        if UNREADABLE in node.value:
            raise self.refuse(node, f"{node.value!r} is not UTF-8, and its code page is unknown. Save it as UTF-8.")
        return str(node.value)

    def entries(self, node: Node, path: KeyPath, depth: int) -> dict[str, tuple[Node, Node]]:
        """A mapping's key and value nodes by name, with those merged in by `<<`. Keys are always text."""
        self.count(node, depth)
        if not isinstance(node, MappingNode):
            raise self.refuse(node, "`<<` merges keys, so it needs a mapping or a list of mappings.")
        self.check_braces(node, path)
        own: dict[str, tuple[Node, Node]] = {}
        merged: dict[str, tuple[Node, Node]] = {}
        seen: dict[str, Node] = {}
        for key, value in node.value:
            name = self.text(key)
            if name == "<<" and not _quoted(key):
                for other in value.value if isinstance(value, SequenceNode) else [value]:
                    merged = self.entries(other, path, depth + 1) | merged
            elif appearance(name) in seen:
                first = seen[appearance(name)].start_mark.line + 1
                raise self.refuse(key, f"{dotted((*path, name))}: is given twice (first on line {first}). Remove one.")
            else:
                own[name], seen[appearance(name)] = (key, value), key
        return merged | own

    def check_braces(self, node: MappingNode, path: KeyPath) -> None:
        """`{a: 0,4}` and `{a:0.4}` are valid YAML, but each has a key without a value that nobody meant."""
        for index, (key, value) in enumerate(node.value if node.flow_style else ()):
            if _quoted(key) or plain_text(value) != "":
                continue
            name = self.text(key)
            if match := re.fullmatch(r"([^:]+):(.+)", name):
                where = dotted((*path, match[1]))
                raise self.refuse(key, f"{where}: needs a space after the colon. Write {match[1]}: {match[2]}.")
            owner, before = node.value[index - 1]
            if index and (slip := comma_in_braces(self.text(owner), before, key)):
                raise self.refuse(key, f"{dotted((*path, self.text(owner)))}: {slip}")


def _quoted(node: Node) -> bool:
    return isinstance(node, ScalarNode) and bool(node.style)


def scalar(text: str) -> Any:
    """What `text` means without quotes."""
    if text in _WORDS:
        return _WORDS[text]
    if _INTEGER.fullmatch(text):
        return int(text)
    if _FLOAT.fullmatch(text):
        return float(text)
    return float(text.replace(".", "")) if _NOT_FINITE.fullmatch(text) else text
