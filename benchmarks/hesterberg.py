"""Figures 1 to 3 of Hesterberg, "Unbiasing the Bootstrap": coverage of one-sided intervals."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import bootknife as bk

from .problems import owner
from .report import Report

SIZES, LEVELS = [10, 20, 40, 80], [0.005, 0.025, 0.975, 0.995]
STYLES = {"Ordinary": "-", "Bootknife": ":", "Smoothed": "--"}
THREE = [(m, s) for m in ("percentile", "bca", "tilting") for s in ("Ordinary", "Bootknife")]
FIGURES = [
    ("normal", 0.0, [("percentile", sampler) for sampler in STYLES]),
    ("normal", 0.0, THREE),
    ("exponential", 1.0, THREE),
]


def coverage(x: np.ndarray, truth: float, method: str, sampler: str) -> np.ndarray:
    """How often the upper bound at each of `LEVELS` lies above the truth."""
    count = 200 if method == "tilting" else 1999
    options = {"sampler": getattr(bk, sampler)(), "n_resamples": count, "by": owner(x), "rng": 1}
    result = bk.bootstrap(x.ravel(), "mean", **options)
    wide, narrow = (result.interval(method, confidence_level=level) for level in (0.99, 0.95))
    return np.mean(np.array([wide.low, *narrow, wide.high]) > truth, axis=1)


def draw(title: str, found: dict[tuple[str, str], np.ndarray]) -> Any:
    figure, axes = plt.subplots(1, 4, figsize=(11, 3.6), layout="constrained")
    colours = {method: f"C{i}" for i, method in enumerate(dict.fromkeys(m for m, _ in found))}
    for i, ax in enumerate(axes):
        ax.axhline(LEVELS[i], color="black", linewidth=0.8)
        for (method, sampler), values in found.items():
            label = None if i else f"{method}, {sampler}"
            ax.plot(SIZES, values[:, i], STYLES[sampler], color=colours[method], label=label)
        ax.set(xscale="log", xlabel="n", title=f"nominal {LEVELS[i]}")
        ax.set_xticks(SIZES, map(str, SIZES))
        ax.minorticks_off()
    axes[0].set_ylabel("coverage of the upper bound")
    figure.suptitle(title)
    figure.legend(loc="outside lower center", ncols=6, frameon=False, fontsize="small")
    return figure


def run(report: Report) -> None:
    rows, count = [], 40 if report.quick else 2000
    for number, (law, truth, curves) in enumerate(FIGURES, 1):
        samples = [getattr(np.random.default_rng(n), law)(size=(count, n)) for n in SIZES]
        found = {c: np.array([coverage(x, truth, *c) for x in samples]) for c in curves}
        title = f"Figure {number}: the mean of {law} data"
        report.figure(f"hesterberg_{number}", draw(title, found))
        if number > 1:
            rows += [[law, *c, *(f"{v:.4f}" for v in found[c][0])] for c in curves]
    report.table("hesterberg", ["Data, n = 10", "Method", "Sampler", *map(str, LEVELS)], rows)
