"""The state of a bootstrap after some of its data."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from bootknife_backends import Array, Backend

from ..arrays._checks import choice
from ..design._sample import Sample
from ..draws._key import key_words
from ..engine._recipe import RunOptions
from ..engine._setup import prepared
from ..reading._matching import Heading, headings, in_order_of, require_same_names
from ..reading._part import Read, Reading
from ..reading._read import NAN_POLICIES, find_backend, library_of, read_parts
from ..samplers._base import DEFAULT_RESAMPLES, Sampler, as_sampler, law_of
from ..samplers._independent_weights import Poisson
from ..stats._base import Statistic, only_part
from ..stats._combined import Composite
from ..stats._composite import Derived
from ..stats._joins import acts_by_component, join_mixes, joined, null_of
from ..stats._pinned import pinned
from ..stats._resolve import as_statistic
from ..stats._sums import SumStatistic
from ._sums import Sums, blank_like, weighted_sums
from ._units import clusters_of, distinct


@dataclass(frozen=True)
class Job:
    statistic: Statistic
    sampler: Sampler
    n_resamples: int
    seed: int
    nan_policy: str
    how: RunOptions
    fixed_size: bool = False  # a total is held to the sample's number of units, as in memory


def _unmergeable(statistic: Statistic) -> Statistic | None:
    while hasattr(statistic, "of"):
        statistic = statistic.of
    return None if isinstance(statistic, SumStatistic | Composite) else statistic


def make_job(
    statistic: Any, sampler: Any, count: int | None, seed: int, policy: str, how: RunOptions
) -> Job:
    fixed_size = sampler is None
    statistic, sampler = pinned(as_statistic(statistic)), as_sampler(sampler, Poisson())
    if odd := _unmergeable(statistic):
        raise ValueError(
            f"statistic {odd} cannot be merged from pieces of the data. Use a function of means "
            "(a moment, a correlation, OLS, bk.from_means); or count the distinct rows and use "
            "bk.tallied; or load the data, and share the resamples with executor=."
        )
    if "chunks" not in law_of(sampler).honours:
        raise ValueError(
            f"sampler {sampler} needs all rows at once. Use bk.Poisson() or bk.Bayesian(), whose "
            "weights depend on each row alone."
        )
    policy = choice("nan_policy", policy, NAN_POLICIES)
    return Job(statistic, sampler, count or DEFAULT_RESAMPLES, seed, policy, how, fixed_size)


class Leaf(NamedTuple):
    statistic: SumStatistic
    sample: Sample
    part: int


class Node(NamedTuple):
    """How the leaves' values make the statistic. A leaf is a node without children."""

    join: Callable[..., Array] | None = None
    children: tuple[Node, ...] = ()
    keeps_names: bool | None = True  # as in `Composite`

    def value(self, be: Backend, leaves: Iterator[Array], lead: Any) -> Array:
        if self.join is None:
            return next(leaves)
        return joined(
            be, self.join, [child.value(be, leaves, lead) for child in self.children], lead
        )

    def _inner(self, be: Backend, leaves: Sequence[Array]) -> list[tuple[Node, list[Array], Array]]:
        """Each child with its own (1, groups, ...) leaves, and its value."""
        found, rest = [], list(leaves)
        for child in self.children:
            unused = iter(rest)
            value, left = child.value(be, unused, rest[0].shape[:2]), list(unused)
            found.append((child, rest[: len(rest) - len(left)], value))
            rest = left
        return found

    def named(self, be: Backend, leaves: Sequence[Array]) -> bool:
        inner = self._inner(be, leaves)
        if self.keeps_names is None and self.join is not None:
            shape = tuple(inner[0][2].shape)
            same = tuple(self.value(be, iter(leaves), shape[:2]).shape) == shape
            if not (same and acts_by_component(be, self.join, shape[2:])):
                return False
        return self.keeps_names is not False and all(c.named(be, own) for c, own, _ in inner)

    def mixes(self, be: Backend, leaves: Sequence[Array]) -> bool:
        """Whether a function of the user's reaches across resamples or groups."""
        inner = self._inner(be, leaves)
        if (
            self.join
            and not self.keeps_names
            and join_mixes(be, self.join, [v for _, _, v in inner])
        ):
            return True
        return any(child.mixes(be, own) for child, own, _ in inner)

    def null(self, be: Backend, leaves: Sequence[Array], statistic: Statistic) -> Array | None:
        """As `Estimator.null`."""
        if isinstance(statistic, Derived):
            return null_of(be, statistic.fn, self.children[0].null(be, leaves, statistic.of))
        shape = self.value(be, iter(leaves), leaves[0].shape[:2]).shape[1:]
        return None if statistic.no_effect is None else be.full(tuple(shape), statistic.no_effect)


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


def read_chunk(
    job: Job,
    data: Any,
    given: dict[str, Any],
    first_rows: Sequence[int],
    earlier: Partial | None = None,
) -> Chunk:
    """Columns are put in the order of the `earlier` chunks'."""
    how, reads = Reading(job.statistic.form, job.nan_policy, ids=True), []
    for p, (_, read) in enumerate(
        read_parts(find_backend(data, given), data, given, how, first_rows)
    ):
        if read.part is not None:
            models = ((earlier and earlier.headings) or {}).get(p, ())
            read = read._replace(part=prepared(job.statistic, [in_order_of(models, read.part)])[0])
        reads.append(read)
    parts, leaves = [read.part for read in reads if read.part is not None], []  # type: ignore[var-annotated]
    if not parts:
        return Chunk(reads, None, [])
    # An empty sample borrows another's rows to show the statistic's shape. Its sums are not used.
    whole = Sample(tuple(r.part or parts[0] for r in reads))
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
    headings: dict[int, list[Heading]] | None = None  # by sample
    clusters: dict[int, Array] | None = None  # by sample: see `_units`
    notes: frozenset[str] = frozenset()  # warnings, which a worker's would not reach the caller
    needs_all_rows: str | None = None  # a formula whose terms differ from chunk to chunk

    @classmethod
    def of(cls, job: Job, data: Any, chunk: Chunk) -> Partial:
        sums: dict[int, Sums] = {}
        names, seen, whole = {}, {}, None
        for p, read in enumerate(chunk.reads):
            if read.part is None:
                continue
            leaves = {i: leaf for i, leaf in enumerate(chunk.leaves) if leaf.part == p}
            sums |= dict(zip(leaves, _sums_of(job, read, p, list(leaves.values())), strict=True))
            names[p], formula = headings(read.part), read.part.sources[0].formula
            if read.part.clustered:
                seen[p] = distinct(clusters_of(read), _keeps_clusters(sums))
            if formula and not formula.row_by_row():
                whole = formula.spec
        return cls(
            chunk.tree,
            tuple(leaf.part for leaf in chunk.leaves),
            sums,
            sum(read.n_omitted for read in chunk.reads),
            library_of(data),
            chunk.leaves[0].statistic.remedy if chunk.leaves else "",
            names,
            seen,
            frozenset(note for read in chunk.reads for note in read.notes),
            whole,
        )

    def __add__(self, other: Partial) -> Partial:
        whole, both = (
            self.needs_all_rows or other.needs_all_rows,
            self.sums.keys() & other.sums.keys(),
        )
        if whole and both:
            raise ValueError(
                f"data: the formula {whole!r} has a transform that must see all rows, and would "
                "mean something else in each chunk. Compute that column first."
            )
        mine, theirs = self.headings or {}, other.headings or {}
        for p in mine.keys() & theirs.keys():
            require_same_names(mine[p], theirs[p], "the chunks")
        sums = self.sums | other.sums | {i: self.sums[i] + other.sums[i] for i in both}
        seen = dict(self.clusters or {})
        for p, more in (other.clusters or {}).items():
            seen[p] = (
                distinct(np.hstack([seen[p], more]), _keeps_clusters(sums)) if p in seen else more
            )
        return replace(
            self if self.tree else other,
            sums=sums,
            n_omitted=self.n_omitted + other.n_omitted,
            headings=theirs | mine,
            clusters=seen,
            notes=self.notes | other.notes,
            needs_all_rows=whole,
        )


def _keeps_clusters(sums: dict[int, Sums]) -> bool:
    """To hold a total to the number of clusters, one that spans chunks must be drawn only once."""
    return any(each.drawn is not None for each in sums.values())


def _sums_of(job: Job, read: Read, p: int, leaves: list[Leaf]) -> list[Sums]:
    assert read.part is not None
    be, (statistics, samples, _) = read.part.be, zip(*leaves, strict=True)
    for leaf in leaves:
        leaf.statistic.check_chunk(leaf.sample)
    options = {"statistics": statistics, "sampler": job.sampler, "count": job.n_resamples}
    counted = job.fixed_size and any(statistic.extensive for statistic in statistics)
    found, drawn = be.run(
        weighted_sums,
        samples,
        key_words(be, job.seed),
        p=p,
        how=job.how,
        counted=counted,
        **options,
    )
    groups, sizes, unit = read.groups or [None], read.part.rows.sizes, read.part.one_observation()
    return [
        Sums(
            leaf.statistic,
            blank_like(leaf.sample),
            groups,
            sizes,
            sums,
            centre,
            unit,
            spread,
            drawn,
        )
        for leaf, (sums, centre, spread) in zip(leaves, found, strict=True)
    ]
