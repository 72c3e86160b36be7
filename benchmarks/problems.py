"""Problems whose true value is known, for the coverage study.

All samples of a problem are the groups of one `by=` call, so each has resamples of its own.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import bootknife as bk

SIZES = 10, 20, 50


class Problem(NamedTuple):
    family: str
    detail: str
    truth: float
    data: Any
    statistic: Any
    labels: dict[str, Any]
    scipy: tuple[list[np.ndarray], Any, bool] | None  # a row for each sample, fn, and if paired

    @property
    def name(self) -> str:
        return f"{self.family}, {self.detail}"


def owner(x: np.ndarray) -> np.ndarray:
    """The sample of each value, for samples in the rows of `x`."""
    return np.repeat(np.arange(x.shape[0]), x[0].size)


def gap(a: np.ndarray, b: np.ndarray, axis: int) -> Any:
    return a.mean(axis) - b.mean(axis)


def pearson(a: np.ndarray, b: np.ndarray, axis: int) -> Any:
    """Faster than scipy.stats.pearsonr, which also finds a p-value."""
    a, b = a - a.mean(axis, keepdims=True), b - b.mean(axis, keepdims=True)
    return np.vecdot(a, b) / np.sqrt(np.vecdot(a, a) * np.vecdot(b, b))


def ratio(a: np.ndarray, b: np.ndarray, axis: int) -> Any:
    return a.sum(axis) / b.sum(axis)


def _plain(family: str, truth: float, statistic: str, fn: Any, *columns: np.ndarray) -> Problem:
    flat = [column.ravel() for column in columns]
    data, labels = bk.paired(*flat) if len(flat) > 1 else flat[0], {"by": owner(columns[0])}
    peer = list(columns), fn, len(flat) > 1
    return Problem(family, f"n = {columns[0].shape[1]}", truth, data, statistic, labels, peer)


def grid(count: int) -> Iterator[Problem]:
    rng = np.random.default_rng(1)
    for n in SIZES:
        x, y, z, w = rng.normal(size=(4, count, n))
        yield _plain("normal mean", 0, "mean", np.mean, x)
        yield _plain("exponential mean", 1, "mean", np.mean, rng.exponential(size=x.shape))
        yield _plain("lognormal mean", np.exp(0.5), "mean", np.mean, np.exp(y))
        yield _plain("normal variance", 1, "var", np.var, z)
        yield _plain("correlation", 0.5, "correlation", pearson, w, 0.5 * w + 0.75**0.5 * x)
        top, bottom = rng.exponential(size=x.shape), rng.gamma(4, 0.25, x.shape)
        yield _plain("ratio of means", 1, "ratio", ratio, top, bottom)


def others(count: int) -> Iterator[Problem]:
    rng = np.random.default_rng(2)
    yield _plain("median", np.log(2), "median", np.median, rng.exponential(size=(count, 21)))
    yield _plain("proportion 0.2", 0.2, "mean", np.mean, (rng.random((count, 30)) < 0.2) * 1.0)

    a, b = 3 * rng.normal(size=(count, 8)), rng.normal(size=(count, 25))
    data, labels = bk.independent(a.ravel(), b.ravel()), {"by": (owner(a), owner(b))}
    yield Problem("two groups", "8 and 25", 0, data, "difference", labels, ([a, b], gap, False))

    # SciPy gets each stratum as a sample, and each cluster as its sum and size.
    x = rng.normal(size=(count, 5, 3)) + np.arange(5)[:, None]
    labels = {"by": owner(x), "strata": np.tile(np.arange(15) // 3, count)}
    peer = list(x.swapaxes(0, 1)), lambda *s, axis: sum(v.mean(axis) for v in s) / 5, False
    yield Problem("mean", "5 strata of 3", 2, x.ravel(), "mean", labels, peer)

    sizes = rng.integers(5, 16, (count, 8))
    cluster = np.repeat(np.arange(sizes.size), sizes.ravel())
    x = rng.normal(size=sizes.size)[cluster] + rng.normal(size=cluster.size)
    peer = [np.bincount(cluster, x).reshape(sizes.shape), sizes], ratio, True
    yield Problem(
        "mean", "8 clusters", 0, x, "mean", {"by": cluster // 8, "clusters": cluster}, peer
    )
