"""What there is to say of a log's lines."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dctmpc.io.document import Location

SHOWN, SHOWN_LIVE = 3, 20  # flaws of one kind
LONGEST_SHOWN = 40  # characters of a cell

Reason = str | Callable[[int], str]  # what is wrong with a line, and the remedy


class Flaw(NamedTuple):
    line: int
    text: str  # with the place
    harmless: bool = False  # nothing needs correcting


def flaws_of(file: str, lines: ArrayLike, reason: Reason, most: int = SHOWN, *, harmless: bool = False) -> list[Flaw]:
    """One for each of the first lines. The last says how many more there are."""
    first = (every := np.atleast_1d(lines))[: most + (len(every) == most + 1)].tolist()
    texts = [f"{Location(file, line)}: {reason if isinstance(reason, str) else reason(line)}" for line in first]
    if more := len(every) - len(first):
        texts[-1] += f" There are {more:,} more like it, up to line {every.max()}."
    return [Flaw(line, text, harmless) for line, text in zip(first, texts, strict=True)]
