"""The search for a wild sample, which can be put down when time runs out and taken up at the next step."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from dctmpc.estimation.filtering import Sample


@dataclass
class Trials:
    """How often one step may try doing without some samples. They are counted, so that the step can be repeated."""

    most: float = math.inf
    until: float = math.inf  # on the monotonic clock
    spent: int = 0
    cut: bool = False  # whether one was refused

    def take(self, *, first: bool) -> bool:
        """A search's `first` in a step is made whatever the clock says, so that each search ends."""
        self.cut |= self.spent >= self.most or (not first and time.monotonic() > self.until)
        self.spent += not self.cut
        return not self.cut


class Inquiry(NamedTuple):
    """Into a contradiction. Checkpoints store the names of these fields."""

    groups: list[list[Sample]]  # that are yet to be tried, in order
    suspects: list[Sample]  # those without any one of which all the others agree
    fresh: list[Sample]  # that came with the contradiction, or since
    since: int  # the first step whose samples have changed

    def pursued(self, agree_without: Callable[[list[Sample]], bool], trials: Trials) -> "Inquiry":
        """If the samples do not agree without a whole group, it has no suspect. Otherwise its halves are tried."""
        groups, suspects, before = [group for group in self.groups if group], self.suspects.copy(), trials.spent
        while groups and trials.take(first=trials.spent == before):
            if not agree_without(group := groups.pop(0)):
                continue
            if half := len(group) // 2:
                groups[:0] = group[:half], group[half:]
            else:
                suspects += group
        return self._replace(groups=groups, suspects=suspects)
