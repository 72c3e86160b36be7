"""The state of a bootstrap after some of its data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import NamedTuple

from bootknife_backends import Array, Backend

from ..arrays._types import Data, PerRow
from ..design._sample import Sample
from ..draws._key import key_words
from ..engine._setup import prepared
from ..reading._gather import ReadOptions
from ..reading._matching import headings, in_order_of
from ..reading._part import CheckedPart
from ..reading._read import find_backend, library_of, read_parts
from ..stats._base import only_part
from ..stats._expression import Expression, Term, expanded
from ..stats._sums import by_sample, places_of
from ._options import StreamOptions
from ._sums import Sums, blank_like, weighted_sums
from ._units import clusters_of, distinct

Form = tuple[tuple[str, ...], ...] | None  # the labels that each sample has
Span = tuple[int, int, int, int]  # seed, sample, first row, end


class Chunk(NamedTuple):
    reads: list[CheckedPart]  # for each independent sample
    expression: Expression | None
    terms: list[list[Term]]  # for each sample
    library: str | None
    places: tuple[int, ...] = ()  # see `places_of`


def read_chunk(
    options: StreamOptions,
    data: Data,
    given: dict[str, PerRow],
    first_rows: Sequence[int],
    earlier: Mapping[int, Sums] = MappingProxyType({}),
    tracer: Backend | None = None,
) -> Chunk:
    """Columns are put in the order of the `earlier` chunks'."""
    statistic, reads = options.statistic, []
    be = tracer or find_backend(data, given, needs=statistic.needs)
    how = ReadOptions(
        statistic.reads, options.nan_policy, ids=True, chunked=True, needs=statistic.needs
    )
    for p, (_, read) in enumerate(read_parts(be, data, given, how, first_rows)):
        if read.part is not None:
            part = in_order_of(earlier[p].headings if p in earlier else (), read.part)
            read = read._replace(part=prepared(statistic, [part])[0])
        reads.append(read)
    parts = [read.part for read in reads if read.part is not None]
    if not parts:
        return Chunk(reads, None, [], library_of(data))
    # An empty sample borrows another's rows to show the statistic's shape. Its sums are not used.
    whole = Sample(tuple(read.part or parts[0] for read in reads))
    if whole.traced and not tracer:
        raise TypeError("data is traced, but update() changes the accumulator. Use updated().")
    options.sampler.check(whole)
    expression, leaves = expanded(Term(statistic, whole))
    only_part(leaves[0].statistic, leaves[0].sample)
    return Chunk(reads, expression, by_sample(leaves), library_of(data), places_of(leaves))


def sums_of(
    options: StreamOptions,
    read: CheckedPart,
    p: int,
    terms: list[Term],
    masked: tuple[Array, Array] | None = None,
) -> tuple[Sums, Array]:
    """And the status. `masked` gives the rows' ids, and which of them count."""
    assert read.part is not None
    be, part, status, present = read.part.be, read.part, 0, None
    statistics: Data
    statistics, samples, _ = zip(*terms, strict=True)
    for statistic, sample in zip(statistics, samples, strict=True):
        status = status | statistic.check_chunk(sample)
    if masked:
        present = be.floats(masked[1])
        own = {"unit_ids": masked[0], "weights": present * part.observed_weights()}
        part = replace(part, **own)
        samples = tuple(sample.only(replace(sample.parts[0], **own)) for sample in samples)
    counted, words = options.counts, key_words(be, options.seed)
    # Only the sampler and the sizes reach compiled code, which then serves any seed or function.
    bare = replace(options, statistic=statistics[0], seed=0)
    sums, centre, spread, extent = be.run(
        weighted_sums,
        samples,
        words,
        present,
        statistics=statistics,
        options=bare,
        p=p,
        counted=counted,
    )
    return Sums(
        tuple(Term(term.statistic, blank_like(term.sample)) for term in terms),
        read.groups or [None],
        part.rows.sizes,
        sums[..., :-1] if counted else sums,
        centre,
        spread,
        part.one_observation(),
        sums[..., -1] if counted else None,
        distinct(clusters_of(read), every=counted) if part.clustered else None,
        headings(part),
        extent,
    ), status


@dataclass(frozen=True, eq=False)
class StreamState:
    expression: Expression | None = None
    n_samples: int = 0
    sums: dict[int, Sums] = field(default_factory=dict)  # by sample
    n_omitted: int = 0
    library: str | None = None
    notes: frozenset[str] = frozenset()  # warnings, which a worker's would not reach the caller
    needs_all_rows: str | None = None  # a formula whose terms differ from chunk to chunk
    places: tuple[int, ...] = ()

    @classmethod
    def of(cls, options: StreamOptions, chunk: Chunk) -> StreamState:
        sums, whole = {}, None
        for p, read in enumerate(chunk.reads):
            if read.part is not None:
                sums[p] = sums_of(options, read, p, chunk.terms[p])[0]
                formula = read.part.sources[0].formula
                whole = formula.spec if formula and not formula.row_by_row() else whole
        omitted = sum(read.n_omitted for read in chunk.reads)
        notes = frozenset(note for read in chunk.reads for note in read.notes)
        return cls(
            chunk.expression,
            len(chunk.reads),
            sums,
            omitted,
            chunk.library,
            notes,
            whole,
            chunk.places,
        )

    @property
    def clustered(self) -> bool:
        return any(each.clusters is not None for each in self.sums.values())

    def __add__(self, other: StreamState) -> StreamState:
        whole = self.needs_all_rows or other.needs_all_rows
        both = self.sums.keys() & other.sums.keys()
        if whole and both:
            raise ValueError(
                f"data: the formula {whole!r} has a transform that must see all rows, and would "
                "mean something else in each chunk. Compute that column first."
            )
        return replace(
            self if self.expression else other,
            sums=self.sums | other.sums | {p: self.sums[p] + other.sums[p] for p in both},
            n_omitted=self.n_omitted + other.n_omitted,
            notes=self.notes | other.notes,
            needs_all_rows=whole,
        )
