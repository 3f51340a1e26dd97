"""Names of actuators, which overlap where one is an element of the other, an array."""

from __future__ import annotations

import re

# It comes first, since any ending may be part of a node's own name.
_ELEMENT = re.compile(r"element=(?P<element>(?:0|[1-9]\d{0,4})(?:,(?:0|[1-9]\d{0,4}))*);", re.ASCII)


def whole_of(name: str) -> str:
    """The array that it is an element of, or else itself."""
    return name[match.end() :] if (match := _ELEMENT.match(name)) else name


def element_of(name: str) -> tuple[int, ...]:
    """Its index in each dimension, and none for a whole."""
    return tuple(map(int, match["element"].split(","))) if (match := _ELEMENT.match(name)) else ()


class Owners:
    """Who has which actuator."""

    def __init__(self) -> None:
        self._owners: dict[str, dict[tuple[int, ...], str]] = {}

    def rival(self, name: str, owner: str) -> str | None:
        """Give it to `owner`, and return any other who has all or part of it already."""
        element, parts = element_of(name), self._owners.setdefault(whole_of(name), {})
        holders = (parts.get(element), parts.get(())) if element else tuple(parts.values())
        parts.setdefault(element, owner)
        return next((holder for holder in holders if holder not in (None, owner)), None)
