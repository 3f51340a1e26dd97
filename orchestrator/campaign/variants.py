"""Expand `variants` into the values that each variant assigns."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from dctmpc import InputError
from dctmpc.io import Document, KeyPath, Location, dotted, is_note, leaves
from orchestrator.campaign.schema import CAMPAIGN_KEYS, CHANGES, MAX_RUNS, CampaignSettings, public_key
from orchestrator.campaign.shorthand import implied_key

Assignments = dict[KeyPath, Document]
Axis = list[Assignments]  # a variant takes one entry from each axis
Resolver = Callable[[Assignments], object]

_NAME: KeyPath = ("name",)
_MAX_NAME_LENGTH = 200


@dataclass(frozen=True)
class Variant:
    name: str | None
    assignments: Assignments


class Range(NamedTuple):
    """The values that a key may take, with both ends."""

    key: str
    low: float
    high: float
    whole: bool
    place: Location

    def at(self, share: float) -> float:
        if self.whole:
            return math.ceil(self.low) + int(share * (self.high - math.ceil(self.low) + 1))
        return self.low + share * (self.high - self.low)

    def assigned(self, value: float) -> Assignments:
        return assignments(self.key, Document(value, {(): self.place}))


def assignments(key: str, value: Document) -> Assignments:
    """Spell `key: value` out leaf by leaf, so that `plant.parameters: {a: 1}` equals `plant.parameters.a: 1`."""
    found: Assignments = {}
    for inner, leaf in leaves(value.data):
        path = tuple(part.strip() for name in (key, *inner) for part in str(name).split("."))
        if not all(path):
            raise InputError(f"{value.locate(inner)}: {key!r} is not a key. Write a path such as controller.horizon.")
        if path[0] == "process" and len(path) > 1:
            path = (CHANGES, *path[1:])
        if len(path) != 2 or not is_note(path[1]):  # deeper down, such a key may be a name from the process
            found[path + implied_key(path, leaf)] = value.at(inner)
    return found


def build_axes(document: Document, settings: CampaignSettings, resolve: Resolver) -> list[Axis]:
    """The axes of the campaign. `resolve` gives the value that one assigned key takes once it is validated."""
    variants, axes = settings.variants, []
    for section, entries in (("list", variants.listed), ("table", variants.table)):
        if entries:  # a table's file has been read into rows by now
            axes.append([_list_entry(document, ("variants", section, i)) for i in range(len(entries))])
    axes += [_grid_axis(document, ("variants", "grid"), inner) for inner, _ in leaves(variants.grid) if inner]
    count = math.prod(map(len, axes)) * (variants.sample.count if variants.sample else 1)
    if count * settings.repeats > MAX_RUNS:
        raise too_many_runs(document)
    if variants.sample:
        axes.append(_sample_axis(document, variants.sample.count, settings.seed, resolve))
    check_keys(axes)
    return axes


def expand(axes: list[Axis]) -> Iterator[Variant]:
    for entries in itertools.product(*axes):
        merged = {path: value for entry in entries for path, value in entry.items()}
        name = merged.pop(_NAME, None)
        yield Variant(None if name is None else _name(name), merged)


def too_many_runs(document: Document) -> InputError:
    return document.error([(("variants",), f"gives more than the limit of {MAX_RUNS:,} runs. Use fewer, or split it.")])


def _name(value: Document) -> str:
    text = value.as_text(()).data
    if not isinstance(text, str) or not 0 < len(text.strip()) <= _MAX_NAME_LENGTH:
        raise InputError(f"{value.locate(())}: name: expected text of 1 to {_MAX_NAME_LENGTH} characters.")
    return text.strip()


def _list_entry(document: Document, at: KeyPath) -> Assignments:
    entry: Assignments = {}
    for key in itertools.filterfalse(is_note, document.get(at)):
        for path, value in assignments(key, document.at((*at, key))).items():
            if path in entry:
                raise document.error([((*at, key), f"sets {dotted(path)} a second time. Remove one.")])
            entry[path] = value
    return entry


def _grid_axis(document: Document, section: KeyPath, inner: KeyPath) -> Axis:
    at = section + inner
    values = document.get(at)
    if not isinstance(values, list) or not values:
        raise document.error([(at, "expected a list of at least one value, such as [a, b].")])
    return [assignments(dotted(inner), document.at((*at, i))) for i in range(len(values))]


def _sample_axis(document: Document, count: int, seed: int, resolve: Resolver) -> Axis:
    """A Latin hypercube: each range is cut into `count` equal parts, and each part is used once."""
    from scipy.stats import qmc  # slow to import, and most campaigns never need it

    ranges = read_ranges(document, ("variants", "sample", "ranges"), resolve)
    axis: Axis = [{} for _ in range(count)]
    for entry, shares in zip(axis, qmc.LatinHypercube(len(ranges), rng=seed).random(count).tolist(), strict=True):
        for item, share in zip(ranges, shares, strict=True):
            entry.update(item.assigned(item.at(share)))
    return axis


def read_ranges(document: Document, section: KeyPath, resolve: Resolver) -> list[Range]:
    """In the order of their keys."""
    ranges = []
    for inner, _ in sorted(leaves(document.get(section)), key=lambda item: dotted(item[0])):
        at, key, ends = section + inner, dotted(inner), document.get(section + inner)
        if isinstance(ends, list):  # an end may be in quotes, or have a unit
            written = [document.at((*at, i)) for i in range(len(ends))]
            ends = [resolve(assignments(key, end)) if isinstance(end.data, str) else end.data for end in written]
        numbers = isinstance(ends, list) and all(type(end) in (int, float) and math.isfinite(end) for end in ends)
        if not numbers or len(ends) != 2 or ends[0] > ends[1]:
            hint = " Write decimals with a point." * (numbers and len(ends) > 2)
            raise document.error([(at, f"expected [low, high]: two numbers, the smaller first.{hint}")])
        whole = isinstance(resolve(assignments(key, document.at((*at, 1)))), int)
        if ".options." in key:  # which have no type, so that one end alone does not make them whole
            whole &= isinstance(ends[0], int)
        if key.startswith("process."):  # whose values have no type until the process is read
            whole = key == "process.steps"
        ranges.append(Range(key, ends[0], ends[1], whole, document.locate(at)))
    return ranges


def check_keys(axes: list[Axis]) -> None:
    taken: Assignments = {}
    for axis in axes:
        own = {path: value for entry in axis for path, value in entry.items()}
        for path, value in own.items():
            where = f"{value.locate(())}: {public_key(path)}"
            if (path[0] in CAMPAIGN_KEYS and path != _NAME) or is_note(dotted(path)):
                raise InputError(f"{where}: holds for the whole campaign and cannot be varied. Set it at the top.")
            if path in taken:
                raise InputError(f"{where}: is already varied at {taken[path].locate(())}. Vary it in one place.")
        taken |= own
