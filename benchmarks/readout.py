"""The time of a large experiment's readout."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import tea_tasting as tt

import bootknife as bk

from .families import METRICS, experiment
from .report import Report, machine
from .timing import compare


def _times(n: int) -> Iterator[list[str]]:
    table = experiment(np.random.default_rng(0), n)
    means = {name: tt.Mean(name) for name in list(METRICS)[:4]}
    analytic = tt.Experiment(means | {"ctr": tt.RatioOfMeans("clicks", "sessions")}, variant="arm")
    drawn = {
        name: tt.Bootstrap(name, np.mean, n_resamples=20, method="percentile", batch=4)
        for name in means
    }
    drawn = tt.Experiment(drawn, variant="arm")

    def ours() -> object:
        lift = bk.compare(table, METRICS, arm="arm", control=0, kind="lift", rng=1)
        return lift.interval(simultaneous=True), lift.pvalue(adjust="max-t")

    for peer, job, scale in [
        ("one groupby sum in pandas", lambda: table.groupby("arm").sum(), 1),
        ("tea-tasting, t tests", lambda: analytic.analyze(table, 0, all_variants=True), 1),
        (
            "tea-tasting, bootstrap of four means, at B = 20",
            lambda: drawn.analyze(table, 0, all_variants=True),
            9999 / 20,
        ),
    ]:
        yield [peer, *compare(ours, job, scale, 3).cells()]


def run(report: Report) -> None:
    header = ["Peer", "bootknife", "Peer's time", "Ratio (range)"]
    times = _times(10**4 if report.quick else 10**6)
    report.table("readout", header, times, machine("pandas", "tea-tasting"))
