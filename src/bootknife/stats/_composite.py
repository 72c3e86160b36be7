"""Statistics made of other statistics."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from bootknife_backends import Array, Backend

from ..data._sample import Part, Sample, Source
from ..draws._batch import Draws
from ._base import Estimator, Statistic, flat


class Term(NamedTuple):
    """A statistic of a view of one independent sample, or of all of them."""

    statistic: Statistic
    sample: Sample
    part: int | None = None


class Composite(Statistic):
    keeps_names = False

    def terms(self, sample: Sample) -> list[Term]:
        raise NotImplementedError

    def join(self, *values: Array) -> Array:
        raise NotImplementedError

    def bind(self, sample: Sample) -> Estimator:
        return _Combined(self, sample)


def joined(be: Backend, join: Callable[..., Array], values: Sequence[Array], lead: Any) -> Array:
    """join(*values), checked to have kept the leading axes."""
    found = join(*values)
    if isinstance(found, list | tuple):
        found = be.xp.stack(found, axis=len(lead))
    found = be.floats(be.asarray(found))
    if tuple(found.shape[: len(lead)]) != tuple(lead):
        raise ValueError(
            f"statistic: its function turned shape {tuple(values[0].shape)} into "
            f"{tuple(found.shape)}, losing the leading axes {tuple(lead)}. "
            "Index from the end, as in m[..., 0]."
        )
    return found


def join_jacobians(
    be: Backend, join: Callable[..., Array], values: Sequence[Array], spreads: Sequence[Array]
) -> list[Array]:
    """The derivative of `join` in each entry of each value: (batch, groups, entries, K)."""
    xp, found = be.xp, []
    for i, (value, spread) in enumerate(zip(values, spreads, strict=True)):
        x = flat(be, value)
        step = be.stop_gradient(1e-4 * spread + be.eps**0.75 * xp.abs(x))
        step = xp.where(step > 0, step, 1e-6)
        eye = xp.eye(x.shape[-1], dtype=be.float, device=be.device)[:, None, None, :]
        lead = (x.shape[-1], *x.shape[:2])

        def vary(changed: Array, i: int = i, lead: Any = lead) -> Array:
            every = [xp.broadcast_to(v, (lead[0], *v.shape)) for v in values]
            every[i] = xp.reshape(changed, every[i].shape)
            return flat(be, joined(be, join, every, lead), 3)

        slopes = be.slope(vary, x[None, ...], eye * step)
        found.append(xp.permute_dims(slopes, (1, 2, 0, 3)) / step[..., None])
    return found


class _Combined(Estimator):
    def __init__(self, statistic: Composite, sample: Sample) -> None:
        super().__init__(statistic, sample)
        terms, self.join = statistic.terms(sample), statistic.join
        self.children = [term.statistic.bind(term.sample) for term in terms]
        every = list(range(len(sample.parts)))
        self.uses = [every if term.part is None else [term.part] for term in terms]
        self.whole = all(term.sample is sample for term in terms)
        for flag in ("takes_weights", "smooth", "has_gradient", "quick_jackknife", "sums_only"):
            setattr(self, flag, all(getattr(child, flag) for child in self.children))
        for size in ("cost", "least", "paced", "serial", "extensive"):
            setattr(self, size, max(getattr(child, size) for child in self.children))
        self.remedy = self.children[0].remedy
        if statistic.keeps_names and len({child.names for child in self.children}) == 1:
            self.names = self.children[0].names

    def reads_data(self, draws: Sequence[Draws]) -> bool:
        return self.whole and all(child.reads_data(draws) for child in self.children)

    def _values(self, draws: Sequence[Draws]) -> list[Array]:
        if len(self.children) > len(draws) and self.takes_weights:
            for batch in draws:
                _ = batch.weights  # drawn once here, and then shared
        pairs = zip(self.children, self.uses, strict=True)
        return [child.values([draws[p] for p in uses]) for child, uses in pairs]

    def values(self, draws: Sequence[Draws]) -> Array:
        values = self._values(draws)
        return joined(self.be, self.join, values, values[0].shape[:2])

    def gradient(self, draws: Sequence[Draws]) -> list[Array]:
        be, xp, groups = self.be, self.be.xp, [part.design.groups for part in self.sample.parts]
        inner = [
            dict(zip(uses, child.gradient([draws[p] for p in uses]), strict=True))
            for child, uses in zip(self.children, self.uses, strict=True)
        ]
        spreads = [xp.sqrt(sum(groups[p].sum(u * u, 1) for p, u in each.items())) for each in inner]
        outer = join_jacobians(be, self.join, self._values(draws), spreads)
        found: list[Array] = [0] * len(groups)
        for each, jacobian in zip(inner, outer, strict=True):
            for p, u in each.items():
                if groups[p].count == 1:
                    found[p] = found[p] + be.matmul(u, jacobian[:, 0, ...])
                else:
                    found[p] = found[p] + xp.sum(
                        u[..., None] * groups[p].spread(jacobian, 1), axis=2
                    )
        return found

    def _by_unit(self, p: int, changed: Callable[[Estimator, int], Array]) -> Array:
        be, xp, design = self.be, self.be.xp, self.sample.parts[p].design
        values = []
        for child, uses in zip(self.children, self.uses, strict=True):
            estimate = child.estimate()
            shape = (design.n, *estimate.shape[1:])
            if p in uses:
                values.append(xp.reshape(changed(child, uses.index(p)), shape))
            else:
                values.append(xp.broadcast_to(design.groups.spread(estimate), shape))
        return flat(be, joined(be, self.join, values, (design.n,)), 1)

    def moved(self, p: int, own: Array, rest: Array) -> Array:
        return self._by_unit(p, lambda child, q: child.moved(q, own, rest))

    def leave_one_out(self, p: int) -> Array:
        return self._by_unit(p, lambda child, q: child.leave_one_out(q))


@dataclass(frozen=True)
class _Of(Composite):
    """A composite that takes its nature from the one statistic inside."""

    of: Any

    def __post_init__(self) -> None:
        from ._resolve import as_statistic

        object.__setattr__(self, "of", as_statistic(self.of, "of"))

    @property
    def form(self) -> str:  # type: ignore[override]
        return self.of.form

    @property
    def user_code(self) -> bool:
        return self.of.user_code

    @property
    def takes_labels(self) -> bool:
        return self.of.takes_labels

    @property
    def model(self) -> Any:
        return self.of.model

    def resolve(self, sample: Sample) -> tuple[Statistic, Array]:
        of, status = self.of, 0
        for term in self.terms(sample):
            resolved, flag = self.of.resolve(term.sample)
            of, status = resolved.merge(of), status | flag
        return replace(self, of=of), status


@dataclass(frozen=True)
class Derived(_Of):
    fn: Callable[[Array], Array]

    @property
    def user_code(self) -> bool:
        return True

    @property
    def associates(self) -> bool:  # type: ignore[override]
        return self.of.associates

    @property
    def takes_pair(self) -> bool:
        return self.of.takes_pair

    def __repr__(self) -> str:
        return f"{self.of}.then({getattr(self.fn, '__name__', 'function')})"

    def terms(self, sample: Sample) -> list[Term]:
        return [Term(self.of, sample)]

    def join(self, *values: Array) -> Array:
        return self.fn(*values)


def halves(statistic: Any, part: Part) -> list[Part]:
    """The two samples of a pair, or the two columns of one array."""
    if len(part.arguments) == 2:
        cut = part.arguments[0].size
        return [
            part.with_arrays(part.arrays[side], part.sources[side])
            for side in (slice(cut), slice(cut, None))
        ]
    if len(part.arrays) == 1 and tuple(part.arrays[0].shape[1:]) == (2,):
        return [part.with_arrays([part.arrays[0][:, j]], [Source()]) for j in (0, 1)]
    raise ValueError(
        f"statistic {statistic} compares two samples. "
        "Pass bk.paired(a, b) or bk.independent(a, b) as data."
    )


@dataclass(frozen=True)
class _Comparison(_Of):
    of: Any = "mean"
    keeps_names = True

    @property
    def takes_pair(self) -> bool:
        return True

    def terms(self, sample: Sample) -> list[Term]:
        if len(sample.parts) == 1:
            return [Term(self.of, sample.only(half), 0) for half in halves(self, sample.parts[0])]
        if len(sample.parts) > 2:
            raise ValueError(
                f"statistic {self} compares two samples, but data has {len(sample.parts)}. "
                "Use bk.from_means or a function for more."
            )
        return [Term(self.of, sample.only(part), p) for p, part in enumerate(sample.parts)]

    def _alike(self, a: Array, b: Array) -> None:
        if a.shape != b.shape:
            raise ValueError(f"data: the two samples of {self} differ in their number of columns.")


@dataclass(frozen=True)
class Difference(_Comparison):
    """A statistic of the first sample less that of the second, paired or independent.

    Examples
    --------
    >>> import bootknife as bk
    >>> data = bk.independent(range(10, 31), range(21))
    >>> float(bk.bootstrap(data, bk.stats.Difference("median"), rng=1).estimate)
    10.0
    """

    def join(self, *values: Array) -> Array:
        self._alike(*values)
        return values[0] - values[1]


@dataclass(frozen=True)
class Ratio(_Comparison):
    """A statistic of the first sample over that of the second, paired or independent.

    Examples
    --------
    >>> import bootknife as bk
    >>> data = bk.independent([1, 2, 3, 5, 8], [3, 7, 9, 7, 12])
    >>> round(float(bk.bootstrap(data, bk.stats.Ratio(), rng=1).estimate), 9)
    0.5
    """

    def join(self, *values: Array) -> Array:
        self._alike(*values)
        return values[0] / values[1]
