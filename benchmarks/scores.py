"""Coverage of the default interval for each score, and for the interquartile mean over runs."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

import bootknife as bk
from bootknife import stats as s

from .report import Report

N = 200
SCORES: dict[str, tuple[Any, str]] = {
    **{
        f"{kind()}".partition("(")[0]: (kind(), "y guess")
        for kind in (
            s.Accuracy,
            s.Precision,
            s.Recall,
            s.Specificity,
            s.F1,
            s.BalancedAccuracy,
            s.MCC,
            s.Kappa,
        )
    },
    **{
        kind.__name__: (kind(), "y p")
        for kind in (s.RocAuc, s.AveragePrecision, s.LogLoss, s.Brier)
    },
    "RocCurve(0.1)": (s.RocCurve(0.1), "y p"),
    "ECE, calibrated": (s.ECE(), "y p"),
    "ECE, overconfident": (s.ECE(), "y bold"),
    **{
        f'{kind.__name__}("{how}"), 4 classes': (kind(how), "label top")
        for kind, how in [
            (s.F1, "macro"),
            (s.F1, "weighted"),
            (s.Precision, "macro"),
            (s.Recall, "per-class"),
        ]
    },
    "MCC, 4 classes": (s.MCC(), "label top"),
    'RocAuc("ovr"), 4 classes': (s.RocAuc("ovr"), "label matrix"),
    "LogLoss, 4 classes": (s.LogLoss(), "label matrix"),
    **{kind.__name__: (kind(), "value fit") for kind in (s.MAE, s.RMSE, s.R2)},
}


def predictions(rng: np.random.Generator, n: int, shift: float) -> dict[str, np.ndarray]:
    """Calibrated models. `shift` makes the positive class, or the last, rarer."""
    logit, fit = rng.normal(shift, 2, n), rng.normal(size=n)
    matrix = special.softmax(rng.normal(0, 2, (n, 4)) + np.array([0, 0, 0, shift / 1.5]), axis=1)
    found = {"p": special.expit(logit), "bold": special.expit(3 * logit), "guess": logit > 0}
    found |= {"y": rng.random(n) < found["p"], "matrix": matrix, "top": matrix.argmax(axis=1)}
    label = np.minimum((matrix.cumsum(axis=1) < rng.random((n, 1))).sum(axis=1), 3)
    return found | {
        "label": label,
        "fit": fit,
        "value": fit + 0.7 * rng.standard_t(5 if shift else 100, n),
    }


def _covers(result: Any, truth: Any, method: str | None = None) -> str:
    low, high = result.interval(method)
    return f"{100 * np.mean((low <= truth) & (truth <= high)):.1f}"


def _scores(count: int) -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    settings = [
        [predictions(rng, n, shift) for n in (500 * count + 10**4, count * N)] for shift in (0, -3)
    ]
    for name, (score, columns) in SCORES.items():
        cells = [name]
        for population, samples in settings:
            large, data = (
                bk.paired(*(own[c] for c in columns.split())) for own in (population, samples)
            )
            truth = (
                0
                if name == "ECE, calibrated"
                else bk.bootstrap(large, score, n_resamples=2).estimate
            )
            result = bk.bootstrap(data, score, by=np.arange(count * N) // N, n_resamples=999, rng=1)
            cells += [_covers(result, truth), _covers(result, truth, "percentile")]
        yield cells


def _runs(count: int) -> Iterator[list[str]]:
    rng, middle = np.random.default_rng(0), s.TrimmedMean(0.25)
    level, spread = rng.normal(-0.5, 0.8, 26), rng.uniform(0.2, 0.7, 26)
    truth = bk.bootstrap(
        rng.lognormal(level, spread, (10**5, 26)).ravel(), middle, n_resamples=2
    ).estimate
    for runs in (3, 5, 10):
        trial, _, task = (x.ravel() for x in np.indices((count, runs, 26)))
        x, options = (
            rng.lognormal(level[task], spread[task]),
            {"by": trial, "strata": task, "n_resamples": 999, "rng": 1},
        )
        usual = bk.bootstrap(x, middle, sampler=bk.Ordinary(), **options)
        yield [
            f"{runs}",
            _covers(bk.bootstrap(x, middle, **options), truth),
            _covers(usual, truth, "percentile"),
        ]


def run(report: Report) -> None:
    count = 4 if report.quick else 2000
    header = [
        f"{case}, {method}" for case in ("Balanced", "Rare") for method in ("default", "percentile")
    ]
    report.table("scores", ["Score", *header], _scores(count))
    report.table("runs", ["Runs", "Default", "Ordinary resamples, percentile"], _runs(count))
