"""The numbers in a column of text."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dctmpc.arrays import Array
from dctmpc.errors import InputError
from dctmpc.io.cells import DECIMAL_OR_THOUSANDS
from dctmpc.io.past.grid import distinct, flags, matches

_PLAIN = r"^[-+]?(?:\d{1,30}(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?0?[0-5]?\d)?$"
_DOUBTFUL = f"^{DECIMAL_OR_THOUSANDS.pattern}$"
_PROBES = 500


class Numbers:
    """The cells that are a number with no thousands separator, or so it seems."""

    def __init__(self, texts: pa.Array) -> None:
        plain = matches(texts, _PLAIN)
        self._doubtful, self._values = matches(texts, _DOUBTFUL), np.full(len(texts), np.nan)
        self._has = {mark: plain & flags(pc.match_substring(texts, mark)) for mark in ".,"}
        self._values[plain] = flags(pc.cast(pc.replace_substring(texts.filter(plain), ",", "."), pa.float64()))

    @property
    def marks(self) -> set[str]:
        """The decimal marks that the cells show."""
        return {mark for mark, has in self._has.items() if np.any(has & ~self._doubtful)}

    def values(self, marks: set[str], *, stated: bool) -> Array:
        """NaN for any other cell. If the table's decimal mark is `stated`, the other one separates thousands."""
        settled = self._has[min(marks)] if len(marks) == 1 else False
        grouped = np.round(1000 * self._values) if stated else np.nan
        return np.where(self._doubtful & np.logical_not(settled), grouped, self._values)


def each_distinct(
    texts: pa.Array, odd: Array, read: Callable[[int], float | tuple[float, ...]], into: Array, among: int
) -> Array:
    """Set `into` for the cells that are `odd`, by reading each different text once. Gives those that cannot be read.

    Where most of `among` cells are odd and a few hundred of them all fail, the rest are not tried.
    """

    def failing(numbers: Iterable[int]) -> Iterable[int]:
        for number in numbers:
            try:
                found[number] = read(int(places[first[number]]))
            except InputError:
                yield number

    places, faulty = np.flatnonzero(odd), np.zeros(len(odd), bool)
    first, which = distinct(texts.take(places))
    found, probes = np.full((len(first), *into.shape[1:]), np.nan), spread(len(first), _PROBES).tolist()
    failed = list(failing(probes))
    if len(failed) == _PROBES and 2 * len(places) > among:
        return odd
    failed += failing(np.delete(np.arange(len(first)), probes).tolist())
    into[places], faulty[places] = found[which], np.isin(which, failed)
    return faulty


def spread(count: int, most: int) -> Array:
    """Indices below `count`, evenly spaced if there would be more than `most`."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
