"""An orthonormal basis for a design matrix, on which normal equations keep their digits."""

from __future__ import annotations

import numpy as np

from bootknife_backends import Array, Backend

from ..data._sample import Part
from ..data._segments import Segments

_PAIR_FLOATS = 1 << 23  # up to here, the products of all pairs of columns are always kept


def pairs(p: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(p) for j in range(i, p)]


def unpack(be: Backend, packed: Array, p: int) -> Array:
    """Symmetric matrices from their entries in the order of `pairs`."""
    where = np.zeros((p, p), np.int64)
    where[np.triu_indices(p)] = np.arange(packed.shape[-1])
    return be.take(packed, be.asarray(np.maximum(where, where.T), be.index), packed.ndim - 1)


def apply(be: Backend, matrix: Array, vector: Array) -> Array:
    return be.matmul(matrix, vector[..., None])[..., 0]


def invert(be: Backend, gram: Array, limit: float = 0.5) -> Array:
    """The inverse of matrices that are near the identity, or NaN if one is singular.

    A ridge keeps the libraries from raising, and one Newton step takes it out again. Singular
    means that the inverse has a trace above eps^−limit.
    """
    xp = be.xp
    eye = xp.eye(gram.shape[-1], dtype=be.float, device=be.device)
    finite = xp.all(xp.isfinite(gram), axis=(-2, -1), keepdims=True)
    inverse = xp.linalg.inv(xp.where(finite, gram, eye) + 64 * be.eps * eye)
    size = xp.sum(xp.abs(inverse) * eye, axis=(-2, -1), keepdims=True)
    inverse = inverse + 64 * be.eps * be.matmul(inverse, inverse)
    return xp.where(finite & (size * be.eps**limit < 1), inverse, xp.nan)


def transform(rows: Segments, matrix: Array, columns: Array) -> Array:
    """Each group's matrix, transposed, times its (p, rows) columns."""
    return rows.combinations(rows.be.xp.permute_dims(matrix, (2, 0, 1)), columns)


class Basis:
    """Columns `q` with X·change = q and a weighted mean of q·qᵀ equal to I, in each group."""

    def __init__(self, part: Part, X: Array, intercept: bool) -> None:
        be, xp, rows = part.be, part.be.xp, part.rows
        self.be, self.rows, self.weights = be, rows, part.observed_weights()[None, :]
        self.total = rows.sum(self.weights, 1)[0, :]
        self.p = p = X.shape[0] + intercept
        eye = xp.eye(p, dtype=be.float, device=be.device)
        change = xp.broadcast_to(eye, (rows.count, p, p))
        if intercept:
            mean = be.stop_gradient(self._mean(X))
            X = xp.concat([be.full((1, rows.total), 1.0), X - rows.spread(mean.T, 1)])
            shift = xp.concat([be.full((rows.count, 1), 0.0), mean], axis=1)
            change = change - eye[:, :1] * shift[:, None, :]
        # A constant column keeps only rounding after centring, and must not be blown up.
        size = xp.sqrt(self._mean(be.stop_gradient(X) ** 2))
        flat = size <= 64 * be.eps * (xp.abs(shift) if intercept else 0.0)
        scale = xp.where(flat, 0.0, 1 / xp.where(flat, 1.0, size))
        q, change = X * rows.spread(scale.T, 1), change * scale[:, None, :]
        # Whitening twice is as accurate as a QR factorisation, and serves all groups at once.
        for attempt in range(2):
            gram = (
                self._direct(self.weights, be.stop_gradient(q))[0, ...] / self.total[:, None, None]
            )
            values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(gram), gram, eye))
            null = values <= 16 * p * be.eps
            if attempt == 0:
                self.dependent = xp.any((xp.abs(vectors) > 1e-3) & null[:, None, :], axis=-1)
            whiten = vectors / xp.sqrt(xp.where(null, 1.0, values))[:, None, :]
            q, change = transform(rows, whiten, q), be.matmul(change, whiten)
        self.q = be.contiguous(q)
        self.change = xp.where(xp.any(self.dependent, axis=-1)[:, None, None], xp.nan, change)

    def _mean(self, x: Array) -> Array:
        return self.rows.products(self.weights, x)[0, ...] / self.total[:, None]

    def _direct(self, weights: Array, q: Array) -> Array:
        """Σ w·q·qᵀ, one row of it at a time: (batch, groups, p, p)."""
        weights = self.be.floats(weights)
        found = [self.rows.products(weights * q[i, :], q) for i in range(self.p)]
        return self.be.xp.stack(found, axis=2)

    def pair_products(self) -> Array | None:
        """q_i·q_j for all `pairs`, unless that would take far more memory than the data."""
        if self.p > 12 and self.p**2 * self.rows.total > 2 * _PAIR_FLOATS:
            return None
        blocks = (self.q[i : i + 1, :] * self.q[i:, :] for i in range(self.p))
        return self.be.concat_rows(blocks, self.p * (self.p + 1) // 2)

    def gram(self, weights: Array, products: Array | None) -> Array:
        if products is None:
            return self._direct(weights, self.q)
        return unpack(self.be, self.rows.products(weights, products), self.p)
