"""Carry what is known of a statistic's leaves up its tree: a range, and bounds from counting."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bootknife_backends import Array, Backend

from ..arrays._types import Function
from ..engine._replicates import Replicates
from ..stats._base import flat
from ..stats._composite import Derived, Difference, Ratio
from ..stats._expression import Expression
from ..stats._facts import Facts
from ..stats._joins import acts_by_component, joined
from . import _counting
from ._counting import Curve

_STEPS = np.concatenate([-(4.0 ** np.arange(6, -7, -1)), [0.0], 4.0 ** np.arange(-6, 7)])


class Knowledge(NamedTuple):
    """Its arrays are (groups, K)."""

    low: Array
    high: Array
    curves: dict[str, Curve]  # by the name of their method
    value: Array = None  # (groups, ...)
    sample: int | None = None  # the one independent sample that it reads


def knowledge_of(replicates: Replicates) -> Knowledge:
    def whole(replicates: Replicates) -> Knowledge:
        be, anatomy, estimate = replicates.be, replicates.anatomy, replicates.estimate
        nothing = _leaf(be, Facts(), estimate, None)
        if anatomy is None:
            return nothing
        leaves = zip(anatomy.facts, anatomy.values or [estimate], anatomy.samples, strict=True)
        return _node(be, anatomy.expression, (_leaf(be, *leaf) for leaf in leaves)) or nothing

    return replicates.shared("knowledge", whole)


def _leaf(be: Backend, facts: Facts, value: Array, sample: int | None) -> Knowledge:
    shape, curves = tuple(flat(be, value, 1).shape), {}
    if facts.rate is not None:
        curves["jeffreys"] = _counting.jeffreys(be, facts.rate, shape)
    if facts.ranks is not None:
        curves["order-statistic"] = _counting.order_statistics(be, facts.ranks, shape)
    low, high = (be.xp.broadcast_to(be.asarray(x, be.float), shape) for x in facts[:2])
    return Knowledge(low, high, curves, value, sample)


def _node(be: Backend, node: Expression, leaves: Iterator[Knowledge]) -> Knowledge | None:
    if not node.children:
        return next(leaves)
    children = [_node(be, child, leaves) for child in node.children]
    known, statistic = [child for child in children if child], node.statistic
    if len(known) < len(children):
        return None
    if isinstance(statistic, Difference | Ratio):
        return _comparison(be, isinstance(statistic, Ratio), *known)
    return _function(be, statistic.fn, known[0]) if isinstance(statistic, Derived) else None


def _comparison(be: Backend, divides: bool, a: Knowledge, b: Knowledge) -> Knowledge:
    xp, x, y = be.xp, flat(be, a.value, 1), flat(be, b.value, 1)
    positive, curves = (a.low >= 0) & (b.low >= 0), {}
    if None not in (a.sample, b.sample) and a.sample != b.sample:
        for name in a.curves.keys() & b.curves.keys():
            join = _counting.ratio if divides else _counting.difference
            found = join(xp, a.curves[name], b.curves[name], x, y)
            curves[name] = found._replace(applies=found.applies & (positive | (not divides)))
    sample = a.sample if a.sample == b.sample else None
    if not divides:
        return Knowledge(a.low - b.high, a.high - b.low, curves, a.value - b.value, sample)
    low = xp.where(positive, xp.zeros_like(x), -xp.inf)
    return Knowledge(low, xp.full_like(x, xp.inf), curves, a.value / b.value, sample)


def _function(be: Backend, fn: Function, inner: Knowledge) -> Knowledge | None:
    """The user's function is tried across its argument's range, to see whether it is monotone."""
    xp, shape = be.xp, tuple(inner.value.shape)

    def apply(x: Array) -> Array:
        return flat(be, joined(be, fn, [xp.reshape(x, (-1, *shape))], (x.shape[0], shape[0])))

    x = be.stop_gradient(flat(be, inner.value, 1))
    steps = be.asarray(_STEPS, be.float)[:, None, None] * xp.where(x == 0, 1.0, xp.abs(x))
    within = xp.minimum(xp.maximum(x + steps, inner.low), inner.high)
    try:
        value = joined(be, fn, [inner.value[None, ...]], (1, shape[0]))[0, ...]
        alike = math.prod(value.shape) == math.prod(shape)
        if not alike or (x.shape[1] > 1 and not acts_by_component(be, fn, shape[1:])):
            return None
        tried = be.stop_gradient(
            apply(xp.concat([inner.low[None, ...], within, inner.high[None, ...]]))
        )
    except Exception:  # it is not defined that far out
        return None
    rises, falls = (
        ~xp.any(less(tried[1:, ...], tried[:-1, ...]), axis=0) for less in (xp.less, xp.greater)
    )
    monotone, defined = rises | falls, ~xp.any(xp.isnan(tried[1:-1, ...]), axis=0)
    first, last = (xp.where(falls, tried[-1 - i, ...], tried[i, ...]) for i in (0, -1))
    never_negative = xp.where(xp.any(tried < 0, axis=0), -xp.inf, xp.zeros_like(x))
    low = xp.where(monotone & ~xp.isnan(first), first, xp.where(defined, never_negative, -xp.inf))
    high = xp.where(monotone & ~xp.isnan(last), last, xp.inf)
    curves = {
        name: _counting.mapped(xp, curve, apply, falls & ~rises, monotone & defined)
        for name, curve in inner.curves.items()
    }
    return Knowledge(low, high, curves, value, inner.sample)
