"""Student's t tail and quantile in the array API alone, for real degrees of freedom.

With t = √ν·sinh(y) the density of y is proportional to cosh(y)^(−ν), which is smooth and
log-concave. Gauss-Legendre quadrature gives its tail to about 1e-10, and Newton's method on
the logarithm of that tail cannot diverge. The normal law is the limit of large ν.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from ._base import Array, Backend

NORMAL_DOF = 1e12
_DEPTH = 26.0  # integrate until the density has fallen by this many powers of e


@functools.cache
def _rule() -> tuple[Any, Any]:
    nodes, weights = np.polynomial.legendre.leggauss(40)
    return (nodes + 1) / 2, weights / 2


def _log_cosh(xp: Any, y: Array) -> Array:
    return xp.log1p(2 * xp.sinh(y / 2) ** 2)


def _mills(be: Backend, y: Array, dof: Array) -> Array:
    """The mass beyond `y`, over the density at `y`."""
    xp = be.xp
    nodes, weights = (be.asarray(v, be.float) for v in _rule())
    here = _log_cosh(xp, y)
    length = 2 * xp.asinh(xp.sqrt(xp.expm1(here + _DEPTH / dof) / 2)) - y
    fall = _log_cosh(xp, y[..., None] + length[..., None] * nodes) - here[..., None]
    return length * xp.sum(weights * xp.exp(-dof[..., None] * fall), axis=-1)


def t_cdf(be: Backend, t: Array, dof: Array) -> Array:
    xp = be.xp
    y = xp.asinh(xp.clip(xp.abs(t), max=1e3) / xp.sqrt(dof))
    tail = xp.exp(-dof * _log_cosh(xp, y)) * _mills(be, y, dof) / (2 * _mills(be, 0 * dof, dof))
    return xp.where(t < 0, tail, 1 - tail)


def t_quantile(be: Backend, p: Array, dof: Array) -> Array:
    xp = be.xp
    tail = xp.minimum(p, 1 - p)
    target = xp.log(2 * xp.clip(tail, min=1e-15) * _mills(be, 0 * dof, dof))
    y = xp.sqrt(-2 * xp.log(2 * xp.clip(tail, min=1e-15, max=0.49)) / dof)
    for _ in range(5):
        mills = _mills(be, y, dof)
        y = y + (xp.log(mills) - dof * _log_cosh(xp, y) - target) * mills
    size = xp.where(tail == 0, xp.inf, xp.sqrt(dof) * xp.sinh(y))
    return xp.where(p < 0.5, -size, size)
