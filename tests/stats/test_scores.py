"""Each score equals scikit-learn's on the rows of each resample."""

import pickle
import warnings
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn import metrics as m

import bootknife as bk
from bootknife import stats as s
from support import boot, close, host, normal, quiet, stream

RNG, N = np.random.default_rng(0), 40
TRUE = RNG.integers(3, size=N)
PROBA = RNG.dirichlet([1, 1, 1], N).round(1) + 0.4 * np.eye(3)[TRUE]
PROBA /= PROBA.sum(axis=1, keepdims=True)
RARE, GUESS = np.where(np.arange(N) == 0, 3, TRUE), np.where(np.arange(N) == 1, 4, PROBA.argmax(1))
NAMES = np.array(["ant", "bee", "cat", "dog", "eel"])
DATA = {
    "classes": (RARE, GUESS),
    "binary": (TRUE == 1, GUESS == 1),
    "column": (TRUE == 1, PROBA[:, 1].round(1)),
    "matrix": (TRUE, PROBA),
    "values": (normal(N) + 1e4, normal(N) + normal(N, seed=1) + 1e4),
}


def calibration_error(y, p):
    if p.ndim == 2:
        y, p = y == p.argmax(axis=1), p.max(axis=1)
    return np.abs(np.bincount(np.searchsorted(np.linspace(0, 1, 11)[1:-1], p), y - p)).sum() / len(
        y
    )


RATES = {s.Precision: m.precision_score, s.Recall: m.recall_score, s.F1: m.f1_score}
CASES = [
    *(
        (kind(a), "classes", partial(peer, average=a))
        for kind, peer in RATES.items()
        for a in ("macro", "micro", "weighted")
    ),
    *(
        (
            kind("per-class"),
            "classes",
            partial(peer, average=None, labels=range(5), zero_division=np.nan),
        )
        for kind, peer in RATES.items()
    ),
    (
        s.Recall("macro", range(6)),
        "classes",
        partial(m.recall_score, average="macro", labels=range(6)),
    ),
    (s.BalancedAccuracy(), "classes", m.balanced_accuracy_score),
    (s.MCC(), "classes", m.matthews_corrcoef),
    (s.Kappa(), "classes", m.cohen_kappa_score),
    (s.Specificity(), "binary", partial(m.recall_score, pos_label=0)),
    (s.RocAuc("ovr"), "matrix", partial(m.roc_auc_score, multi_class="ovr")),
    *(
        (kind(), data, peer)
        for kind, peer in [
            (s.LogLoss, m.log_loss),
            (s.Brier, m.brier_score_loss),
            (s.ECE, calibration_error),
        ]
        for data in ("column", "matrix")
    ),
    (s.MAE(), "values", m.mean_absolute_error),
    (s.R2(), "values", m.r2_score),
    (
        s.RocCurve([0, 0.1, 0.25, 1]),
        "column",
        lambda y, p: np.interp([0, 0.1, 0.25, 1], *m.roc_curve(y, p)[:2]),
    ),
]


def on_resamples(peer, columns, count=12):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return np.array(
            [peer(*(x[i] for x in columns)) for i in bk.draw_indices(len(columns[0]), count, rng=1)]
        )


@pytest.mark.parametrize(
    ("score", "data", "peer"), CASES, ids=lambda x: str(x)[:40] if not callable(x) else ""
)
def test_replicates_equal_scikit_learns(xp, score, data, peer):
    with quiet():
        result = boot(bk.paired(*map(xp.array, DATA[data])), score, 12)
        result.interval(confidence_level=0.5)
    close(result.replicates, on_resamples(peer, DATA[data]), 1e-8)


@pytest.mark.parametrize(("score", "data"), [case[:2] for case in CASES], ids=str)
def test_scores_take_designs_and_differences(score, data):
    true, predicted = (np.concatenate([x] * 3) for x in DATA[data])
    rows = np.arange(3 * N)
    with quiet():
        design = {"by": rows // N % 2, "clusters": rows // 2, "weights": 1 + rows % 2}
        result = pickle.loads(pickle.dumps(boot(bk.paired(true, predicted), score, 20, **design)))
        copies = np.repeat(rows[:N], 1 + rows[:N] % 2)
        close(
            result.estimate[1], boot(bk.paired(true[copies], predicted[copies]), score, 2).estimate
        )
        result.summary()
        same = boot(bk.paired((true, predicted), (true, predicted)), s.Difference(score), 20)
    assert np.nanmax(np.abs(same.replicates)) == 0


@pytest.mark.parametrize(
    "score", [s.F1("macro"), s.Precision("weighted"), s.MCC(), s.Recall("per-class")], ids=str
)
@pytest.mark.slow_on_jax
def test_many_classes_give_what_few_do(xp, score, monkeypatch):
    def answers():
        data = bk.paired(xp.array(np.tile(TRUE, 2)), xp.array(np.tile(PROBA.argmax(1), 2)))
        result = boot(data, score, 30, by=np.arange(2 * N) % 2, sampler=bk.Bayesian())
        more = () if score.each_class else (bk.expansion(data, score).variance,)
        return (
            result.replicates,
            host(result.interval(confidence_level=0.6)),
            bk.jackknife(data, score).values,
            *more,
        )

    expected = answers()
    monkeypatch.setattr(type(score), "in_memory", lambda *_: None)
    for found, wanted in zip(answers(), expected, strict=True):
        close(found, host(wanted), 1e-5)


@pytest.mark.parametrize(
    "column",
    [np.asarray, list, pd.Series, pd.Categorical, lambda x: pl.Series(x, dtype=pl.Categorical)],
)
def test_classes_may_be_text(column):
    true, guess = column(NAMES[TRUE].tolist()), column(NAMES[GUESS].tolist())
    for text, number in [
        (s.F1(pos_label="bee"), s.F1(pos_label=1)),
        (s.MCC(), s.MCC()),
        (s.Accuracy(), s.Accuracy()),
    ]:
        close(
            boot(bk.paired(true, guess), text).replicates,
            boot(bk.paired(TRUE, GUESS), number).replicates,
        )
    with quiet():
        assert boot(bk.paired(true, guess), s.F1("per-class")).names == ("ant", "bee", "cat", "eel")
    shuffled = pd.DataFrame(PROBA, columns=NAMES[:3])[["cat", "ant", "bee"]]
    for score in (s.LogLoss(), s.RocAuc("ovr")):
        for matrix in (PROBA, shuffled):
            close(
                boot(bk.paired(true, matrix), score).replicates,
                boot(bk.paired(TRUE, PROBA), score).replicates,
            )


def test_scores_of_means_stream_with_text():
    frame = pd.DataFrame({"y": NAMES[TRUE], "guess": NAMES[GUESS], "p": PROBA[:, 1]})
    scores = {
        "mcc": s.MCC(NAMES).on("y", "guess"),
        "micro": s.F1("micro").on("y", "guess"),
        "specificity": s.Specificity(pos_label="bee").on("y", "guess"),
        "ece": s.ECE(pos_label="bee").on("y", "p"),
    }
    options = {"sampler": bk.Bayesian(), "n_resamples": 999}
    found, expected = (
        stream(scores, frame[:2], frame[2:], **options),
        boot(frame, scores, **options),
    )
    close(found.replicates, expected.replicates)
    close(found["ece"].interval(), expected["ece"].interval(), 0, 0.02)


def test_a_rotated_report_equals_its_scores_alone():
    y, p = normal(3000) > 0, 1 / (1 + np.exp(-normal(3000) - normal(3000, seed=1)))
    scores = {"auc": s.RocAuc(), "brier": s.Brier(), "curve": s.RocCurve(0.1)}
    alone = [boot(bk.paired(y, p), score, 40).replicates for score in scores.values()]
    close(boot(bk.paired(y, p), scores, 40).replicates, np.transpose(alone))


def test_the_interval_for_ece_covers_where_the_usual_one_fails():
    p = RNG.uniform(size=(300, 200))
    data = bk.paired((RNG.random(p.shape) < p).ravel(), p.ravel())
    with quiet():
        result = boot(data, s.ECE(), 99, by=np.arange(p.size) // 200)
        assert np.mean(result.interval().low == 0) > 0.94
        assert np.all(result.interval("percentile").low > 0)


def test_a_curve_has_the_jackknifes_error_and_a_band():
    y = np.arange(2000) % 2
    result = boot(bk.paired(y, y + normal(2000)), s.RocCurve([0.1, 0.5]), 999)
    close(result.resampled.influence().error[0], result.standard_error, 0.15)
    assert result.names == ("fpr=0.1", "fpr=0.5") and np.all(result.pvalue() < 1e-6)


@pytest.mark.parametrize(
    ("columns", "score", "message"),
    [
        ((NAMES[TRUE], NAMES[TRUE]), s.F1(), "Pass pos_label="),
        ((NAMES[TRUE], NAMES[TRUE]), s.F1(pos_label="Bee"), "pos_label='Bee' is not a class"),
        ((NAMES[TRUE], TRUE), s.Accuracy(), "as text in one column"),
        ((TRUE == 1, NAMES[TRUE]), s.RocAuc(), "needs scores as y_pred"),
        ((TRUE, 2 * PROBA), s.LogLoss(), "add up to 1"),
        ((RARE, PROBA), s.Brier(), "y_pred has 3 columns"),
        ((TRUE, PROBA), s.RocAuc(), 'average="ovr"'),
        ((TRUE, GUESS), s.MCC([0, 1, 2]), "lacks"),
    ],
)
def test_bad_labels_are_named(columns, score, message):
    with pytest.raises((TypeError, ValueError), match=message):
        boot(bk.paired(*columns), score)


def test_components_keep_their_names_beside_metrics_of_other_kinds():
    frame = pd.DataFrame({"y": NAMES[TRUE % 2], "guess": NAMES[GUESS % 2], "p": PROBA[:, 1]})
    frame["q"] = PROBA[:, 0]
    metrics = {
        "recall": s.Recall("per-class").on("y", "guess"),
        "mean": s.Mean().on("p", "q"),
        "median": s.Median().on("p", "q"),
        "own": bk.stats.Mean().then(lambda m: {"a": m, "b": 2 * m}).on("p"),
    }
    parts = {"recall": ["ant", "bee"], "mean": "pq", "median": "pq", "own": "ab"}
    assert boot(frame, metrics).names == tuple(f"{k}: {x}" for k in parts for x in parts[k])
