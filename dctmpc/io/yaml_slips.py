"""What was meant where YAML refuses a text, or would read it in a way that nobody means."""

from __future__ import annotations

import itertools
import re

from ruamel.yaml.error import MarkedYAMLError
from ruamel.yaml.nodes import Node, ScalarNode

_WHOLE, _FRACTION = r"[-+−]?(?:0|[1-9][0-9]*)", r"[0-9]+(?:[eE][-+]?[0-9]+)?"
# In the text of a list: two numbers that cling to one comma and to nothing else, or a second one such as 05.
_CLINGING = re.compile(rf"(?<![^\s;])({_WHOLE}),({_FRACTION})(?=$|,\s|[\s;])")
_ZERO_LED = re.compile(rf"(?<![^\s;,])({_WHOLE}),(0{_FRACTION})(?=$|[\s;,])")
_VALUE = re.compile(r"(?:^|[{,])\s*(?:- +)?[^\s:{,][^:{,]*: +")
_RESERVED = "%@`*&!|>?"


def syntax_remedy(error: MarkedYAMLError, line: str, column: int) -> str | None:
    """For an error at `column` of `line`, unless it may lie in the indentation or the brackets."""
    problem, line = str(error.problem or error.context), re.sub(r"\s#.*", "", line).rstrip()
    if "'\\t'" in problem:
        return "YAML does not allow a tab here. Use spaces."
    if "escape" in problem:
        return "YAML reads a backslash between double quotes as an escape. Use single quotes, or write / instead."
    keys = [match for match in _VALUE.finditer(line) if match.end() <= column]
    start = keys[-1].end() if keys else len(line) - len(line.lstrip(" -"))
    in_braces = line.count("{", 0, start) > line.count("}", 0, start)
    value = re.split(r"[,}]", line[start:])[0].rstrip() if in_braces else line[start:]
    quote = f'Put quotes around the value: "{value[:60]}".'
    if problem.startswith("sequence entries are not allowed") and value != "-":
        return "YAML reads `- ` as a list. Remove the space after the minus sign."
    if value == "-" or (value.startswith(tuple(_RESERVED)) and (keys or not line.startswith("%YAML"))):
        return f"YAML gives `{value[0]}` a meaning of its own at the start of a value. {quote}"
    if problem.endswith("cannot start any token") and line[column : column + 1] in tuple(_RESERVED):
        return f"YAML gives `{line[column]}` a meaning of its own here. {quote}"
    if keys and problem.startswith("mapping values are not allowed"):
        if re.search(r"\?.* :", value):
            return "There are no conditions such as `a ? b : c`. Use min or max, or a switch made with tanh."
        return f"YAML reads the second colon on this line as another key. {quote} If it is a key, give it a new line."
    if keys and re.fullmatch(r"\[[^][,]*\]\s*[-+*/^].*", value):
        return "YAML reads square brackets as a list. In an equation, use ( and )."
    return None


def equals_for_colon(error: MarkedYAMLError, lines: list[str]) -> int | None:
    """The index of a line such as `K = 0.5`, which YAML notices only at the next key."""
    end = (error.problem_mark or error.context_mark).line
    for index in range(min(end, len(lines) - 1), -1, -1):
        if re.match(r"\s*[\w.]+ *=[^=:]*$", lines[index].split("#")[0]):
            return index
        if index < end and ":" in lines[index].split("#")[0]:
            break
    return None


def comma_in_list(items: list[Node]) -> str | None:
    """`[190,5, 210,5]` is two numbers to its writer, and four to YAML. `[1,2,3]` is three to both."""
    gaps = [_gap(before, after) for before, after in itertools.pairwise(items)]
    text = "".join((plain_text(item) or "_") + gap for item, gap in zip(items, [*gaps, ""], strict=False))
    pairs = list(_CLINGING.finditer(text))
    # Where only the ends of lines set pairs apart, any other bare comma shows that this is how the writer separates.
    spaced = " " in text or ";" in text or ("\n" in text and len(pairs) == gaps.count(","))
    if not (match := (pairs[0] if pairs and spaced else None) or _ZERO_LED.search(text)):
        return None
    whole, fraction = match.groups()
    thousands = f" Thousands take no comma: {whole}{fraction}." * (len(fraction) == 3 and whole != "0")
    return (
        f"{whole},{fraction} would be read as two values. Write decimals with a point: {whole}.{fraction}.{thousands} "
        "If you mean two, put a space after the comma."
    )


def comma_in_braces(owner: str, value: Node, stray: Node) -> str | None:
    """For the key `stray`, which has no value, and follows `owner: value`."""
    before, after = plain_text(value) or "", plain_text(stray) or ""
    whole, fraction = re.search(r"(?<![\w.])[-+]?[0-9]+$", before), re.match(_FRACTION, after)
    unclosed = before.count("(") > before.count(")")
    if whole and fraction and (whole[0] == before or not unclosed):
        remedy = f"Write decimals with a point: {whole[0]}.{fraction[0]}."
        if _gap(value, stray) != ",":
            remedy += " Put several values between [ and ]."
        return f"the comma in {whole[0]},{fraction[0]} starts a new key. {remedy}"
    if unclosed or (before and owner in ("name", "unit", "description") and value.end_mark.line == stray.end_mark.line):
        return f"between braces, the comma after {before!r} starts a new key. Put quotes around the whole value."
    return None


def plain_text(node: Node) -> str | None:
    """The text of a scalar without quotes."""
    return str(node.value) if isinstance(node, ScalarNode) and not node.style else None


def _gap(before: Node, after: Node) -> str:
    if after.start_mark.line != before.end_mark.line:
        return ",\n"
    return "," if after.start_mark.column == before.end_mark.column + 1 else ", "
