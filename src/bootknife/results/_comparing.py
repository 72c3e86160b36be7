"""The methods by which a result gives others, or ranks its values."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Self

from bootknife_backends import Array

from ..arrays._checks import choice, warn
from ..arrays._types import Data, Function
from ..engine._layout import Layout
from ..engine._replicates import Replicates
from ..engine._steps import KINDS, Compared, Picked, Step
from ._base import Result
from ._interval import Interval
from ._rivals import Rivals, by_name, mapped


class Comparing(Result):
    resampled: Replicates

    def _warned(self) -> Self:
        raise NotImplementedError

    def interval(self, *arguments: Data, **options: Data) -> Interval:
        raise NotImplementedError

    def _after(self, step: Step, layout: Layout) -> Self:
        if self._core().ndim > 2:
            raise TypeError(
                "This result is batched by vmap. Transform it inside the function that is mapped."
            )
        be, found = self.be, self.resampled.transformed(step)
        result = replace(self, resampled=found, layout=layout)  # type: ignore[type-var]
        if isinstance(step, Picked) or not be.concrete(found.status) or not int(found.status):
            return result
        if not be.xp.all(finite := be.xp.isfinite(found.estimate)):
            warn(
                f"{layout.title} is not finite on the data itself. Look for a reference of "
                f"0.{layout.where(be, ~finite)}"
            )
        return result._warned()

    __iter__ = None  # it has names, not positions

    def __getitem__(self, key: Hashable | list[Hashable]) -> Self:
        """The result for one metric, component or group, or for a list of them."""
        return self._after(*by_name(self.layout, key))

    def map(self, fn: Function) -> Self:
        """The result for ``fn(value)``. `fn` gets one value, shaped as the estimate.

        It may return a number, an array or a dict. Nothing is resampled again.
        """
        return self._after(*mapped(self.resampled, self.layout, fn))

    def contrast(
        self, reference: Hashable, kind: str = "difference", *, across: str | None = None
    ) -> Self:
        """Each group against the `reference`, or each component if there are no groups.

        Parameters
        ----------
        reference
            A group, or a component's name or position. It is left out of the result.
        kind : {"difference", "ratio", "lift"}
            The lift is the ratio less 1.
        across : str, optional
            One of several columns of `by`, which is compared within each level of the others. The
            default is the one that holds `reference`.
        """
        return self._contrast(reference, kind, across, "reference")

    def _contrast(self, reference: Hashable, kind: str, across: str | None, argument: str) -> Self:
        rivals = Rivals(self.layout, across, reference)
        step, layout = rivals.against(reference, choice("kind", kind, KINDS), argument)
        return self._compared(step, layout)

    def _compared(self, step: Compared, layout: Layout) -> Self:
        be, base = self.be, step.second.apply(self.be, self._core())
        if step.kind != "difference" and be.concrete(base) and be.xp.any(base < 0):
            warn(
                f"kind={step.kind!r} divides by a negative reference, so a rise shows as a fall. "
                "Use "
                f'kind="difference".{layout.where(be, base < 0)}'
            )
        return self._after(step, layout)

    def pairwise(self, kind: str = "difference", *, across: str | None = None) -> Self:
        """Each group against each later one, or the components likewise. See `contrast`."""
        return self._compared(*Rivals(self.layout, across).pairs(choice("kind", kind, KINDS)))

    def ranks(self, *, confidence_level: float = 0.95, across: str | None = None) -> Interval:
        """The best and the worst rank of each group, or component. Rank 1 is the largest.

        They hold for all at once, since they count the simultaneous intervals of `pairwise` that
        exclude 0 (Mogstad, Romano, Shaikh and Wilhelm, 2024).
        """
        rivals = Rivals(self.layout, across)
        step, layout = rivals.pairs("difference")
        ends = self._after(step, layout).interval(
            confidence_level=confidence_level, simultaneous=True
        )
        return Interval(
            *(self.layout.shaped(self.be, x) for x in rivals.ranks(self.be, step, *ends))
        )

    def probability_best(self, *, largest: bool = True, across: str | None = None) -> Array:
        """The share of resamples in which each group, or component, has the largest value.

        With ``largest=False`` it is the smallest. It is no p-value: among equals, it is often high.
        """
        found, rivals = self.resampled, Rivals(self.layout, across)
        values = found.values if largest else -found.values
        return self.layout.shaped(
            self.be,
            self.be.eager().run(rivals.chance_of_most, self.be, values, found.probabilities),
        )
