"""Three ways to permute, each a rearranged sample and a sampler for it."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bootknife_backends import Array

from ..arrays._segments import Segments
from ..arrays._types import Data, PerRow
from ..design._design import Design
from ..design._sample import Part, Sample
from ..draws._arrangements import arranger, count_arrangements
from ..draws._batch import Draws
from ..draws._key import Key, Use
from ..draws._permutations import leading, subset
from ..draws._schedule import Schedule
from ..reading._labels import sort_levels
from ..reading._matching import headings, require_same_names
from ..reading._pooling import Pooled, negated, pooled
from ._base import Plan, Sampler
from ._law import DESIGNS, Law


@dataclass(frozen=True)
class Permutation(Sampler):
    exact: bool = False

    def law(self, design: Design) -> Law:
        return Law("counts", DESIGNS)

    def __repr__(self) -> str:
        return "of a permutation test"

    def prepare(
        self, sample: Sample, part: Part, key: Key, n_resamples: int
    ) -> Callable[[Array], Draws]:
        return lambda b: Draws.observed(part.design, b.shape[0])

    def arrangements(self, sample: Sample, limit: int) -> int | None:
        raise NotImplementedError


def _rebuilt(part: Part, columns: Sequence[Pooled], sizes: Data, positions: Array) -> Part:
    design, (arrays, sources) = Design.of(part.be, sizes), zip(*columns, strict=True)
    return Part(design, design.groups, arrays, sources, part.arguments, positions=positions)


def _positions(part: Part) -> Array:
    return part.be.arange(part.rows.total) if part.positions is None else part.positions


def _columns(part: Part) -> list[Pooled]:
    return list(zip(part.arrays, part.sources, strict=True))


@dataclass(frozen=True)
class Relabel(Permutation):
    """Every sample holds all the rows, and a permutation is a 0/1 weight for each."""

    piles: tuple[tuple[int, ...], ...] = ()  # each sample's rows, for each stratum
    schedule = Schedule(2, kernel="subset")

    @classmethod
    def of(cls, sample: Sample, strata: list[list[Hashable] | None]) -> tuple[Sample, Permutation]:
        be, xp, parts = sample.be, sample.be.xp, sample.parts
        if len(parts) < 2:
            raise ValueError('kind="independent" needs bk.independent(a, b, ...) as data.')
        if len({tuple(tuple(a.shape[1:]) for a in part.arrays) for part in parts}) > 1:
            raise ValueError("data: the samples must have the same columns, to trade rows.")
        for part in parts[1:]:
            require_same_names(headings(parts[0]), headings(part), "the samples", roles=True)
        if len({levels is None for levels in strata}) > 1:
            raise ValueError("strata must be given for every sample, or for none.")
        named = [levels or [0] for levels in strata]
        code = {s: i for i, s in enumerate(sort_levels(list({s for each in named for s in each})))}
        piles = np.zeros((len(code), len(parts)), np.int64)
        for p, (part, levels) in enumerate(zip(parts, named, strict=True)):
            piles[[code[s] for s in levels], p] = part.design.strata.sizes
        stratum = np.repeat(np.tile(np.arange(len(code)), len(parts)), piles.T.ravel())
        order = be.asarray(np.argsort(stratum, kind="stable"), be.index)
        columns = [pooled(be, each, order) for each in zip(*map(_columns, parts), strict=True)]
        positions = [_positions(parts[0])]
        for part in parts[1:]:
            positions.append(_positions(part) + xp.max(positions[-1]) + 1)
        everyone = tuple(
            _rebuilt(
                part,
                [each[p] for each in columns],
                piles.sum(axis=1),
                be.take(xp.concat(positions), order),
            )
            for p, part in enumerate(parts)
        )
        return replace(sample, parts=everyone), cls(piles=tuple(map(tuple, piles.tolist())))

    def arrangements(self, sample: Sample, limit: int) -> int | None:
        return count_arrangements(self.piles, limit)

    def plan(self, sample: Sample, key: Key, n_resamples: int) -> Plan:
        be, design, takes = sample.be, sample.parts[0].design, np.array(self.piles).T.copy()
        slots = [Segments(be, [each.sum()]) for each in takes]
        if len(takes) == 2 and not self.exact:

            def halves(b: Array) -> list[Draws]:
                first = subset(key, b, design.strata, takes[0])
                return [
                    Draws(design, weights=w, slots=s)
                    for w, s in zip((first, 1 - first), slots, strict=True)
                ]

            return halves
        arrange = arranger(key, design.strata, self.piles if self.exact else None)
        places = [
            be.asarray(leading(design.strata, each, skip), be.index)
            for each, skip in zip(takes, takes.cumsum(axis=0) - takes, strict=True)
        ]

        def piles(b: Array) -> list[Draws]:
            order = arrange(b)
            return [
                Draws(design, indices=be.take(order, at, 1), slots=s)
                for at, s in zip(places, slots, strict=True)
            ]

        return piles


def _other_way(part: Part) -> list[Pooled]:
    """The arrays with the pair swapped, or with the sign of one sample changed."""
    arrays, columns = part.arrays, _columns(part)
    if len(part.arguments) == 1:
        return [negated(part.be, *column) for column in columns]
    half = part.arguments[0].size
    shapes = [tuple(a.shape) for a in arrays]
    if len(part.arguments) > 2 or shapes[:half] != shapes[half:]:
        raise ValueError(
            'kind="signs" swaps the two halves of a pair, but data is not two samples of one '
            'shape. To permute the second against the others, use kind="association".'
        )
    first, second = headings(part)
    require_same_names([first], [second], "the two samples", roles=True)
    return [*columns[half:], *columns[:half]]


@dataclass(frozen=True)
class Flip(Permutation):
    """The sample holds every row both ways round, and a permutation picks one of each."""

    @classmethod
    def of(cls, sample: Sample, strata: PerRow) -> tuple[Sample, Permutation]:
        be, xp, part = sample.be, sample.be.xp, sample.parts[0]
        columns = [
            pooled(be, pair)[0] for pair in zip(_columns(part), _other_way(part), strict=True)
        ]
        positions = xp.concat([_positions(part)] * 2)
        return sample.only(_rebuilt(part, columns, [2 * part.rows.total], positions)), cls()

    def arrangements(self, sample: Sample, limit: int) -> int | None:
        return count_arrangements([(1, 1)] * min(sample.n_rows // 2, 64), limit)

    def prepare(
        self, sample: Sample, part: Part, key: Key, n_resamples: int
    ) -> Callable[[Array], Draws]:
        be, n = part.be, part.design.n // 2
        rows, slots = be.arange(n), Segments(be, [n])

        def draw(b: Array) -> Draws:
            flips = (
                (b[:, None] >> rows) & 1 if self.exact else be.ints(key.grid(b, n, Use.ORDER) >> 31)
            )
            weights = be.xp.concat([1 - flips, flips], axis=1)
            return Draws(part.design, weights=weights, indices=rows + n * flips, slots=slots)

        return draw


@dataclass(frozen=True)
class Reorder(Permutation):
    """The second sample of a pair moves against the others, within strata."""

    schedule = Schedule(16)

    @classmethod
    def of(cls, sample: Sample, strata: PerRow) -> tuple[Sample, Permutation]:
        if len(sample.parts[0].arguments) < 2:
            raise ValueError('kind="association" needs bk.paired(x, y) as data.')
        return sample, cls()

    def arrangements(self, sample: Sample, limit: int) -> int | None:
        sizes = sample.parts[0].design.strata.sizes.tolist()
        return count_arrangements([(1,) * min(n, 21) for n in sizes], limit)

    def prepare(
        self, sample: Sample, part: Part, key: Key, n_resamples: int
    ) -> Callable[[Array], Draws]:
        strata, first = part.design.strata, part.arguments[0].size
        arrange = arranger(
            key, strata, [(1,) * n for n in strata.sizes.tolist()] if self.exact else None
        )
        moving = range(first, first + part.arguments[1].size)

        def draw(b: Array) -> Draws:
            order = arrange(b)
            data = [
                part.be.take(a, order) if i in moving else None for i, a in enumerate(part.arrays)
            ]
            return Draws(part.design, data=data)

        return draw
