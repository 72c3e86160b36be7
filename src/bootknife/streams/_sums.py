"""What a piece of the data leaves behind: B×k weighted sums, which can be added."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bootknife_backends import Array, Backend, Loop

from ..arrays._checks import require_room
from ..arrays._segments import magnitude
from ..design._design import Design
from ..design._sample import Part, Sample
from ..draws._key import Key
from ..engine._recipe import FieldsOnly, RunOptions
from ..reading._labels import sort_levels
from ..samplers._base import Sampler
from ..stats._centring import Centring, robust_centre
from ..stats._sums import Formula, SumStatistic, unit_features, unit_mass


def features_about(statistic: SumStatistic, sample: Sample, about: Centring) -> Array:
    """Each unit's weight and terms: (1 + k, units)."""
    part, (columns, formula) = sample.parts[0], statistic.formula(sample)
    return sample.be.xp.concat([unit_mass(part), unit_features(part, formula, columns, about)])


def weighted_sums(
    samples: Sequence[Sample],
    words: Array,
    *,
    statistics: tuple[SumStatistic, ...],
    sampler: Sampler,
    count: int,
    p: int,
    how: RunOptions,
    counted: bool,
) -> tuple[list[tuple[Array, Array, Array]], Array | None]:
    """Each statistic's (1 + B, groups, 1 + k) sums, the data's own first, its centre and spread.

    The samples are views of the same rows, so one draw serves them all. If `counted`, this also
    gives the (1 + B, groups) number of units drawn.
    """
    be, part, each, places = samples[0].be, samples[0].parts[0], [], []
    for statistic, sample in zip(statistics, samples, strict=True):
        columns, formula = statistic.formula(sample)
        places.append(robust_centre(part, columns))
        terms = unit_features(part, formula, columns, Centring.of(part, *places[-1]))
        each.append([unit_mass(part), terms])
    ones = [be.full((1, part.design.n), 1.0)] if counted else []
    features = be.xp.concat([*itertools.chain(*each), *ones])
    require_room(count, part.rows.count * features.shape[0], "sums")
    draw = sampler.prepare(samples[0], part, Key(be, words, p), count)
    own = sampler.schedule
    least = min(4 * features.shape[0], 64) if own.scratch == 1 else 1
    loop = Loop(
        count, part.design.n, own.scratch, how.batch, least, workers=how.workers, kernel=own.kernel
    )
    sums = be.map_batches(lambda b: draw(b).sums(features), loop)
    sums = be.xp.concat([part.design.groups.sum(features, 1).T[None, ...], sums])
    ends = itertools.accumulate((1 + terms.shape[0] for _, terms in each), initial=0)
    cuts = zip(itertools.pairwise(ends), places, strict=True)
    found = [(sums[..., first:stop], *place) for (first, stop), place in cuts]
    return found, sums[..., -1] if counted else None


def blank_like(sample: Sample) -> Sample:
    be, part, design = sample.be, sample.parts[0], Design.of(sample.be, [1])
    zeros = tuple(be.full((1, *array.shape[1:]), 0.0) for array in part.arrays)
    sources = tuple(replace(source, formula=None) for source in part.sources)  # it holds rows
    return Sample((Part(design, design.groups, zeros, sources, part.arguments),))


def _recentred(
    xp: Any, terms: Sequence[tuple[int, ...]], sums: Array, ratio: Array, shift: Array
) -> Array:
    """The sums of products of ratio·z + shift, from those of z: expand each product."""
    column = {term: i for i, term in enumerate([(), *terms])}

    def expand(term: tuple[int, ...]) -> Array:
        total = 0
        for kept in itertools.product((False, True), repeat=len(term)):
            piece = sums[..., column[tuple(itertools.compress(term, kept))]]
            for j, keep in zip(term, kept, strict=True):
                piece = piece * (ratio if keep else shift)[:, j]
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
    spread: Array | None = None  # sets the columns' scale; None stands for 1
    drawn: Array | None = None  # the number of units in the data and in each resample

    @property
    def be(self) -> Backend:
        return self.blank.be

    @cached_property
    def formula(self) -> Formula:
        """Made anew, since its closures would tie a stored stream to one version of Python."""
        return self.statistic.formula(self.blank)[1]

    @property
    def about(self) -> Centring:
        return Centring(self.centre, magnitude(self.be, self._spread), self.unit)

    @property
    def _spread(self) -> Array:
        return self.be.xp.ones_like(self.centre) if self.spread is None else self.spread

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
            spread=xp.where(known[:, None], be.take(self._spread, at), 0.0),
            drawn=None if self.drawn is None else xp.where(known, be.take(self.drawn, at, 1), 0.0),
        )

    def __add__(self, other: Sums) -> Sums:
        if self.be != other.be:
            raise TypeError(
                f"data mixes {self.be.name} on {self.be.device} with {other.be.name} on "
                f"{other.be.device}. Keep all chunks in one library, on one device."
            )
        names = [each.formula.names for each in (self, other)]
        if self.formula.terms != other.formula.terms or (all(names) and names[0] != names[1]):
            both = f", {names[0]} and {names[1]}" if all(names) else ""
            raise ValueError(
                f"data: the chunks differ in their columns{both}. Give each the same ones."
            )
        be, xp = self.be, self.be.xp
        groups = sort_levels(list({*self.groups, *other.groups}))
        a, b = self.over(groups), other.over(groups)
        mine, theirs = (x.sums[0, :, :1] for x in (a, b))
        share = theirs / xp.where(theirs > 0, mine + theirs, 1.0)
        gap = xp.where((mine > 0) & (theirs > 0), b.centre - a.centre, 0.0)
        centre = xp.where(mine > 0, a.centre + share * gap, b.centre)
        spread = xp.maximum(xp.maximum(a._spread, b._spread), xp.abs(gap))
        scale, sums = magnitude(be, spread), 0
        for x, weight in ((a, mine), (b, theirs)):
            ratio = xp.where(x._spread > 0, x.about.scale / scale, 0.0)
            shift = xp.where(weight > 0, (x.centre - centre) / scale, 0.0)
            sums = sums + _recentred(xp, self.formula.terms, x.sums, ratio, shift)
        drawn = None if a.drawn is None or b.drawn is None else a.drawn + b.drawn
        unit, rows = xp.minimum(a.unit, b.unit), a.rows + b.rows
        return Sums(self.statistic, self.blank, groups, rows, sums, centre, unit, spread, drawn)
