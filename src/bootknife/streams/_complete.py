"""The sums of all the data, and the result that they give."""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from bootknife_backends import Array

from ..arrays._checks import Status, listed, require, warn
from ..arrays._segments import magnitude
from ..design._design import Design
from ..draws._key import key_words
from ..engine._estimate import Estimate, check_estimate
from ..engine._influence import Influence, PowerSums, influence_from
from ..engine._layout import Layout
from ..engine._replicates import Replicates, flagged
from ..reading._labels import sort_levels
from ..reading._read import shared_between_samples
from ..results._bootstrap import BootstrapResult, finished
from ..stats._base import flat
from ..stats._centring import Centring
from ..stats._joins import join_slopes
from ..stats._returned import MIXED
from ._partial import Job, Partial
from ._units import count_clusters, draw_clusters

_VALUES = 1 << 18  # in one block of replicates


class Complete:
    """A `Partial` that holds every group of every sample."""

    def __init__(self, job: Job, partial: Partial) -> None:
        if partial.tree is None or len(partial.sums) < len(partial.parts):
            raise ValueError(
                "data is empty, or one of its samples is. Give at least two rows each."
            )
        self.job, self.partial, self.tree, self.be = job, partial, partial.tree, partial.sums[0].be
        self.groups = sort_levels(list({g for each in partial.sums.values() for g in each.groups}))
        self.parts = partial.parts
        self.sums = [partial.sums[i].over(self.groups) for i in range(len(self.parts))]
        self.rows = [self.sums[self.parts.index(p)].rows for p in sorted(set(self.parts))]
        for rows in self.rows:
            if rows.min() == 0:
                raise ValueError(
                    f"by: group {self.groups[rows.argmin()]!r} is not in every sample. Drop it."
                )
            if rows.max() == 1:
                raise ValueError(
                    "data has a single observation, which cannot show variance. Give at least two."
                )
        for i, each in enumerate(self.sums):
            if job.fixed_size and each.statistic.extensive:
                self.sums[i] = replace(each, sums=each.sums * self._inflation(i)[..., None])

    def _inflation(self, i: int) -> Array:
        """The number of units over the number drawn, which holds a total to the sample's size."""
        p, drawn, clusters = self.parts[i], self.sums[i].drawn, self.partial.clusters or {}
        if drawn is None:
            warn(
                "Some rows come from a stream with a named sampler, so the error of this sum "
                "counts the number of units as random. Give all streams the same sampler."
            )
            return self.be.full((1, 1), 1.0)
        if p in clusters:
            drawn = draw_clusters(self.be, self.job, p, clusters[p], self.groups)
        return drawn[:1, :] / drawn

    def value(self, *sums: Array, at: Array | None = None) -> Array:
        """From each leaf's (..., groups, 1 + k) sums, or from those of the groups `at`."""
        be, leaves = self.be, []
        for each, x in zip(self.sums, sums, strict=True):
            about = each.about if at is None else Centring(*(be.take(v, at) for v in each.about))
            leaves.append(each.formula.value(be, x, about))
        return self.tree.value(be, iter(leaves), sums[0].shape[:-1])

    def observed(self) -> Complete:
        """Without the resamples' sums, for sending to workers."""
        found = copy.copy(self)
        found.sums = [replace(each, sums=each.sums[:1, ...], drawn=None) for each in self.sums]
        found.partial = Partial()
        return found

    def slopes(self, p: int, moves: Sequence[Array], at: Array | None = None) -> Array:
        """The statistic's change along (a, groups, 1 + k) moves of each leaf of sample `p`."""
        be, own = self.be, iter(moves)
        sums = [
            s.sums[:1, ...] if at is None else be.take(s.sums[:1, ...], at, 1) for s in self.sums
        ]
        each = [next(own) if part == p else None for part in self.parts]
        return join_slopes(be, lambda *x: self.value(*x, at=at), sums, each)

    def units(self) -> list[Array]:
        """Each sample's number of units by group. Very many clusters are counted as fewer."""
        clusters = self.partial.clusters or {}
        return [
            count_clusters(clusters[p], self.groups) if p in clusters else rows
            for p, rows in enumerate(self.rows)
        ]

    def designs(self, units: Sequence[Array]) -> tuple[Design, ...]:
        if min(n.max() for n in units) < 2:
            raise ValueError("clusters: there is a single cluster, which cannot show variance.")
        return tuple(Design.of(self.be, n, [1] * len(n)) for n in units)

    def shape(self, units: Sequence[Array], squares: list[Array], cubes: Array) -> Influence:
        return influence_from(self.designs(units), self.job.sampler, PowerSums(squares, cubes))

    def shape_from_replicates(self) -> Influence:
        """The linear part of a replicate is Σ(W − 1)·u, whose cumulants are Σu² and κ₃·Σu³."""
        be, xp, count, linear = self.be, self.be.xp, self.job.n_resamples, []
        step = max(_VALUES // sum(s.sums.shape[1] * s.sums.shape[2] for s in self.sums), 1)
        for p in range(len(self.rows)):
            own = [
                s.sums[1:, ...] for s, part in zip(self.sums, self.parts, strict=True) if part == p
            ]
            means = [xp.sum(xp.where(x == x, x, 0.0), axis=0) / count for x in own]
            blocks = []
            for first, stop in itertools.pairwise([*range(0, count, step), count]):
                moves = [x[first:stop, ...] - mean for x, mean in zip(own, means, strict=True)]
                blocks.append(self.slopes(p, [xp.where(x == x, x, 0.0) for x in moves]))
            linear.append(xp.concat(blocks))
        size = magnitude(be, sum(xp.mean(xp.abs(x), axis=0) for x in linear))
        linear = [x / size for x in linear]  # keeps the cubes in range
        # Only Poisson weights have a BCa interval, and their κ₃ is 1.
        cubes = sum(xp.mean(x**3, axis=0) for x in linear)
        return self.shape(self.units(), [xp.mean(x * x, axis=0) for x in linear], cubes)

    def _layout(self, shape: tuple[int, ...]) -> Layout:
        names, leaves = {each.formula.names for each in self.sums}, self._leaves()
        named = len(names) == 1 and None not in names and self.tree.named(self.be, leaves)
        return Layout(
            str(self.job.statistic),
            shape,
            names.pop() if named else None,
            None if self.groups == [None] else tuple(self.groups),
            tuple(int(rows.sum()) for rows in self.rows),
            "rows",
            self.partial.n_omitted,
            self.partial.library,
        )

    def _leaves(self) -> list[Array]:
        return [s.formula.value(self.be, s.sums[:1, ...], s.about) for s in self.sums]

    def _check(self) -> None:
        be, clusters = self.be, self.partial.clusters or {}
        require(be, ~be.asarray(self.tree.mixes(be, self._leaves())), Status.MIXED_RESAMPLES, MIXED)
        for each in self.sums:
            empty = np.flatnonzero(be.to_host(each.sums[0, :, 0] == 0))
            if empty.size:
                where = f"group {listed([self.groups[g] for g in empty])} of " * (
                    self.groups != [None]
                )
                raise ValueError(f"weights are all 0 in {where}data. Drop those rows.")
        labels = (
            [set((seen[0] | seen[1] << 32).tolist()) for seen in clusters.values()]
            if len(clusters) > 1
            else []
        )
        for note in (*sorted(self.partial.notes), *shared_between_samples(labels)):
            warn(note)

    def result(self, shape: Callable[[], Influence]) -> BootstrapResult:
        be, job, run = self.be, self.job, self.be.eager().run
        values = run(self.value, *(each.sums for each in self.sums))
        run(self._check)
        layout = run(self._layout, tuple(values.shape[2:]))
        found = Estimate(values[0, ...], None, self.partial.remedy, True)
        check_estimate(be, found, layout, None)
        estimate, replicates = flat(be, values)[0, ...], flat(be, values)[1:, ...]
        for rows, units in zip(self.rows, self.units(), strict=True):
            if units.max() > 1 and (alone := np.flatnonzero(units == 1)).size:
                unit = "observation" if units is rows else "cluster"
                warn(
                    f"by: {alone.size} groups have a single {unit}, and get no interval: "
                    f"{listed([self.groups[g] for g in alone])}."
                )
                replicates = be.xp.where(be.asarray(units > 1)[:, None], replicates, be.xp.nan)
        estimate, replicates, status = flagged(be, estimate, replicates, 0)
        words = key_words(be, job.seed)
        null = run(lambda: self.tree.null(be, self._leaves(), job.statistic))
        fit = Replicates(
            job.sampler,
            self.designs(self.units()),
            estimate,
            replicates,
            status,
            words,
            null=null,
            find_influence=functools.cache(shape),
        )
        return finished(fit, layout, found)._warned()
