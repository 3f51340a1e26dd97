"""Cross-sections: products of scaled simplices, one for each group of states. A box has one state a group.

With s = x − x°, a section is given by α (one a state) and β (one a group), stacked as h:

    −s[i] ≤ α[i],     Σ_{i in group} s[i] / scale[i] ≤ β[group].

At a vertex, each group has at most one state raised from −α[i], by extent[i] = scale[i] · (β + Σ α / scale).
"""

import itertools
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dctmpc.arrays import Array


class VertexTables(NamedTuple):
    """`raised[table, group, vertex]` marks the raised rows, then the inputs at the top of their noise.

    Each group lists only the `counts[table, group]` vertices that its states' next values can tell apart.
    Table 0 is for the first section, which is always a box, and table 1 for the later ones.
    """

    group: Int[Array, " row"]
    scale: Float[Array, " row"]
    raised: Float[Array, "2 group _ _"]
    counts: Int[Array, "2 group"]


class TubeShape:
    """Builds the vertex tables for each pattern of nonzero gains and widths that turns up."""

    def __init__(
        self, groups: Sequence[Sequence[int]], scale: Float[Array, " row"], depends: Bool[Array, "row y"]
    ) -> None:
        """`depends` tells whether each state's next value depends on each entry of y = (x, u)."""
        self._groups, self._scale, self._depends = groups, np.array(scale, float), depends
        self._group = np.array([next(g for g, group in enumerate(groups) if i in group) for i in range(len(scale))])
        # Without networks no vertex has to be listed, since the worst one can be worked out.
        self.bare = VertexTables(
            self._group, self._scale, np.zeros((2, len(groups), 0, 0)), np.zeros((2, len(groups)), int)
        )
        self._cached = lru_cache(maxsize=64)(self._build)

    def tables(
        self, uncertain: Bool[Array, " row"], feedback: Bool[Array, "input row"], *, noisy: bool
    ) -> VertexTables:
        """For the states that are uncertain at the start, and the (input, state) pairs that have a gain."""
        return self._cached(uncertain.tobytes(), feedback.tobytes(), noisy)

    def _build(self, uncertain_bits: bytes, feedback_bits: bytes, noisy: bool) -> VertexTables:
        nx, ny = self._depends.shape
        uncertain, feedback = np.frombuffer(uncertain_bits, bool), np.frombuffer(feedback_bits, bool).reshape(-1, nx)
        first, later = [], []
        for group in self._groups:
            reads: Array = self._depends[list(group)].max(axis=0)
            inputs = np.flatnonzero(reads[nx:] & feedback.any(axis=1))
            felt = reads[:nx] | feedback[inputs].any(axis=0)
            first.append(_vertices([[i] for i in np.flatnonzero(reads[:nx] & uncertain)], ny))
            factors = [[i for i in members if felt[i]] for members in self._groups]
            later.append(_vertices(factors + [[nx + a] for a in inputs if noisy], ny))
        counts = np.array([[len(table) for table in tables] for tables in (first, later)])
        raised = np.zeros((*counts.shape, counts.max(), ny))
        for t, g in np.ndindex(counts.shape):
            raised[t, g, : counts[t, g]] = (first, later)[t][g]
        return VertexTables(self._group, self._scale, raised, counts)


def _vertices(factors: Sequence[Sequence[Any]], size: int) -> Array:
    """Every way to raise at most one entry from each factor."""
    choices = list(itertools.product(*([None, *factor] for factor in factors)))
    table = np.zeros((len(choices), size))
    for row, chosen in zip(table, choices, strict=True):
        row[[i for i in chosen if i is not None]] = 1
    return table
