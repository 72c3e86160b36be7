"""The state of a bootstrap after some of its data, and the result when there is no more."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from bootknife_backends import Array, Backend

from .._checks import choice, warn
from ..data._design import Design
from ..data._labels import sort_levels
from ..data._part import Read, Reading, read_part
from ..data._read import NAN_POLICIES, find_backend, library_of, split_samples
from ..data._sample import Sample
from ..draws._key import key_words
from ..engine._fit import Fit, flagged
from ..engine._influence import Influence, Shape, shape_of
from ..engine._recipe import Running
from ..engine._setup import check_estimate
from ..results._bootstrap import BootstrapResult
from ..results._layout import Layout
from ..samplers._base import DEFAULT_RESAMPLES, Sampler, as_sampler
from ..samplers._independent_weights import Poisson
from ..stats._base import Statistic, flat, only_part
from ..stats._composite import Composite, join_jacobians, joined
from ..stats._resolve import as_statistic
from ..stats._sums import SumStatistic
from ._sums import Sums, blank_like, weighted_sums


@dataclass(frozen=True)
class Job:
    statistic: Statistic
    sampler: Sampler
    n_resamples: int
    seed: int
    nan_policy: str
    how: Running


def _unmergeable(statistic: Statistic) -> Statistic | None:
    while hasattr(statistic, "of"):
        statistic = statistic.of
    return None if isinstance(statistic, SumStatistic | Composite) else statistic


def make_job(
    statistic: Any, sampler: Any, count: int | None, seed: int, policy: str, how: Running
) -> Job:
    statistic, sampler = as_statistic(statistic), as_sampler(sampler, Poisson())
    if odd := _unmergeable(statistic):
        raise ValueError(
            f"statistic {odd} cannot be merged from pieces of the data. Use a function of means "
            "(a moment, a correlation, OLS, bk.from_means); or count the distinct rows and use "
            "bk.tallied; or load the data, and share the resamples with executor=."
        )
    if not sampler.keyed:
        raise ValueError(
            f"sampler {sampler} needs all rows at once. Use bk.Poisson() or bk.Bayesian(), whose "
            "weights depend on each row alone."
        )
    policy = choice("nan_policy", policy, NAN_POLICIES)
    return Job(statistic, sampler, count or DEFAULT_RESAMPLES, seed, policy, how)


class Leaf(NamedTuple):
    statistic: SumStatistic
    sample: Sample
    part: int


class Node(NamedTuple):
    """How the leaves' values make the statistic. A leaf is a node without children."""

    join: Callable[..., Array] | None = None
    children: tuple[Node, ...] = ()
    keeps_names: bool = True

    def value(self, be: Backend, leaves: Iterator[Array], lead: Any) -> Array:
        if self.join is None:
            return next(leaves)
        return joined(
            be, self.join, [child.value(be, leaves, lead) for child in self.children], lead
        )

    def named(self) -> bool:
        return self.keeps_names and all(child.named() for child in self.children)


def _walk(statistic: Any, sample: Sample, part: int, leaves: list[Leaf]) -> Node:
    if isinstance(statistic, SumStatistic):
        only_part(statistic, sample)
        leaves.append(Leaf(statistic, sample, part))
        return Node()
    terms = statistic.terms(sample)
    children = tuple(_walk(t.statistic, t.sample, part + (t.part or 0), leaves) for t in terms)
    return Node(statistic.join, children, statistic.keeps_names)


class Chunk(NamedTuple):
    reads: list[Read]
    tree: Node | None
    leaves: list[Leaf]


def read_chunk(job: Job, data: Any, given: dict[str, Any], first_rows: Sequence[int]) -> Chunk:
    be, reads = find_backend(data, given), []
    for (sample, name, own), first in zip(split_samples(data, given), first_rows, strict=True):
        how = Reading(job.statistic.form, job.nan_policy, ids=True, first_row=first)
        reads.append(read_part(be, sample, name, own, how))
    parts, leaves = [read.part for read in reads if read.part is not None], []  # type: ignore[var-annotated]
    if not parts:
        return Chunk(reads, None, [])
    # An empty sample borrows another's rows to show the statistic's shape. Its sums are not used.
    whole = Sample(
        tuple(r.part or parts[0] for r in reads), intercept=getattr(data, "intercept", None)
    )
    if whole.traced:
        raise TypeError(
            "data is traced, but a stream keeps its state outside. Update it after jit."
        )
    job.sampler.check(whole)
    return Chunk(reads, _walk(job.statistic, whole, 0, leaves), leaves)


@dataclass(frozen=True, eq=False)
class Partial:
    tree: Node | None = None
    parts: tuple[int, ...] = ()  # the sample of each leaf
    sums: dict[int, Sums] = field(default_factory=dict)  # by leaf
    n_omitted: int = 0
    library: str | None = None
    remedy: str = ""

    @classmethod
    def of(cls, job: Job, data: Any, chunk: Chunk) -> Partial:
        found = {}
        for p, read in enumerate(chunk.reads):
            if read.part is None:
                continue
            leaves = {i: leaf for i, leaf in enumerate(chunk.leaves) if leaf.part == p}
            be, (statistics, samples, _) = read.part.be, zip(*leaves.values(), strict=True)
            for leaf in leaves.values():
                leaf.statistic.check_chunk(leaf.sample)
            options = {"statistics": statistics, "sampler": job.sampler, "count": job.n_resamples}
            drawn = be.run(
                weighted_sums, samples, key_words(be, job.seed), p=p, how=job.how, **options
            )
            sizes, unit = read.part.rows.sizes, read.part.one_observation()
            for (i, leaf), (sums, centre) in zip(leaves.items(), drawn, strict=True):
                blank, groups = blank_like(leaf.sample), read.groups or [None]
                found[i] = Sums(leaf.statistic, blank, groups, sizes, sums, centre, unit)
        remedy = chunk.leaves[0].statistic.remedy if chunk.leaves else ""
        omitted, parts = (
            sum(r.n_omitted for r in chunk.reads),
            tuple(leaf.part for leaf in chunk.leaves),
        )
        return cls(chunk.tree, parts, found, omitted, library_of(data), remedy)

    def __add__(self, other: Partial) -> Partial:
        sums = self.sums | other.sums
        sums |= {i: self.sums[i] + other.sums[i] for i in self.sums.keys() & other.sums.keys()}
        known = self if self.tree else other
        return Partial(
            known.tree,
            known.parts,
            sums,
            self.n_omitted + other.n_omitted,
            known.library,
            known.remedy,
        )


class Complete:
    """A `Partial` that holds every group of every sample."""

    def __init__(self, job: Job, partial: Partial) -> None:
        if partial.tree is None or len(partial.sums) < len(partial.parts):
            raise ValueError(
                "data is empty, or one of its samples is. Give at least two rows each."
            )
        self.job, self.partial, self.tree, self.be = job, partial, partial.tree, partial.sums[0].be
        self.groups = sort_levels(list({g for each in partial.sums.values() for g in each.groups}))
        self.sums = [partial.sums[i].over(self.groups) for i in range(len(partial.parts))]
        self.rows = [self.sums[partial.parts.index(p)].rows for p in sorted(set(partial.parts))]
        for rows in self.rows:
            if rows.min() == 0:
                raise ValueError(
                    f"by: group {self.groups[rows.argmin()]!r} is not in every sample. Drop it."
                )
            if rows.max() == 1:
                raise ValueError(
                    "data has a single observation, which cannot show variance. Give at least two."
                )

    def value(self, *sums: Array) -> Array:
        pairs = zip(self.sums, sums, strict=True)
        leaves = (each.formula.value(self.be, x, each.centre, each.unit) for each, x in pairs)
        return self.tree.value(self.be, leaves, sums[0].shape[:-1])

    def jacobians(self) -> list[Array]:
        """The statistic's derivative in each leaf's sums: (groups, 1 + k, K)."""
        xp, observed = self.be.xp, [each.sums[:1, ...] for each in self.sums]
        spreads = [xp.std(each.sums, axis=0, keepdims=True) for each in self.sums]
        return [j[0, ...] for j in join_jacobians(self.be, self.value, observed, spreads)]

    def shape(self, units: Sequence[Array], squares: list[Array], cubes: Array) -> Shape:
        """From each sample's number of units and Σu² by group, and Σu³ over all."""
        if min(n.max() for n in units) < 2:
            raise ValueError("clusters: there is a single cluster, which cannot show variance.")
        designs = [Design.of(self.be, n, [1] * len(n)) for n in units]
        return shape_of(designs, self.job.sampler, Influence(None, squares, cubes))

    def result(self, shape: Callable[[], Shape]) -> BootstrapResult:
        be, job, partial = self.be, self.job, self.partial
        values = be.eager().run(self.value, *(each.sums for each in self.sums))
        check_estimate(be, values[0, ...], job.statistic)
        estimate, replicates = flat(be, values)[0, ...], flat(be, values)[1:, ...]
        for rows in self.rows:
            if alone := int((rows == 1).sum()):
                warn(f"by: {alone} groups have a single observation, and get no interval.")
                replicates = be.xp.where(be.asarray(rows > 1)[:, None], replicates, be.xp.nan)
        words = key_words(be, job.seed)
        estimate, replicates, status = flagged(be, estimate, replicates, 0)
        fit = Fit(be, job.sampler, estimate, replicates, status, words, known_shape=Later(shape))
        names = {each.formula.names for each in self.sums}
        layout = Layout(
            str(job.statistic),
            tuple(values.shape[2:]),
            names.pop() if len(names) == 1 and self.tree.named() else None,
            None if self.groups == [None] else tuple(self.groups),
            tuple(int(rows.sum()) for rows in self.rows),
            "rows",
            partial.n_omitted,
            partial.library,
        )
        remedy = f"{partial.remedy}{job.sampler.remedy}"
        return BootstrapResult(fit, layout, job.sampler.intervals[0], remedy)._warned()


class Later:
    """A `Shape` that is computed when first needed, and at the latest when it is stored."""

    def __init__(self, source: Callable[[], Shape] | Shape) -> None:
        self.source = source

    def __call__(self) -> Shape:
        if callable(self.source):
            self.source = self.source()
        return self.source

    def __reduce__(self) -> tuple[Any, ...]:
        return Later, (self(),)
