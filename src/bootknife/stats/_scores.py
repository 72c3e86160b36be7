"""Scores of predictions that are functions of means, on ``paired(y_true, y_pred)``."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from bootknife_backends import Array

from .._checks import Status, choice, require
from ..data._sample import Sample
from ._base import Statistic, only_part, two_columns
from ._moments import positive
from ._sums import Formula, Moments, SumStatistic, singles

ONE_CLASS_REMEDY = "Such resamples lack a class. Use strata=y_true, or sampler=bk.Bayesian()"


class Score(Statistic):
    associates = True
    binary = 0  # how many of (y_true, y_pred) hold 0 and 1

    @property
    def takes_labels(self) -> bool:
        return True

    @property
    def scale(self) -> str | None:
        return "logit"

    def columns(self, sample: Sample) -> tuple[Array, Array]:
        return two_columns(self, only_part(self, sample), "y_true, y_pred")

    def resolve(self, sample: Sample) -> tuple[Statistic, Array]:
        status = 0
        for name, y in list(zip(("y_true", "y_pred"), self.columns(sample), strict=True))[
            : self.binary
        ]:
            message = (
                f"data: {self} needs {name} to hold 0 and 1, or booleans. Compare it with the "
                f"positive class or a threshold first, as in {name} == label."
            )
            status = status | require(
                sample.be, (y == 0) | (y == 1), Status.OUTSIDE_SUPPORT, message
            )
        return self, status


class _Rates(Score, SumStatistic):
    remedy = ONE_CLASS_REMEDY

    def indicators(self, true: Array, predicted: Array) -> list[Array]:
        raise NotImplementedError

    def from_rates(self, be: Any, rates: Array) -> Array:
        """By default, the first rate over the second."""
        return rates[..., 0] / positive(be, rates[..., 1])

    def formula(self, sample: Sample) -> tuple[Array, Formula]:
        be, xp = sample.be, sample.be.xp
        columns = be.floats(xp.stack(self.indicators(*self.columns(sample))))

        def combine(m: Moments) -> Array:
            # Undo the rounding that centring leaves in a rate of 0.
            rates = m.means + m.centre
            return self.from_rates(
                be, xp.where(xp.abs(rates) <= 64 * be.eps * m.centre, 0.0, rates)
            )

        return columns, Formula(singles(columns.shape[0]), combine)


@dataclass(frozen=True)
class Accuracy(_Rates):
    """The share of predictions that equal the truth.

    Examples
    --------
    >>> import bootknife as bk
    >>> float(bk.jackknife(bk.paired([0, 1, 2, 2], [0, 1, 2, 0]), bk.stats.Accuracy()).estimate)
    0.75
    """

    def resolve(self, sample: Sample) -> tuple[Statistic, Array]:
        return self, _require_classes(self, sample)

    def indicators(self, true: Array, predicted: Array) -> list[Array]:
        return [true == predicted]

    def from_rates(self, be: Any, rates: Array) -> Array:
        return rates[..., 0]


def _require_classes(score: Score, sample: Sample) -> Array:
    y = sample.be.xp.stack(score.columns(sample))
    message = f"data: {score} needs classes, not fractions. Round or threshold the predictions."
    return require(sample.be, y == sample.be.xp.round(y), Status.OUTSIDE_SUPPORT, message)


@dataclass(frozen=True)
class Precision(_Rates):
    """The share of predicted positives that are positive.

    Examples
    --------
    >>> import bootknife as bk
    >>> float(bk.jackknife(bk.paired([1, 1, 1, 0], [1, 0, 0, 1]), bk.stats.Precision()).estimate)
    0.5
    """

    binary = 2

    def indicators(self, true: Array, predicted: Array) -> list[Array]:
        return [true * predicted, predicted]


@dataclass(frozen=True)
class Recall(_Rates):
    """The share of positives that are predicted.

    Examples
    --------
    >>> import bootknife as bk
    >>> float(bk.jackknife(bk.paired([1, 1, 0, 0], [1, 0, 0, 1]), bk.stats.Recall()).estimate)
    0.5
    """

    binary = 2

    def indicators(self, true: Array, predicted: Array) -> list[Array]:
        return [true * predicted, true]


@dataclass(frozen=True)
class F1(_Rates):
    """The harmonic mean of precision and recall.

    Parameters
    ----------
    average : {"binary", "macro"}
        "macro" averages over the classes that a resample holds or predicts.
    classes : sequence of int, optional
        For "macro". They are read from the data unless it is traced or streamed.

    Examples
    --------
    >>> import bootknife as bk
    >>> float(bk.jackknife(bk.paired([1, 1, 0, 0], [1, 0, 0, 1]), bk.stats.F1()).estimate)
    0.5
    """

    average: str = "binary"
    classes: Any = None
    binary = 2

    def __post_init__(self) -> None:
        object.__setattr__(self, "average", choice("average", self.average, ("binary", "macro")))
        if self.classes is not None:
            object.__setattr__(self, "classes", tuple(sorted({int(c) for c in self.classes})))

    def resolve(self, sample: Sample) -> tuple[Statistic, Array]:
        if self.average == "binary":
            return super().resolve(sample)
        be, xp, status = sample.be, sample.be.xp, _require_classes(self, sample)
        y = xp.concat(self.columns(sample))
        if self.classes is not None:
            known = xp.any(y[:, None] == be.asarray(self.classes, be.float), axis=1)
            message = f"data holds a class that classes={self.classes} lacks. List them all."
            return self, status | require(be, known, Status.OUTSIDE_SUPPORT, message)
        if not be.concrete(y):
            raise TypeError('F1("macro") cannot find the classes of traced data. Pass classes=.')
        return replace(self, classes=be.to_host(xp.unique_values(y))), status

    def check_chunk(self, sample: Sample) -> None:
        if self.average == "macro" and self.classes is None:
            raise ValueError('F1("macro") cannot find all classes in one chunk. Pass classes=.')
        super().check_chunk(sample)

    def merge(self, other: Any) -> Statistic:
        return replace(self, classes=self.classes + other.classes) if other.classes else self

    def indicators(self, true: Array, predicted: Array) -> list[Array]:
        found = []
        for label in (1,) if self.average == "binary" else self.classes:
            found += [
                (true == label) & (predicted == label),
                (true == label) | (predicted == label),
            ]
        return found

    def from_rates(self, be: Any, rates: Array) -> Array:
        xp, both, either = be.xp, rates[..., ::2], rates[..., 1::2]
        scores = 2 * both / xp.where(either > 0, both + either, 1.0)
        return xp.sum(scores, axis=-1) / xp.sum(be.floats(either > 0), axis=-1)


@dataclass(frozen=True)
class RMSE(_Rates):
    """The root of the mean squared error.

    Examples
    --------
    >>> import bootknife as bk
    >>> float(bk.jackknife(bk.paired([1, 2, 3], [3, 0, 5]), bk.stats.RMSE()).estimate)
    2.0
    """

    @property
    def takes_labels(self) -> bool:
        return False

    @property
    def scale(self) -> str:
        return "log"

    def indicators(self, true: Array, predicted: Array) -> list[Array]:
        return [(true - predicted) ** 2]

    def from_rates(self, be: Any, rates: Array) -> Array:
        return be.xp.sqrt(rates[..., 0])
