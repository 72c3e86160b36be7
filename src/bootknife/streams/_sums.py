"""What a piece of the data leaves behind: B×k weighted sums, which can be added."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bootknife_backends import Array, Backend, Loop

from .._checks import require_room
from ..data._design import Design
from ..data._labels import sort_levels
from ..data._sample import Part, Sample
from ..draws._key import Key
from ..engine._recipe import FieldsOnly, Running
from ..samplers._base import Sampler
from ..stats._sums import Formula, SumStatistic, robust_centre, unit_features, unit_mass


def features_about(
    statistic: SumStatistic, sample: Sample, centre: Array | None
) -> tuple[Array, Array]:
    """Each unit's weight and terms, (1 + k, units), and the centre of the terms."""
    part, (columns, formula) = sample.parts[0], statistic.formula(sample)
    centre = robust_centre(part, columns) if centre is None else centre
    features = [unit_mass(part), unit_features(part, formula, columns, centre)]
    return sample.be.xp.concat(features), centre


def weighted_sums(
    samples: Sequence[Sample],
    words: Array,
    *,
    statistics: tuple[SumStatistic, ...],
    sampler: Sampler,
    count: int,
    p: int,
    how: Running,
) -> list[tuple[Array, Array]]:
    """Each statistic's (1 + B, groups, 1 + k) sums, the data's own first, and their centre.

    The samples are views of the same rows, so one draw serves them all.
    """
    be, part = samples[0].be, samples[0].parts[0]
    each = [features_about(*pair, None) for pair in zip(statistics, samples, strict=True)]
    features = be.xp.concat([own for own, _ in each])
    require_room(count, part.rows.count * features.shape[0], "sums")
    draw = sampler.prepare(samples[0], part, Key(be, words, p), count)
    least = min(4 * features.shape[0], 64) if sampler.cost == 1 else 1
    loop = Loop(
        count,
        part.design.n,
        sampler.cost,
        how.batch,
        least,
        workers=how.workers,
        kernel=sampler.kernel,
    )
    sums = be.map_batches(lambda b: draw(b).sums(features), loop)
    sums = be.xp.concat([part.design.groups.sum(features, 1).T[None, ...], sums])
    ends = itertools.accumulate(own.shape[0] for own, _ in each)
    return [
        (sums[..., end - own.shape[0] : end], centre)
        for (own, centre), end in zip(each, ends, strict=True)
    ]


def blank_like(sample: Sample) -> Sample:
    be, part, design = sample.be, sample.parts[0], Design.of(sample.be, [1])
    zeros = tuple(be.full((1, *array.shape[1:]), 0.0) for array in part.arrays)
    blank = Part(design, design.groups, zeros, part.sources, part.arguments)
    return Sample((blank,), intercept=sample.intercept)


def _recentred(xp: Any, terms: Sequence[tuple[int, ...]], sums: Array, shift: Array) -> Array:
    """The sums of products of z + shift, from those of z: expand each product."""
    column = {term: i for i, term in enumerate([(), *terms])}

    def expand(term: tuple[int, ...]) -> Array:
        total = 0
        for kept in itertools.product((False, True), repeat=len(term)):
            piece = sums[..., column[tuple(itertools.compress(term, kept))]]
            for j, keep in zip(term, kept, strict=True):
                piece = piece if keep else piece * shift[:, j]
            total = total + piece
        return total

    return xp.stack([expand(term) for term in column], axis=-1)


@dataclass(frozen=True, eq=False)
class Sums(FieldsOnly):
    """The sums of one function of means."""

    statistic: SumStatistic
    blank: Sample  # the data's columns, without its values
    groups: list[Any]
    rows: Array  # in each group, on the host
    sums: Array
    centre: Array
    unit: Array  # the weight of one observation

    @property
    def be(self) -> Backend:
        return self.blank.be

    @cached_property
    def formula(self) -> Formula:
        """Made anew, since its closures would tie a stored stream to one version of Python."""
        return self.statistic.formula(self.blank)[1]

    def over(self, groups: list[Any]) -> Sums:
        """The same sums for another list of groups. A new group has none."""
        if groups == self.groups:
            return self
        be, xp = self.be, self.be.xp
        place = {group: i for i, group in enumerate(self.groups)}
        host = np.array([place.get(group, -1) for group in groups])
        at, known = be.asarray(np.maximum(host, 0), be.index), be.asarray(host >= 0)
        return replace(
            self,
            groups=groups,
            rows=np.where(host >= 0, self.rows[host], 0),
            sums=xp.where(known[:, None], be.take(self.sums, at, 1), 0.0),
            centre=be.take(self.centre, at),
            unit=xp.where(known, be.take(self.unit, at), xp.inf),
        )

    def __add__(self, other: Sums) -> Sums:
        if self.be != other.be:
            raise TypeError(
                f"data mixes {self.be.name} on {self.be.device} with {other.be.name} on "
                f"{other.be.device}. Keep all chunks in one library, on one device."
            )
        if (self.formula.terms, self.formula.names) != (other.formula.terms, other.formula.names):
            raise ValueError("data: the chunks differ in their columns. Give each the same ones.")
        be, xp = self.be, self.be.xp
        groups = sort_levels(list({*self.groups, *other.groups}))
        a, b = self.over(groups), other.over(groups)
        share = be.asarray(b.rows / (a.rows + b.rows), be.float)[:, None]
        centre = xp.where(share == 1, b.centre, a.centre + share * (b.centre - a.centre))
        sums = sum(_recentred(xp, self.formula.terms, x.sums, x.centre - centre) for x in (a, b))
        unit = xp.minimum(a.unit, b.unit)
        return Sums(self.statistic, self.blank, groups, a.rows + b.rows, sums, centre, unit)
