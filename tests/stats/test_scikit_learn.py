"""scikit-learn's metrics and estimators, and functions that raise."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from mlxtend.evaluate import bootstrap_point632_score
from sklearn import (
    base,
    datasets,
    linear_model,
    metrics,
    model_selection,
    neighbors,
    pipeline,
    preprocessing,
    tree,
)

import bootknife as bk
from support import boot, close, normal, skewed

Y, GUESS = np.where(normal(2, 30) > 0, "yes", "no")
NEAREST = neighbors.KNeighborsClassifier(1)


@pytest.mark.parametrize(
    "options", [{}, {"sampler": bk.Bayesian(), "weights": skewed(30), "by": np.arange(30) % 2}]
)
def test_a_metric_equals_the_built_in(options):
    scores = bk.metric(metrics.f1_score, pos_label="yes"), bk.stats.F1(pos_label="yes")
    found, expected = (
        pickle.loads(pickle.dumps(boot(bk.paired(Y, GUESS), s, 20, **options))) for s in scores
    )
    close(found.replicates, expected.replicates)
    close(found.extend(2).replicates, expected.extend(2).replicates)


def picky(x, sample_weight=None):
    if x.max() < 9:
        raise ValueError("the largest is missing")
    return np.average(x, weights=sample_weight)


@pytest.mark.parametrize(
    "statistic",
    [
        picky,
        bk.metric(picky),
        bk.batched(lambda x: np.array([picky(row) for row in x])),
        bk.weighted(lambda x, w: np.array([picky(x[v > 0], v[v > 0]) for v in w])),
    ],
)
def test_a_resample_that_raises_can_be_counted(statistic):
    x, weights = np.arange(10.0), bk.draw_weights(10, 50, rng=1)
    with pytest.raises((bk.ResampleError, ValueError), match="largest is missing"):
        boot(x, statistic, 50)
    with pytest.warns(bk.BootknifeWarning, match=f"{(weights[:, 9] == 0).sum()} of 50 replicates"):
        result = boot(x, statistic, 50, on_error="nan")
    close(result.replicates, np.where(weights[:, 9] > 0, weights @ x / 10, np.nan))
    with pytest.raises(ValueError, match="largest is missing"):
        boot(x[:9], statistic, on_error="nan")


def test_out_of_bag_scores_agree_with_mlxtend():
    (X, y), model = datasets.load_iris(return_X_y=True), tree.DecisionTreeClassifier(random_state=0)
    for method in ("oob", ".632", ".632+"):
        theirs = bootstrap_point632_score(model, X, y, 100, method, random_seed=1).mean()
        assert bk.prediction_error(
            model, X, y, method=method, n_resamples=100, rng=1
        ).estimate == pytest.approx(theirs, abs=0.01)
    assert not hasattr(model, "tree_")


def test_one_nearest_neighbour_on_noise_is_at_chance():
    X, y = normal(400, 5), np.arange(400) % 2
    found = {
        m: bk.prediction_error(NEAREST, X, y, method=m, n_resamples=20, rng=1)
        for m in (".632+", ".632")
    }
    assert found[".632+"].apparent == 1 and found[".632+"].estimate == pytest.approx(0.5, abs=0.04)
    assert found[".632"].estimate == pytest.approx(0.684, abs=0.04)


def test_optimism_is_near_mallows_correction():
    X, y = pd.DataFrame(normal(300, 6)), pd.Series(normal(300, seed=1))
    model = pipeline.make_pipeline(preprocessing.StandardScaler(), linear_model.LinearRegression())
    with ThreadPoolExecutor(2) as pool:
        found = bk.prediction_error(
            model, X, y, "neg_mean_squared_error", "optimism", rng=1, executor=pool
        )
    assert abs(found.estimate / found.apparent - 1 - 2 * 7 / 300) < 3 * found.monte_carlo_error


def test_no_cluster_is_on_both_sides_even_of_an_inner_split():
    patient = np.arange(90) // 3

    class Memory(base.ClassifierMixin, base.BaseEstimator):
        def __init__(self, a=0):
            self.a = a

        def fit(self, X, y):
            self.seen_, self.classes_ = set(X[:, 0]), np.unique(y)
            return self

        def score(self, X, y):
            shares.append(np.isin(X[:, 0], list(self.seen_)).mean())
            return shares[-1]

    shares, search = [], model_selection.GridSearchCV(Memory(), {"a": [0, 1]}, cv=2)
    found = bk.prediction_error(
        search, patient[:, None], patient % 2, method="oob", clusters=patient, n_resamples=5, rng=1
    )
    assert (found.estimate, found.apparent, sum(shares)) == (0, 1, 1)
    leaky = bk.prediction_error(
        Memory(), patient[:, None], patient % 2, method="oob", n_resamples=5, rng=1
    )
    assert leaky.estimate > 0.7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "cv"}, "method='cv' is unknown"),
        ({"scoring": metrics.f1_score}, "make_scorer"),
        ({"clusters": [1, 2]}, "clusters has shape"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bk.prediction_error(NEAREST, normal(30, 2), Y, **options)
