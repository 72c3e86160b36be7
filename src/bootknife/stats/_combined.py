"""The estimator of a statistic that is made of others."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

from bootknife_backends import Array

from ..design._sample import Sample
from ..draws._batch import Draws
from ._base import Estimator, Statistic, flat
from ._joins import acts_by_component, join_jacobians, join_mixes, join_slopes, joined, null_of
from ._sums import FEW


class Term(NamedTuple):
    """A statistic of a view of one independent sample, or of all of them."""

    statistic: Statistic
    sample: Sample
    part: int | None = None


class Composite(Statistic):
    keeps_names: bool | None = False  # None: if its function treats each component alone

    def terms(self, sample: Sample) -> list[Term]:
        raise NotImplementedError

    def join(self, *values: Array) -> Array:
        raise NotImplementedError

    def bind(self, sample: Sample) -> Estimator:
        return _Combined(self, sample)


class _Combined(Estimator):
    def __init__(self, statistic: Composite, sample: Sample) -> None:
        super().__init__(statistic, sample)
        terms, self.join = statistic.terms(sample), statistic.join
        self.children = [term.statistic.bind(term.sample) for term in terms]
        every = list(range(len(sample.parts)))
        self.uses = [every if term.part is None else [term.part] for term in terms]
        self.whole = all(term.sample is sample for term in terms)
        for flag in ("takes_weights", "smooth", "has_gradient", "quick_jackknife"):
            setattr(self, flag, all(getattr(child, flag) for child in self.children))
        self.extensive = any(child.extensive for child in self.children)
        self.schedule = functools.reduce(operator.or_, (c.schedule for c in self.children))
        self.remedy = self.children[0].remedy
        self.keeps_names = statistic.keeps_names

    def estimate(self) -> Array:
        values = self._values(self.observed())
        found, names = self._joined(values), self._inner_names()
        keeps = self.keeps_names
        if keeps is None and names and found.shape == values[0].shape:
            keeps = acts_by_component(self.be, self.join, tuple(found.shape[2:]))
        self.names = names if keeps else None
        return found[0, ...]

    def _inner_names(self) -> tuple[str, ...] | None:
        for child in self.children:
            if isinstance(child, _Combined) and child.keeps_names is not False:
                child.estimate()
        names = {child.names for child in self.children}
        return names.pop() if len(names) == 1 else None

    def check(self, resamples: Callable[[Array], list[Draws]]) -> Array:
        mixed = False
        for child, uses in zip(self.children, self.uses, strict=True):
            mixed = mixed | child.check(lambda b, uses=uses: [resamples(b)[p] for p in uses])  # type: ignore[misc]
        if self.keeps_names is True:  # our own join
            return mixed
        return mixed | join_mixes(self.be, self.join, self._values(self.observed()))

    def null(self) -> Array | None:
        if self.keeps_names is not None:
            return super().null()
        return null_of(self.be, self.join, self.children[0].null())

    def reads_data(self, draws: Sequence[Draws]) -> bool:
        return self.whole and all(child.reads_data(draws) for child in self.children)

    def _values(self, draws: Sequence[Draws]) -> list[Array]:
        if len(self.children) > len(draws) and self.takes_weights:
            for batch in draws:
                _ = batch.weights  # drawn once here, and then shared
        pairs = zip(self.children, self.uses, strict=True)
        return [child.values([draws[p] for p in uses]) for child, uses in pairs]

    def values(self, draws: Sequence[Draws]) -> Array:
        return self._joined(self._values(draws))

    def _joined(self, values: Sequence[Array]) -> Array:
        return joined(self.be, self.join, values, values[0].shape[:2])

    def gradient(self, draws: Sequence[Draws]) -> list[Array]:
        be, xp, groups = self.be, self.be.xp, [part.design.groups for part in self.sample.parts]
        inner = [
            dict(zip(uses, child.gradient([draws[p] for p in uses]), strict=True))
            for child, uses in zip(self.children, self.uses, strict=True)
        ]
        values = self._values(draws)
        if max(flat(be, value).shape[-1] for value in values) > FEW:
            return [
                join_slopes(
                    be, self.join, [g.spread(v, 1) for v in values], [u.get(p) for u in inner]
                )
                for p, g in enumerate(groups)
            ]
        spreads = [sum(groups[p].norm(u, 1) for p, u in each.items()) for each in inner]
        outer = join_jacobians(be, self.join, values, spreads)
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
