"""A sample whose draws are made on other units than those that its statistic sees."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from bootknife_backends import Array, pytree

from ..arrays._segments import Segments
from ._design import Design

_FLOATS = 1 << 23


@pytree("codes")
@dataclass(frozen=True, eq=False)
class Scheme:
    """Domains, a finite population, or several factors of clusters.

    Each factor is drawn for all groups at once. A unit of the part lies in one group, and in one
    cluster of each factor.
    """

    designs: tuple[Design, ...]  # of each factor's clusters
    codes: tuple[Array, ...]  # each unit's cluster in each
    nested: bool = False  # each design's strata are the clusters of the one before
    shrinkage: tuple[float, ...] | None = None  # √(1 − n/N) for each stratum of the first

    @property
    def sources(self) -> tuple[Design, ...]:
        """Those of the factors that vary independently. The top level holds all nested variance."""
        return self.designs[:1] if self.nested else self.designs

    @property
    def dof(self) -> int:
        return max(min(design.n - design.strata.count for design in self.sources), 1)

    def moves(self, values: Array) -> list[Array]:
        """From the units' (units, k) influence values, those of the clusters of each source."""
        be, found = self.designs[0].be, []
        for design, codes in zip(self.sources, self.codes, strict=False):
            found.append(design.centred(be.scatter_sum(values, codes, design.n)))
        if self.shrinkage is not None:
            found[0] = found[0] * self.designs[0].by_stratum(np.array(self.shrinkage))[:, None]
        return found

    def variance(self, groups: Segments, values: Array) -> Array:
        """Of each group's total of (units, k) values: (groups, k)."""
        be, xp, found = groups.be, groups.be.xp, []
        step = max(_FLOATS // math.prod(values.shape), 1)
        for first in range(0, groups.count, step):
            own = groups.owner()[:, None] == be.arange(min(step, groups.count - first)) + first
            each = xp.reshape(xp.where(own[..., None], values[:, None, :], 0.0), (groups.total, -1))
            total = 0.0
            for design, u in zip(self.sources, self.moves(each), strict=True):
                n = np.maximum(design.observations, 2.0)
                total = total + xp.sum(u * u * design.by_stratum(n / (n - 1))[:, None], axis=0)
            found.append(xp.reshape(total, (-1, values.shape[1])))
        return xp.concat(found)
