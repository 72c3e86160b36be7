"""Scores of predictions that are functions of means, on ``paired(y_true, y_pred)``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from bootknife_backends import Array, Backend

from ..arrays._checks import Status, choice, require
from ..arrays._segments import magnitude
from ..arrays._types import Data
from ..design._sample import Sample
from ._base import Estimator, Statistic, only_part, two_columns
from ._facts import Facts
from ._formula import Formula, Moments, singles, uncentred
from ._macro_f1 import MacroF1Estimator, class_scores
from ._moments import positive
from ._sums import RateOf, SumStatistic

ONE_CLASS_REMEDY = "Such resamples lack a class. Use strata=y_true, or sampler=bk.Bayesian()"


class Score(Statistic):
    associates = True
    no_effect: float | None = None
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

    def from_rates(self, sample: Sample, rates: Array) -> Array:
        """By default, the first rate over the second."""
        return rates[..., 0] / positive(sample.be, rates[..., 1])

    def formula(self, sample: Sample) -> tuple[Array, Formula]:
        be, xp = sample.be, sample.be.xp
        columns = be.floats(xp.stack(self.indicators(*self.columns(sample))))

        def combine(m: Moments) -> Array:
            rates = uncentred(be, m.means * m.scale, m.centre)
            found = self.from_rates(sample, rates)
            # Only what rounding has taken out of range is brought back, so derivatives stay whole.
            edge = xp.clip(found, 0.0, 1.0 if self.scale == "logit" else xp.inf)
            return xp.where(
                xp.abs(found - edge) <= 1e3 * be.eps, found + be.stop_gradient(edge - found), found
            )

        return columns, Formula(singles(columns.shape[0]), combine)

    def facts(self, be: Backend, extent: Callable[[], Array], rate: RateOf) -> Facts:
        return Facts(0.0, 1.0, rate(slice(0, 1), slice(1, 2)))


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

    def from_rates(self, sample: Sample, rates: Array) -> Array:
        return rates[..., 0]

    def facts(self, be: Backend, extent: Callable[[], Array], rate: RateOf) -> Facts:
        return Facts(0.0, 1.0, rate(slice(0, 1), None))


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
        For "macro": average over all of these instead, as scikit-learn's ``labels`` does. One that
        is absent scores 0. Traced or streamed data needs them.

    Examples
    --------
    >>> import bootknife as bk
    >>> float(bk.jackknife(bk.paired([1, 1, 0, 0], [1, 0, 0, 1]), bk.stats.F1()).estimate)
    0.5
    """

    average: str = "binary"
    classes: Data = None
    found: bool = field(default=False, init=False, repr=False)  # the classes are the data's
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
            known = be.take(be.asarray(self.classes, be.float), self._places(be, y)) == y
            message = f"data holds a class that classes={self.classes} lacks. List them all."
            return self, status | require(be, known, Status.OUTSIDE_SUPPORT, message)
        if not be.concrete(y):
            raise TypeError('F1("macro") cannot find the classes of traced data. Pass classes=.')
        return self._with_found(be.to_host(xp.unique_values(y))), status

    def _with_found(self, classes: Data) -> F1:
        score = replace(self, classes=classes)
        object.__setattr__(score, "found", True)
        return score

    def _places(self, be: Backend, y: Array) -> Array:
        at = be.xp.searchsorted(be.asarray(self.classes, be.float), be.contiguous(y))
        return be.xp.clip(be.ints(at), max=len(self.classes) - 1)

    def _counts_absent(self, sample: Sample) -> bool:
        return self.average == "macro" and not (self.found or sample.parts[0].first_rules)

    def in_memory(self, sample: Sample) -> SumStatistic | None:
        count = len(self.classes) if self.average == "macro" else 1
        return self if count <= 8 or (count <= 50 and count * sample.n_rows <= 1 << 21) else None

    def bind(self, sample: Sample) -> Estimator:
        if self.in_memory(sample):
            return super().bind(sample)
        true, predicted = (self._places(sample.be, y) for y in self.columns(sample))
        count, every = len(self.classes), self._counts_absent(sample)
        return MacroF1Estimator(self, sample, true, predicted, count, every)

    def check_chunk(self, sample: Sample) -> Array:
        if self.average == "macro" and self.classes is None:
            raise ValueError('F1("macro") cannot find all classes in one chunk. Pass classes=.')
        return super().check_chunk(sample)

    def facts(self, be: Backend, extent: Callable[[], Array], rate: RateOf) -> Facts:
        if self.average == "macro":
            return Facts(0.0, 1.0)
        return Facts(0.0, 1.0, rate(slice(0, 1), slice(1, 2))._replace(double=1.0))

    def merge(self, other: Data) -> Statistic:
        return self._with_found(self.classes + other.classes) if other.found else self

    def indicators(self, true: Array, predicted: Array) -> list[Array]:
        found = []
        for label in (1,) if self.average == "binary" else self.classes:
            found += [
                (true == label) & (predicted == label),
                (true == label) | (predicted == label),
            ]
        return found

    def from_rates(self, sample: Sample, rates: Array) -> Array:
        be, xp, both, either = sample.be, sample.be.xp, rates[..., ::2], rates[..., 1::2]
        counted = be.floats((either > 0) | self._counts_absent(sample))
        return xp.sum(class_scores(be, both, either - both), axis=-1) / xp.sum(counted, axis=-1)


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

    def from_rates(self, sample: Sample, rates: Array) -> Array:
        return sample.be.xp.sqrt(sample.be.xp.clip(rates[..., 0], min=0.0))

    def facts(self, be: Backend, extent: Callable[[], Array], rate: RateOf) -> Facts:
        return Facts(0.0)

    def check_chunk(self, sample: Sample) -> Array:
        be, (true, predicted) = sample.be, self.columns(sample)
        size = be.xp.max(be.xp.abs(true - predicted))
        message = f"data: a stream of {self} sums squared errors, and these underflow. Rescale it."
        return require(
            be,
            (size == 0) | (size > be.xp.finfo(be.float).smallest_normal ** 0.4),
            Status.OUTSIDE_SUPPORT,
            message,
        )

    def in_memory(self, sample: Sample) -> SumStatistic | None:
        return _ScaledRMSE()


class _ScaledRMSE(RMSE):
    """With all rows at hand, the errors can be scaled before they are squared."""

    def formula(self, sample: Sample) -> tuple[Array, Formula]:
        be, (true, predicted) = sample.be, self.columns(sample)
        size = magnitude(be, be.xp.max(be.xp.abs(true - predicted)))

        def combine(m: Moments) -> Array:
            return size * self.from_rates(sample, uncentred(be, m.means * m.scale, m.centre))

        return ((true - predicted) / size)[None, :] ** 2, Formula(singles(1), combine)
