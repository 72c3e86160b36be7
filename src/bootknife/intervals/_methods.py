"""Interval methods. Each is a `Rule`, listed in `METHODS`."""

import inspect
from collections.abc import Callable
from typing import Any

from bootknife_backends import Array

from ..arrays._checks import choice
from ..engine._fit import Fit
from ..samplers._base import Sampler
from ..stats._pinned import with_functions
from ..stats._resolve import as_statistic
from ._abc import ABC
from ._base import Rule
from ._calibrated import Calibrated
from ._normal import Normal
from ._percentile import Basic, BCa, BiasCorrected, ExpandedBCa, ExpandedPercentile, Percentile
from ._studentized import Studentized
from ._tilting import Tilting

METHODS: dict[str, type[Rule]] = {
    "normal": Normal,
    "percentile": Percentile,
    "basic": Basic,
    "bc": BiasCorrected,
    "bca": BCa,
    "expanded-percentile": ExpandedPercentile,
    "expanded-bca": ExpandedBCa,
    "studentized": Studentized,
    "tilting": Tilting,
    "abc": ABC,
    "calibrated": Calibrated,
}

Method = tuple[str, tuple[tuple[str, Any], ...]]  # a name and its options


def checked_method(name: Any, options: dict[str, Any], sampler: Sampler) -> Method:
    name = choice("method", name, METHODS)
    if name not in sampler.intervals:
        raise ValueError(
            f"method={name!r} does not suit sampler {sampler}: {sampler.limitation}. "
            f"Use one of {', '.join(map(repr, sampler.intervals))}."
        )
    for option in options:
        known = list(inspect.signature(METHODS[name]).parameters)[1:]
        if option not in known:
            raise TypeError(f"method={name!r} has no option {option!r}. Its options are {known}.")
    return name, tuple((option, _as_of_now(option, value)) for option, value in options.items())


class _Now:
    """A function equal to no other, so that nothing made from its earlier state is used."""

    def __init__(self, fn: Any) -> None:
        self.fn, self.__name__ = fn, getattr(fn, "__name__", "function")

    def __call__(self, *arguments: Any) -> Any:
        return self.fn(*arguments)


def _as_of_now(option: str, value: Any) -> Any:
    if isinstance(value, list | tuple):
        return tuple(_Now(item) if callable(item) else item for item in value)
    if option == "standard_error" and value is not None:
        return with_functions(as_statistic(value, option), _Now)
    return value


def rule_for(fit: Fit, method: Method) -> Rule:
    if method not in fit.rules:
        for older in [m for m in fit.rules if m[0] == method[0]]:
            del fit.rules[older]
        fit.rules[method] = METHODS[method[0]](fit, **dict(method[1]))
    return fit.rules[method]


def by_component(
    fit: Fit, method: Method, fn: Callable[..., dict[str, Array]], *arrays: Array
) -> dict[str, Array]:
    """fn(fit, *arrays), in small blocks where the method allows."""
    return fit.in_blocks(fn, *arrays) if METHODS[method[0]].local else fn(fit, *arrays)


def level_array(fit: Fit, levels: tuple[float, ...]) -> Array:
    return fit.be.asarray(levels, fit.be.float)[:, None, None]


def bounds(
    fit: Fit, *, method: Method, levels: tuple[float, ...]
) -> tuple[Array, dict[str, Array]]:
    def both(fit: Fit) -> dict[str, Array]:
        rule, p = rule_for(fit, method), level_array(fit, levels)
        return {"": rule.bound(p), **rule.notes(p)}

    notes = by_component(fit, method, both)
    return notes.pop(""), notes


def null_value(fit: Fit) -> Array:
    """The statistic's value of no effect, or 0 where it has none: (groups, K)."""
    null = fit.null if fit.recipe is None else fit.recipe.estimator.null()
    shape = tuple(fit.estimate.shape)
    return fit.be.full(shape, 0.0) if null is None else fit.be.xp.reshape(null, shape)


def pvalue(fit: Fit, null: Array | None, *, method: Method, alternative: str) -> Array:
    null = null_value(fit) if null is None else null
    return by_component(
        fit, method, lambda fit, null: {"": _pvalue(fit, null, method, alternative)}, null
    )[""]


def _pvalue(fit: Fit, null: Array, method: Method, alternative: str) -> Array:
    """The level at which the interval just reaches `null`, by bisection on the normal scale."""
    be, xp, rule = fit.be, fit.be.xp, rule_for(fit, method)
    reach = 7.0 if be.eps < 1e-10 else 5.0
    # A bound that equals the null does not exclude it, from either side.
    margin = fit.distribution.tolerance(null)
    target = xp.stack([null - margin, null + margin])

    def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        z, step = state
        return xp.where(rule.bound(be.ndtr(z)) < target, z + step, z - step), step / 2

    start = be.full(tuple(target.shape), 0.0), be.full((), reach / 2)
    z = be.iterate(halve, start, lambda state: state[1] > 1e-10, 40)[0]
    less, greater = be.ndtr(-z[0, ...]), be.ndtr(z[1, ...])
    if rule.random and fit.probabilities is None:
        floor = 1 / (fit.distribution.n_ranked + 1)
        less, greater = xp.maximum(less, floor), xp.maximum(greater, floor)
    undefined = xp.isnan(target[0, ...] + fit.estimate) | (fit.distribution.n_ranked == 0)
    return xp.where(undefined, xp.nan, one_or_both(xp, less, greater, alternative))


def one_or_both(xp: Any, less: Array, greater: Array, alternative: str) -> Array:
    """A two-sided p-value is twice the smaller tail, at most 1."""
    if alternative == "two-sided":
        return xp.clip(2 * xp.minimum(less, greater), max=1.0)
    return less if alternative == "less" else greater
