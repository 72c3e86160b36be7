"""Named families for the parametric bootstrap, fitted in each stratum."""

from collections.abc import Callable
from typing import NamedTuple

from bootknife_backends import Array, Backend

from ..design._sample import Part
from ..draws import _variates
from ..draws._key import Key
from ._columns import covariance_root, normal_noise

Simulate = Callable[[Array], Array]


class Family(NamedTuple):
    support: str
    allows: Callable[[Array], Array]
    fit: Callable[[Part, Key, Array], Simulate]  # from (rows, columns) values
    joint: bool = False


def _mean(part: Part, x: Array) -> Array:
    strata = part.design.strata
    return strata.spread(strata.mean(x))


def _normal(part: Part, key: Key, x: Array) -> Simulate:
    mean, root = _mean(part, x), covariance_root(part, x)
    return lambda b: mean + normal_noise(part, key, b, root)


def _lognormal(part: Part, key: Key, x: Array) -> Simulate:
    xp = part.be.xp
    logs = _normal(part, key, xp.log(x))
    return lambda b: xp.exp(logs(b))


def _exponential(part: Part, key: Key, x: Array) -> Simulate:
    mean = _mean(part, x[:, 0])
    return lambda b: -mean * part.be.xp.log(key.uniform(b, x.shape[0]))


def _log_less_digamma(be: Backend, k: Array) -> Array:
    """log k − ψ(k), by six steps of the recurrence and then the asymptotic series."""
    far = k + 6
    series = (0.5 + (1 / 12 - (1 / 120 - 1 / (252 * far**2)) / far**2) / far) / far
    return series + sum(1 / (k + i) for i in range(6)) - be.xp.log1p(6 / k)


def _gamma(part: Part, key: Key, x: Array) -> Simulate:
    be, xp, mean = part.be, part.be.xp, _mean(part, x[:, 0])
    gap = xp.clip(-_mean(part, xp.log(x[:, 0] / mean)), min=be.eps**0.5)
    # Minka's (2002) start. k·(log k − ψ(k)) hardly changes with k, so this converges quickly.
    shape = (3 - gap + xp.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    for _ in range(8):
        shape = shape * _log_less_digamma(be, shape) / gap
    return lambda b: _variates.gamma(key, b, x.shape[0], shape) * mean / shape


def _poisson(part: Part, key: Key, x: Array) -> Simulate:
    mean = _mean(part, x[:, 0])
    return lambda b: part.be.floats(_variates.poisson(key, b, x.shape[0], mean))


def _bernoulli(part: Part, key: Key, x: Array) -> Simulate:
    mean = _mean(part, x[:, 0])
    return lambda b: part.be.floats(key.uniform(b, x.shape[0]) < mean)


FAMILIES = {
    "normal": Family("finite values", lambda x: x == x, _normal, joint=True),
    "multivariate normal": Family("finite values", lambda x: x == x, _normal, joint=True),
    "exponential": Family("values from 0 up", lambda x: x >= 0, _exponential),
    "lognormal": Family("values above 0", lambda x: x > 0, _lognormal, joint=True),
    "gamma": Family("values above 0", lambda x: x > 0, _gamma),
    "poisson": Family("whole numbers from 0 up", lambda x: (x >= 0) & (x % 1 == 0), _poisson),
    "bernoulli": Family("only 0 and 1", lambda x: (x == 0) | (x == 1), _bernoulli),
}
