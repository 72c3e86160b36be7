"""One draw of clusters, for all the groups that hold rows of them."""

from functools import cached_property

from bootknife_backends import Array

from ..design._design import Design
from ..design._sample import SharedClusters
from ._batch import Draws


class Shared(Draws):
    """`source` is drawn from the distinct clusters. A group that lacks some varies in size."""

    def __init__(self, design: Design, shared: SharedClusters, source: Draws) -> None:
        full = shared.complete and source.slots is not None and source.slots == source.design.groups
        weights = design.be.take(source.weights, shared.cluster_of_unit, 1)
        super().__init__(design, weights=weights, slots=design.groups if full else None)

    @cached_property
    def inflation(self) -> Array:  # type: ignore[override]
        return self.be.floats(self.design.groups.lengths()) / self.totals()
