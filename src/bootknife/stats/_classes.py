"""What scores share: ``paired(y_true, y_pred)``, and classes as users have them."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from bootknife_backends import Array, Backend

from ..arrays._checks import Status, listed, require
from ..arrays._types import Data
from ..design._sample import Sample
from ..reading._columns import TEXT, class_code
from ..reading._labels import sort_levels
from ._base import Statistic, flat, only_part, two_columns

ONE_CLASS_REMEDY = "Such resamples lack a class. Use strata=y_true, or sampler=bk.Bayesian()"
_SHOWN = {"F1": ("average", "classes")}  # as in 0.1, whose streams are compared by their text


class Score(Statistic):
    """Its subclasses are frozen dataclasses with no repr of their own."""

    associates = True
    no_effect: float | None = None
    pos_label: Hashable = None
    classes: Data = None  # their labels, sorted
    found = False  # the classes are the data's
    predicts = "classes"  # or "scores", "probabilities" or "values"

    def __post_init__(self) -> None:
        if self.classes is not None:
            labels = {x if isinstance(x, str) else int(x) for x in self.classes}
            object.__setattr__(
                self,
                "classes",
                tuple(sort_levels([str(x) if isinstance(x, str) else x for x in labels])),
            )

    def __repr__(self) -> str:
        own: Data = self
        name, shown = type(self).__name__, []
        for each in dataclasses.fields(own):
            value = getattr(self, each.name)
            if each.repr and (value != each.default or each.name in _SHOWN.get(name, ())):
                shown.append(f"{each.name}={value!r}")
        return f"{name}({', '.join(shown)})"

    @property
    def takes_labels(self) -> bool:
        return self.predicts != "values"

    @property
    def scale(self) -> str | None:
        return "logit"

    @property
    def binary(self) -> bool:
        """Whether it has one positive class."""
        return True

    def columns(self, sample: Sample) -> tuple[Array, Array]:
        return two_columns(self, only_part(self, sample), "y_true, y_pred")

    def positive(self, y: Array) -> Array:
        return y == class_code(1 if self.pos_label is None else self.pos_label)

    def _require(self, sample: Sample, ok: Array, message: str) -> Array:
        return require(sample.be, ok, Status.OUTSIDE_SUPPORT, f"data: {self} {message}")

    def _labelled(self, sample: Sample) -> Array:
        """The columns that hold classes: (columns, rows)."""
        be, part = sample.be, only_part(self, sample)
        if self.predicts == "classes":
            return be.xp.stack(self.columns(sample))
        return flat(be, be.floats(part.arrays[0]), 1)[:, :1].T

    def _counting(self, sample: Sample, ok: Array) -> Array:
        """`ok`, or true in a row that is not there."""
        present = sample.parts[0].present
        return ok if present is None else ok | ~present

    def checked(self, sample: Sample) -> Array:
        """What can be checked in any piece of the data."""
        if not self.takes_labels:
            return 0
        xp, y, text = sample.be.xp, self._labelled(sample), bool(named_classes(sample))

        def need(ok: Array, message: str) -> Array:
            return self._require(sample, self._counting(sample, ok), message)

        status = 0
        if self.binary and self.pos_label is None:
            for name, own in zip(("y_true", "y_pred"), xp.unstack(y), strict=False):
                fix = (
                    "Pass pos_label=, or compare it with a class or a threshold first, as in "
                    f"{name} == label."
                )
                status = status | need(
                    (own == 0) | (own == 1), f"needs {name} to hold 0 and 1, or booleans. {fix}"
                )
        status = status | need(
            y == xp.round(y), "needs classes, not fractions. Round or threshold the predictions."
        )
        if text and self.predicts == "classes":
            need(
                y >= TEXT,
                "has classes as text in one column, and as numbers in the other. Make them alike.",
            )
        elif text and any(source.classes for source in sample.parts[0].sources[1:]):
            raise TypeError(
                f"data: {self} needs {self.predicts} as y_pred, but it holds text. Pass the "
                "model's numbers."
            )
        if self.classes is not None and not self.binary:
            known = sample.be.take(self.codes(sample.be), self.places(sample.be, y)) == y
            status = status | need(
                known, f"meets a class that classes={self.classes} lacks. List them all."
            )
        return status

    def resolve(self, sample: Sample) -> tuple[Statistic, Array]:
        be, status = sample.be, self.checked(sample)
        if (
            self.pos_label is not None
            and be.concrete(y := self._labelled(sample))
            and not be.xp.any(self.positive(y))
        ):
            raise ValueError(
                f"pos_label={self.pos_label!r} is not a class of the data, which has "
                f"{listed(self._seen(sample), 9)}."
            )
        return self, status

    def _seen(self, sample: Sample) -> list[Hashable]:
        be, y, part = sample.be, self._labelled(sample), sample.parts[0]
        codes = be.to_host(
            be.xp.unique_values(
                y if part.present is None else be.xp.where(part.present, y, be.xp.max(y))
            )
        )
        names = {class_code(name): name for name in named_classes(sample)}
        return sort_levels([names.get(code, int(code)) for code in codes.tolist()])

    def with_found(self, classes: Sequence[Hashable]) -> Self:
        own: Data = self
        score = replace(own, classes=classes)
        object.__setattr__(score, "found", True)
        return score

    def merge(self, other: Data) -> Statistic:
        return self.with_found(self.classes + other.classes) if other.found else self

    def codes(self, be: Backend) -> Array:
        return be.asarray(np.array(list(map(class_code, self.classes))), be.float)

    def places(self, be: Backend, y: Array) -> Array:
        """Each value's place among the classes."""
        xp, order = be.xp, be.asarray(np.argsort(list(map(class_code, self.classes))), be.index)
        at = xp.searchsorted(be.take(self.codes(be), order), be.contiguous(xp.reshape(y, (-1,))))
        return xp.reshape(be.take(order, xp.clip(be.ints(at), max=len(self.classes) - 1)), y.shape)


def named_classes(sample: Sample) -> set[Hashable]:
    return {name for source in sample.parts[0].sources for name in source.classes}


def has_matrix(sample: Sample) -> bool:
    arrays = sample.parts[0].arrays
    return len(arrays) == 2 and arrays[1].ndim == 2 and arrays[1].shape[1] > 1


def by_class(score: Score, sample: Sample) -> tuple[Array, Array]:
    """Whether each row is of each class, and its number for each: (classes, rows) each."""
    be, part = sample.be, only_part(score, sample)
    matrix, names = be.floats(part.arrays[1]).T, part.sources[1].names or ()
    wanted = list(map(str, classes := score.classes or range(matrix.shape[0])))
    if len(classes) != matrix.shape[0]:
        raise ValueError(
            f"data: {score} has the classes {listed(classes, 9)}, but y_pred has {matrix.shape[0]} "
            "columns. Name the columns by class, or pass classes= with one for each."
        )
    if sorted(names) == sorted(wanted):
        matrix = be.take(matrix, be.asarray([names.index(name) for name in wanted], be.index))
    codes = be.asarray(np.array(list(map(class_code, classes))), be.float)
    return be.floats(codes[:, None] == score._labelled(sample)), matrix


def with_columns(score: Score, sample: Sample, whole: bool = True) -> Score:
    """With the classes of a matrix's columns. `whole` says that the sample is all the data."""
    be, part = sample.be, sample.parts[0]
    if score.classes is not None:
        return score
    names, count = part.sources[1].names or (), part.arrays[1].shape[1]
    seen = (
        score._seen(sample)
        if be.concrete(score._labelled(sample)) and (whole or named_classes(sample))
        else []
    )
    classes: Sequence[Hashable] = seen
    if named_classes(sample) and set(seen) <= set(names):
        classes = names
    elif (
        names
        and all(re.fullmatch(r"-?\d+", name) for name in names)
        and set(map(str, seen)) <= set(names)
    ):
        classes = list(map(int, names))
    elif set(seen) <= set(range(count)):
        classes = range(count)
    elif not whole:
        raise ValueError(f"{score} cannot find all classes in one chunk. Pass classes=.")
    return score.with_found(list(classes))
