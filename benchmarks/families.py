"""Error rates and power of simultaneous intervals, adjusted p-values and ranks."""

from __future__ import annotations

import numpy as np
import pandas as pd

import bootknife as bk
from bootknife.stats import Mean, Ratio

from .report import Report, percentages

METRICS = {
    "revenue": Mean().on("revenue"),
    "converted": Mean().on("converted"),
    "sessions": Mean().on("sessions"),
    "minutes": Mean().on("minutes"),
    "ctr": Ratio().on("clicks", "sessions"),
}


def experiment(rng: np.random.Generator, n: int, lift: float = 0.0) -> pd.DataFrame:
    """Four arms, and five metrics that all follow a user's keenness."""
    arm = rng.integers(4, size=n)
    keen = rng.gamma(2, 0.5, n) * (1 + lift * (arm > 0))
    sessions = 1 + rng.poisson(6 * keen)
    converted = rng.random(n) < 1 - np.exp(-0.4 * keen)
    columns = {"arm": arm, "sessions": sessions, "converted": converted}
    columns |= {"revenue": converted * rng.gamma(6, size=n), "minutes": rng.gamma(3 * sessions)}
    return pd.DataFrame(columns | {"clicks": rng.binomial(sessions, 1 - np.exp(-0.2 * keen))})


def leaderboard(rng: np.random.Generator, skill: np.ndarray, n: int = 500) -> np.ndarray:
    """Whether each model gets each item right. Items differ in difficulty."""
    return skill + rng.normal(size=(n, 1)) + 0.6 * rng.normal(size=(n, skill.size)) > -0.7


def _trial(seed: int) -> dict[str, float]:
    rng, options = np.random.default_rng(seed), {"rng": seed}
    equal = bk.bootstrap(leaderboard(rng, np.zeros(20)), "mean", **options)
    options["n_resamples"] = 1999
    graded = bk.bootstrap(leaderboard(rng, np.linspace(0.4, 0, 20)), "mean", **options)
    null, real = (
        bk.compare(experiment(rng, 2000, lift), METRICS, arm="arm", control=0, **options)
        for lift in (0, 0.13)
    )
    found = {}
    for name, family in (
        ("190 pairs of 20 equal models", equal.pairwise()),
        ("4 equal arms × 5 metrics", null),
    ):
        for label, together in (("one at a time", False), ("simultaneous", True)):
            low, high = family.interval(simultaneous=together)
            found[f"{name}: some interval excludes 0, {label}"] = np.any((low > 0) | (high < 0))
    for adjust in ("holm", "max-t"):
        found[f"3 better arms × 5 metrics: effects found, {adjust}"] = np.mean(
            real.pvalue(adjust=adjust) < 0.05
        )
    (low, high), true = graded.ranks(), np.arange(1, 21)
    found["20 graded models: all ranks are covered"] = np.all((low <= true) & (true <= high))
    return found


def run(report: Report) -> None:
    report.table("families", ["Event", "Percent"], percentages(_trial, 2 if report.quick else 1500))
