"""The time of a wild cluster test from the table to the p-value, and its memory."""

from __future__ import annotations

import tracemalloc
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyfixest
import statsmodels.formula.api as smf
from wildboottest.wildboottest import wildboottest

import bootknife as bk

from .report import Report, machine
from .timing import compare, duration, seconds


def panel(n: int, effects: int) -> pd.DataFrame:
    """Fifty states, each with its own firms."""
    rng = np.random.default_rng(0)
    firm, (x, y) = rng.integers(effects, size=n), rng.normal(size=(2, n))
    return pd.DataFrame(
        {"x": x, "y": y, "firm": firm, "state": firm % 50, "year": rng.integers(20, size=n)}
    )


def ours(spec: str, frame: pd.DataFrame, count: int = 999) -> object:
    options = {"coefficient": "x", "clusters": "state", "n_resamples": count, "rng": 1}
    return bk.bootstrap_test(bk.formula(spec, frame), bk.stats.OLS(), **options).pvalue


def _races(n: int) -> Iterator[list[str]]:
    frame, absorbed, dummies = panel(n, 100), "y ~ x | firm", "y ~ x + C(firm)"
    peers = {
        "pyfixest": lambda: pyfixest.feols(absorbed, frame, vcov={"CRV1": "state"}).wildboottest(
            999, param="x", seed=1
        ),
        "wildboottest": lambda: wildboottest(
            smf.ols(dummies, frame), 999, frame.state, "x", seed=1, show=False
        ),
    }
    for spec in (absorbed, dummies):
        for name, peer in peers.items():
            yield [
                f"`{spec}`".replace("|", "\\|"),
                name,
                *compare(lambda spec=spec: ours(spec, frame), peer).cells(),
            ]


def _large(n: int) -> Iterator[list[str]]:
    frame = panel(n, n // 100)
    for effects in ("firm", "firm + year"):
        time = seconds(job := lambda effects=effects: ours(f"y ~ x | {effects}", frame, 9999))
        tracemalloc.start()
        job()
        yield [effects, duration(time), f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB"]
        tracemalloc.stop()


def run(report: Report) -> None:
    header = ["Our formula", "Peer", "bootknife", "Peer's time", "Ratio (range)"]
    report.table(
        "wild",
        header,
        _races(2000 if report.quick else 20_000),
        machine("pyfixest", "wildboottest"),
    )
    report.table(
        "wild-large", ["Absorbed", "Time", "Peak memory"], _large(10**4 if report.quick else 10**6)
    )
