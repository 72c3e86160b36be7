"""A sample's arrays as the columns of one matrix, for samplers that make new data."""

import math

import numpy as np

from bootknife_backends import Array

from ..design._sample import Part
from ..draws._batch import Draws
from ..draws._key import Key
from ..draws._variates import normal


def as_matrix(part: Part, user: str) -> Array:
    be, xp = part.be, part.be.xp
    for array, source in zip(part.arrays, part.sources, strict=True):
        if source.numbered or (isinstance(array, np.ndarray) and array.dtype.kind not in "biuf"):
            raise TypeError(f"{user} needs numbers, but data holds text or other objects.")
    return xp.concat([xp.reshape(be.floats(a), (a.shape[0], -1)) for a in part.arrays], axis=1)


def new_data(part: Part, matrix: Array) -> Draws:
    """Split (batch, rows, columns) values into the sample's arrays again."""
    arrays, first = [], 0
    for old in part.arrays:
        width = math.prod(old.shape[1:])
        arrays.append(part.be.xp.reshape(matrix[..., first : first + width], (-1, *old.shape)))
        first += width
    return Draws(part.design, data=arrays)


def covariance_root(part: Part, x: Array) -> Array:
    """A matrix R for each stratum, with RᵀR its sample covariance, which may be singular."""
    be, xp, strata = part.be, part.be.xp, part.design.strata
    z = part.design.centred(x)
    unit = strata.size(z)
    z = z / strata.spread(unit)
    dof = xp.clip(be.floats(strata.lengths()) - 1, min=1.0)[:, None, None]
    covariance = xp.permute_dims(strata.products(z.T, z.T), (1, 0, 2)) / dof
    if x.shape[1] == 1:
        return xp.sqrt(covariance) * unit[:, None, :]
    # The symmetric root of the correlation is unique, so every backend finds the same one.
    size = xp.sqrt(xp.linalg.diagonal(covariance))
    safe = xp.where(size > 0, size, 1.0)
    values, vectors = be.eigh(covariance / (safe[:, :, None] * safe[:, None, :]))
    roots = xp.sqrt(xp.where(values > 64 * be.eps, values, 0.0))
    return (
        be.matmul(vectors * roots[:, None, :], xp.matrix_transpose(vectors))
        * (size * unit)[:, None, :]
    )


def normal_noise(part: Part, key: Key, b: Array, root: Array) -> Array:
    """(batch, rows, columns) noise with each stratum's covariance rootᵀ·root."""
    be, strata, d = part.be, part.design.strata, root.shape[-1]
    z = be.xp.reshape(normal(key, b, strata.total * d), (-1, strata.total, d))
    if strata.count == 1:
        return be.matmul(z, root[0, ...])
    return sum(z[..., j : j + 1] * strata.spread(root[:, j, :]) for j in range(d))
