"""Confidence bounds that follow from counting alone, and how they pass through a comparison."""

from collections.abc import Callable
from typing import NamedTuple

from bootknife_backends import Array, Backend, Namespace

from ..stats._facts import Folded, Ranks, Rate, may_hold

_HALF = 0.5 + 1e-6


class Curve(NamedTuple):
    """Upper bounds as a function of the level, as in `Bounds`."""

    at: Callable[[Array], Array]
    applies: Array  # (groups, K)
    floor: Array  # (2, groups, K): the tails beyond which the data gives no bound, above and below


def _lower_odds(xp: Namespace, k: Array, n: Array, z: Array, tail: Array) -> Array:
    """Of the lower bound for k in n: Paulson's (1942) form of Beta(k + ½, n − k + ½)'s quantile."""
    a, b = k + 0.5, n - k + 0.5
    c, d = 1 / (9 * a), 1 / (9 * b)
    root = xp.sqrt(xp.clip((1 - c) ** 2 * d + (1 - d) ** 2 * c - z * z * c * d, min=0.0))
    cube = (xp.clip((1 - c) ** 2 - z * z * c, min=0.0) / ((1 - c) * (1 - d) + z * root)) ** 3
    # No bound is above that of n successes, which is exact, nor above the share itself.
    all_succeed = 1 / xp.expm1(-xp.log(tail) / n)
    return xp.minimum(xp.where(k < n, xp.minimum(cube * a / b, k / (n - k)), xp.inf), all_succeed)


def jeffreys(be: Backend, rate: Rate, shape: tuple[int, ...]) -> Curve:
    xp, applies = be.xp, be.xp.broadcast_to(rate.trials > 0, shape)
    share, trials = xp.where(applies, rate.share, 0.5), xp.where(applies, rate.trials, 1.0)
    few = rate.dof < xp.inf

    def at(p: Array) -> Array:
        tail, n = xp.clip(xp.minimum(p, 1 - p), min=1e-15), trials
        if may_hold(be, few):  # the trials are fewer if their number is itself in doubt
            level = xp.clip(tail, max=0.49)
            t = be.t_quantile(level, xp.where(few, rate.dof, 1.0))
            n = xp.where(few & (share > 0) & (share < 1), n * (be.ndtri(level) / t) ** 2, n)
        odds = _lower_odds(xp, n * xp.where(p < 0.5, share, 1 - share), n, -be.ndtri(tail), tail)
        found = xp.where(p < 0.5, odds, 1.0) / (1 + odds)
        return (1 + rate.double) * found / (1 + rate.double * found)

    return Curve(at, applies, be.full((2, *shape), 0.0))


def order_statistics(be: Backend, ranks: Ranks, shape: tuple[int, ...]) -> Curve:
    """The binomial count below a quantile, by its Cornish–Fisher expansion."""
    xp, (q, n, sorted_at) = be.xp, ranks
    middle, spread, skew = n * q - 0.5, xp.sqrt(n * q * (1 - q)), (1 - 2 * q) / 6
    turn = spread / xp.clip(2 * xp.abs(skew), min=1e-9)  # where the parabola would turn back

    def at(p: Array) -> Array:
        z = be.ndtri(p)
        z = xp.where(z * skew < 0, xp.sign(z) * xp.minimum(xp.abs(z), turn), z)
        rank = xp.minimum(xp.clip(middle + z * spread + skew * (z * z - 1), min=0.0), n - 1)
        rank = xp.where(q == 0, 0.0, xp.where(q == 1, n - 1, rank))
        last = be.ints(n) - 1  # float32 may round it up
        low, high = (sorted_at(xp.minimum(be.ints(f(rank)), last)) for f in (xp.floor, xp.ceil))
        return low + (high - low) * (rank - xp.floor(rank))

    # The chance that all the data lies on one side of the quantile.
    return Curve(at, be.full(shape, True, xp.bool), xp.stack([q**n, (1 - q) ** n]))


def _margins(xp: Namespace, p: Array, a: Curve, b: Curve, x: Array, y: Array) -> tuple[Array, ...]:
    """The side of level `p`, and how far each estimate's bound reaches to raise x over y there."""
    side = xp.where(p < 0.5, -1.0, 1 + 0 * p)
    mirror = xp.where(p == 0.5, 1 - _HALF, 1 - p)
    return side, xp.clip(side * (a.at(p) - x), min=0.0), xp.clip(side * (y - b.at(mirror)), min=0.0)


def _joined(xp: Namespace, at: Callable[[Array], Array], a: Curve, b: Curve) -> Curve:
    return Curve(at, a.applies & b.applies, xp.maximum(a.floor, xp.flip(b.floor, axis=0)))


def difference(xp: Namespace, a: Curve, b: Curve, x: Array, y: Array) -> Curve:
    """Of independent estimates x and y: their margins add as squares (Zou and Donner, 2008)."""

    def at(p: Array) -> Array:
        side, first, second = _margins(xp, p, a, b, x, y)
        return x - y + side * xp.hypot(first, second)

    return _joined(xp, at, a, b)


def ratio(xp: Namespace, a: Curve, b: Curve, x: Array, y: Array) -> Curve:
    """The R at which the `difference` x − R·y has a bound of 0 (Donner and Zou, 2012)."""

    def at(p: Array) -> Array:
        side, first, second = _margins(xp, p, a, b, x, y)
        first, second, r = first / y, second / y, x / y
        root = r + xp.sqrt(xp.clip(first**2 * (1 - second**2) + (r * second) ** 2, min=0.0))
        low = xp.clip(r * r - first**2, min=0.0) / xp.where(root > 0, root, 1.0)
        high = xp.where(second < 1, root / xp.where(second < 1, 1 - second**2, 1.0), xp.inf)
        return xp.where(side < 0, low, high)

    return _joined(xp, at, a, b)


def mapped(
    xp: Namespace, inner: Curve, fn: Callable[[Array], Array], falls: Array, ok: Array
) -> Curve:
    """Through a function that only rises or, where it `falls`, only falls."""
    floor = xp.where(falls, xp.flip(inner.floor, axis=0), inner.floor)
    return Curve(lambda p: fn(inner.at(xp.where(falls, 1 - p, p))), inner.applies & ok, floor)


def folded_normal(be: Backend, folded: Folded, value: Array) -> Curve:
    """For T = Σ|d + ε|, which lies between Σ|d| + Σ sign(d)·ε and Σ|d| + Σ|ε| whatever d is."""
    xp = be.xp

    def at(p: Array) -> Array:
        z = be.ndtri(p)
        most = folded.mean + folded.spread * (-z + folded.skew * (z * z - 1) / 6)
        found = xp.where(z < 0, value - xp.clip(most, min=0.0), value + z * folded.signed)
        return xp.clip(found, 0.0, 1.0)

    return Curve(at, value == value, be.full((2, *value.shape), 0.0))
