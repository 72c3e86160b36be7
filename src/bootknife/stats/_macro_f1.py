"""Macro F1 of many classes, in time and memory that follow the rows and not rows × classes."""

import functools
from collections.abc import Callable, Sequence

from bootknife_backends import Array, Backend

from ..design._sample import Sample
from ..draws._batch import Draws
from ..draws._schedule import Schedule
from ._base import Estimator, Statistic


def class_scores(be: Backend, right: Array, wrong: Array) -> Array:
    """2·TP/(2·TP + FP + FN), or 0 for a class that is absent."""
    return 2 * right / be.xp.where(right + wrong > 0, 2 * right + wrong, 1.0)


class MacroF1Estimator(Estimator):
    """`true` and `predicted` are each row's place among `count` classes."""

    has_gradient = quick_jackknife = True

    def __init__(
        self,
        statistic: Statistic,
        sample: Sample,
        true: Array,
        predicted: Array,
        count: int,
        every: bool,
    ) -> None:
        super().__init__(statistic, sample)
        be, xp, rows = self.be, self.be.xp, self.part.rows
        self.count, self.every, self.remedy = count, every, statistic.remedy  # type: ignore[attr-defined]
        self.true, self.predicted = (rows.owner() * count + x for x in (true, predicted))
        self.right = be.floats(true == predicted)
        # A row adds to two cells: (class, right) or (class, wrong). Each cell also gets a 0.
        cells, here = be.arange(2 * rows.count * count), be.arange(rows.total)
        cell = xp.concat(
            [2 * self.true + be.ints(true != predicted), 2 * self.predicted + 1, cells]
        )
        order = xp.argsort(cell, stable=True)
        self.cell = be.take(cell, order)
        self.row = be.take(xp.concat([here, here, 0 * cells]), order)
        factors = [be.full((rows.total,), 1.0), 1 - self.right, 0.0 * be.floats(cells)]
        self.factor = be.take(xp.concat(factors), order)[:, None]
        self.schedule = Schedule(6 + 6 * cells.shape[0] // rows.total)

    def _cells(self, draws: Draws) -> tuple[Array, Array]:
        """The weight of each class's right and wrong rows: (batch, groups·classes)."""
        be, weights = self.be, self.part.row_weights(draws.weights)
        entries = be.floats(be.take(be.contiguous(weights.T), self.row)) * self.factor
        sums = be.segment_sum(entries, self.cell, 2 * self.part.rows.count * self.count)
        return sums[::2, :].T, sums[1::2, :].T

    def _by_group(self, x: Array) -> Array:
        return self.be.xp.sum(self.be.xp.reshape(x, (x.shape[0], -1, self.count)), axis=-1)

    def _counted(self, right: Array, wrong: Array) -> Array:
        return self.be.floats((right + wrong > 0) | self.every)

    def values(self, draws: Sequence[Draws]) -> Array:
        cells = self._cells(draws[0])
        filled = self._by_group(cells[0] + cells[1]) > 0
        found = self._by_group(class_scores(self.be, *cells)) / self._by_group(
            self._counted(*cells)
        )
        return self.be.xp.where(filled, found, self.be.xp.nan)

    def gradient(self, draws: Sequence[Draws]) -> list[Array]:
        be, (right, wrong) = self.be, self._cells(draws[0])
        size = be.xp.where(right + wrong > 0, 2 * right + wrong, 1.0)
        loss = class_scores(be, right, wrong) / size
        slopes = self.right * be.take(2 / size, self.true, 1)
        slopes = slopes - be.take(loss, self.true, 1) - be.take(loss, self.predicted, 1)
        classes = self.part.rows.spread(self._by_group(self._counted(right, wrong)), 1)
        return [self.part.unit_sums((slopes / classes)[..., None], 1)]

    def leave_one_out(self, p: int) -> Array:
        be, part = self.be, self.part
        if part.clustered or part.design.stratified or part.design.groups.sizes.min() < 2:
            return super().leave_one_out(p)
        cells, w = self._cells(self.observed()[0]), 1.0 if part.weights is None else part.weights

        def without_row(fn: Callable[[Array, Array], Array]) -> Array:
            """Σ fn over the classes, of which a row changes two at most."""
            total = part.rows.spread(self._by_group(fn(*cells))[0, :])
            for at, share in ((self.true, self.right), (self.predicted, 0.0)):
                right, wrong = (be.take(x[0, :], at) for x in cells)
                less = right - w * share, wrong - w * (1 - self.right)
                total = total + fn(*less) - fn(right, wrong)
            return total

        return (without_row(functools.partial(class_scores, be)) / without_row(self._counted))[
            :, None
        ]
