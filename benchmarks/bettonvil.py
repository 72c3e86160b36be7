"""The five estimators of bias in Bettonvil, "Bias Estimates in Bootstrapping"."""

from __future__ import annotations

import matplotlib.pyplot as plt
import numpy as np

import bootknife as bk

from .report import Report

# The patch data of Efron and Tibshirani (1993).
Y = [-1200, 2601, -2705, 1982, -1290, 351, -638, -2719]
Z = [8406, 2342, 8187, 8459, 4795, 3516, 4796, 10238]
SIZES = [16, 32, 48, 96, 192, 400, 800, 1600, 3200]
NAMES = ["classic", "improved", "balanced", "locally balanced", "balanced distance"]


def estimates(count: int, repeats: int) -> list[np.ndarray]:
    """Each repeat is one group of `by`."""
    data, by = bk.paired(Y * repeats, Z * repeats), np.arange(8 * repeats) // 8
    ordinary, *designs = (
        bk.bootstrap(data, "ratio", sampler=sampler, n_resamples=count, by=by, rng=count)
        for sampler in (bk.Ordinary(), bk.Balanced(), bk.LocallyBalanced(), bk.BalancedDistance())
    )
    return [ordinary.bias, ordinary.improved_bias(), *(result.bias for result in designs)]


def run(report: Report) -> None:
    exact = bk.bootstrap(bk.paired(Y, Z), "ratio", sampler=bk.Exact()).bias
    found = np.array([estimates(count, 20 if report.quick else 1500) for count in SIZES])
    errors = np.mean((found - exact) ** 2, axis=2)
    rows = ([str(b), *(f"{e:.1e}" for e in row)] for b, row in zip(SIZES, errors, strict=True))
    report.table("bettonvil", ["B", *NAMES], rows)
    figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
    ax.loglog(SIZES, errors, marker=".", label=NAMES)
    ax.set(xlabel="resamples", ylabel="mean squared error of the bias estimate")
    ax.legend(frameon=False)
    report.figure("bettonvil", figure)
