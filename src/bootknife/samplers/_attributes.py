"""The attributes by which a sampler written for 0.1 describes itself, in terms of a `Law`."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from bootknife_backends import HOST, Array

from ..arrays._types import Data, Record
from ..design._design import Design
from ..design._sample import Part, Sample
from ._law import Law, multinomial_law, stratum_sizes

ANY_DESIGN = Design.of(HOST, [2])  # for the parts of a law that no design changes
_NAMES = (
    *("intervals", "narrowness", "excess", "run_length", "inner"),
    *("makes_data", "keyed", "extends", "enumerates"),
)


@dataclass(frozen=True, eq=False)
class ListedLaw(Law):
    """Its sampler names the methods that suit it, the default first."""

    methods: tuple[str, ...] = ()
    limitation: str = ""


class Attributes:
    """Each reads the class's own law. A subclass that overrides one changes that law."""

    suitable_methods: ClassVar[Callable[[Law], tuple[str, ...]]]  # from the interval methods
    limitation = "its theory assumes other resamples"
    cost = 8

    def law(self, design: Design) -> Law:
        """What it says about its resamples. The default allows the simplest intervals."""
        return self.as_overridden(self._stated(design), design)

    def _stated(self, design: Design = ANY_DESIGN) -> Law:
        if type(self).law is not Attributes.law:
            return self.law(design)
        ratio = multinomial_law(design).variance_ratio
        simple = ("percentile", "normal", "basic", "bc")
        return ListedLaw("counts", frozenset(), ratio, methods=simple, limitation=self.limitation)

    @property
    def intervals(self) -> tuple[str, ...]:
        return Attributes.suitable_methods(self._stated())

    makes_data = property(lambda self: self._stated().kind == "data")
    keyed = property(lambda self: "chunks" in self._stated().honours)
    extends = property(lambda self: self._stated().extends)
    enumerates = property(lambda self: self._stated().exact)

    def narrowness(self, n: Array) -> Array:
        ratio = self._stated(Design.of(HOST, np.ravel(n))).variance_ratio
        return (
            n / (n - 1) if ratio is None else np.reshape(1 / ratio + 0 * np.ravel(n), np.shape(n))
        )

    def excess(self, design: Design) -> Array | None:
        return self._stated(design).rescaling

    def run_length(self, sample: Sample) -> int:
        return math.lcm(*(self._stated(part.design).run for part in sample.parts))

    def inner(self) -> Data:
        """The sampler that resamples its resamples, if not the one that its law implies."""
        return None

    def as_overridden(self, law: Law, design: Design) -> Law:
        if not (own := _overridden(type(self))):  # type: ignore[arg-type]
            return law
        law = replace(
            law,
            kind="data" if self.makes_data else law.kind,
            honours=law.honours - {"chunks"} | ({"chunks"} if self.keyed else set()),
            variance_ratio=1 / self.narrowness(stratum_sizes(design)),
            run=self.run_length(Sample((Part(design, design.groups, (), (), ()),))),
            rescaling=self.excess(design),
            extends=self.extends,
            exact=self.enumerates,
        )
        if "intervals" not in own:
            return law
        listed: Record = {"methods": self.intervals, "limitation": self.limitation}
        return ListedLaw(**vars(law) | listed)


@functools.lru_cache(256)
def _overridden(kind: type) -> set[str]:
    return {name for name in _NAMES if getattr(kind, name) is not getattr(Attributes, name)}
