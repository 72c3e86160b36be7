"""The Monte Carlo error and the coverage of rotated resamples, against independent ones.

Copies of a sample are the groups of one `by=` call, so each has a shuffle and draws of its own.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

import bootknife as bk

from .problems import owner
from .report import Report

N, B, AT_ONCE = 4000, 2000, 200
SAMPLERS = bk.Rotated(), bk.Bootknife()


def figures(samples: np.ndarray, statistic: str, sampler: bk.Sampler) -> np.ndarray:
    """The standard error and the BCa endpoints of each row of `samples`: (3, rows)."""
    found = []
    for first in range(0, len(samples), AT_ONCE):
        x = samples[first : first + AT_ONCE]
        options = {"by": owner(x), "sampler": sampler, "n_resamples": B, "rng": first}
        result = bk.bootstrap(x.ravel(), statistic, **options)
        found.append([result.standard_error, *result.interval("bca")])
    return np.concatenate(found, axis=1)


def noise(seeds: int) -> Iterator[list[str]]:
    rng, rows = np.random.default_rng(1), np.arange(N)
    normal = rng.normal(size=N)
    for name, statistic, x in [
        ("sorted", "mean", np.sort(normal)),
        ("sorted", "median", np.sort(normal)),
        ("periodic", "mean", np.sin(2 * np.pi * rows / 50) + normal / 10),
        ("Pareto, of index 1.5", "mean", rng.pareto(1.5, N)),
        ("20 events", "mean", (rows % 200 == 0) * rng.lognormal(size=N)),
        ("one outlier", "mean", normal + 200 * (rows == 0)),
    ]:
        copies = np.broadcast_to(x, (seeds, N))
        rotated, drawn = (figures(copies, statistic, each).std(axis=1) for each in SAMPLERS)
        yield [name, statistic, *(f"{ratio:.2f}" for ratio in rotated / drawn)]


def coverage(count: int) -> Iterator[list[str]]:
    rng = np.random.default_rng(2)
    for name, truth, samples in [
        ("sorted lognormal", np.exp(0.5), np.sort(rng.lognormal(size=(count, N)))),
        ("a rate of 0.5%", 0.005, (rng.random((count, N)) < 0.005) * 1.0),
    ]:
        ends = (figures(samples, "mean", each)[1:] for each in SAMPLERS)
        yield [name, *(f"{np.mean((low <= truth) & (truth <= high)):.1%}" for low, high in ends)]


def run(report: Report) -> None:
    count = 20 if report.quick else 2000
    header = ["Data", "Statistic", "Standard error", "Lower end", "Upper end"]
    report.table("rotation", header, noise(count))
    report.table("rotation-coverage", ["Mean of", "Rotated()", "Bootknife()"], coverage(count))
