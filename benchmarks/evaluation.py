"""The time of a classifier's report, and the memory of a score of many classes."""

from __future__ import annotations

import tracemalloc
from functools import partial

import numpy as np
from scipy import stats
from sklearn import metrics as m

import bootknife as bk
from bootknife import stats as s

from .report import Report, machine
from .scores import predictions
from .timing import compare, duration, seconds

OF_CLASSES = {
    s.Accuracy(): m.accuracy_score,
    s.Precision(): m.precision_score,
    s.Recall(): m.recall_score,
    s.F1(): m.f1_score,
    s.BalancedAccuracy(): m.balanced_accuracy_score,
    s.MCC(): m.matthews_corrcoef,
}
OF_PROBABILITIES = {
    s.RocAuc(): m.roc_auc_score,
    s.AveragePrecision(): m.average_precision_score,
    s.LogLoss(): m.log_loss,
    s.Brier(): m.brier_score_loss,
}


def run(report: Report) -> None:
    rng, n = np.random.default_rng(0), 3000 if report.quick else 50_000
    data = predictions(rng, n, -1)
    scores = {str(score): score.on("y", "guess") for score in OF_CLASSES}
    scores |= {str(score): score.on("y", "p") for score in OF_PROBABILITIES}

    def peer(y: np.ndarray, guess: np.ndarray, p: np.ndarray) -> list[float]:
        return [f(y, guess) for f in OF_CLASSES.values()] + [
            f(y, p) for f in OF_PROBABILITIES.values()
        ]

    columns, options = (
        [data[c] for c in ("y", "guess", "p")],
        {"paired": True, "method": "percentile", "rng": 1},
    )
    theirs = partial(stats.bootstrap, columns, peer, vectorized=False, n_resamples=40, **options)
    ratio = compare(lambda: bk.bootstrap(data, scores, rng=1).interval(), theirs, 9999 / 41)
    header = ["bootknife", "SciPy with scikit-learn, at B = 40", "Ratio (range)"]
    report.table("report", header, [ratio.cells()], machine("scipy", "scikit-learn"))

    true = rng.integers(1000, size=n)
    many = bk.paired(true, np.where(rng.random(n) < 0.7, true, rng.integers(1000, size=n)))
    time = seconds(job := lambda: bk.bootstrap(many, s.F1("macro"), rng=1).interval())
    tracemalloc.start()
    job()
    report.table(
        "classes",
        ["Time", "Peak memory"],
        [[duration(time), f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB"]],
    )
    tracemalloc.stop()
