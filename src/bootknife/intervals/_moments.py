"""The standard error, the bias and the covariance of the replicates."""

from bootknife_backends import Array

from ..engine._replicates import Replicates


def standard_error(replicates: Replicates) -> Array:
    return replicates.in_blocks(lambda some: {"": some.distribution.std})[""]


def bias(replicates: Replicates) -> Array:
    return replicates.in_blocks(lambda some: {"": some.distribution.mean_less(some.centre)})[""]


def covariance(replicates: Replicates) -> Array:
    xp, found = replicates.be.xp, replicates.distribution
    mass = replicates.masses()
    if replicates.probabilities is None:
        mass = mass * found.count / (found.count - 1)
    scaled = xp.permute_dims(found.deviations * xp.sqrt(mass), (1, 0, 2))
    return replicates.be.matmul(xp.matrix_transpose(scaled), scaled)
