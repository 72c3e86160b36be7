"""Bootstrap estimates of how well a scikit-learn model predicts (Efron and Tibshirani, 1997)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from bootknife_backends import HOST, Array, import_extra

from ..arrays._checks import choice, warn, whole_number
from ..arrays._types import Data, Executor, Function, PerRow, Seed
from ..draws._key import seed_of
from ..engine._setup import run_options, set_up
from ..engine._spans import run_resamples
from ..reading._frames import as_frame
from ..reading._labels import factorize, read_labels
from ..reading._needs import column_of
from ..results._prediction_error import PredictionError
from ..samplers._ordinary import Ordinary
from ..stats._metric import metric

_SHIFTS = 100


def _sklearn(module: str) -> Data:
    return import_extra(f"sklearn.{module}", "sklearn")


def _rows(x: Data, rows: Array) -> Data:
    frame = as_frame(x)
    return x[rows] if frame is None else frame[rows].to_native()


@dataclass(frozen=True, eq=False)
class _Trial:
    model: Data
    scorer: Function
    X: Data
    y: Data
    units: Array  # of each row
    optimism: bool

    def _folds(self, cv: Data, rows: Array) -> list[tuple[Array, Array]]:
        """The model's own folds, of the distinct units, so that none of them is in two."""
        _, first, unit = np.unique(self.units[rows], return_index=True, return_inverse=True)
        y, classifies = _rows(self.y, rows[first]), _sklearn("base").is_classifier(self.model)
        splitter = _sklearn("model_selection").check_cv(cv, y, classifier=classifies)
        groups = first if "Group" in type(splitter).__name__ else None
        folds = splitter.split(first, y, groups)
        return [
            (np.flatnonzero(np.isin(unit, a)), np.flatnonzero(np.isin(unit, b))) for a, b in folds
        ]

    def fitted(self, rows: Array) -> Data:
        model = _sklearn("base").clone(self.model)
        if np.unique(self.units[rows]).size < rows.size:
            known = model.get_params()
            names = [
                n for n in known if n.rpartition("__")[2] == "cv" and not isinstance(known[n], str)
            ]
            outer = [n for n in names if not any(n != m and n.startswith(m[:-2]) for m in names)]
            model.set_params(**{name: self._folds(known[name], rows) for name in outer})
        return model.fit(_rows(self.X, rows), _rows(self.y, rows))

    def score(self, model: Data, rows: Array, responses: Array | None = None) -> float:
        return float(
            self.scorer(
                model, _rows(self.X, rows), _rows(self.y, rows if responses is None else responses)
            )
        )

    def __call__(self, drawn: Array, sample_weight: Array) -> float:
        rows, every = np.repeat(drawn, sample_weight.astype(np.int64)), np.arange(self.units.size)
        if rows.size == drawn.size == every.size:
            return 0.0 if self.optimism else math.nan
        model = self.fitted(rows)
        if self.optimism:
            return self.score(model, rows) - self.score(model, every)
        return self.score(model, np.setdiff1d(every, drawn))

    def no_information(self, model: Data) -> float:
        """Over all pairs of a row and a response, or over an even spread of them."""
        order = np.random.default_rng(0).permutation(n := self.units.size)
        shifts = np.arange(n) if n <= _SHIFTS else np.arange(1, _SHIFTS + 1) * (n // (_SHIFTS + 1))
        return float(np.mean([self.score(model, order, np.roll(order, shift)) for shift in shifts]))


def _blended(apparent: float, out_of_bag: float, chance: float | None) -> float:
    found = 0.368 * apparent + 0.632 * out_of_bag
    if chance is None or not (apparent > out_of_bag and apparent > chance):
        return found
    drop = apparent - max(out_of_bag, chance)
    overfit = drop / (apparent - chance)
    return found - drop * 0.368 * 0.632 * overfit / (1 - 0.368 * overfit)


def prediction_error(
    model: Data,
    X: Data,
    y: Data,
    scoring: str | Function | None = None,
    method: str = ".632+",
    clusters: PerRow = None,
    n_resamples: int = 200,
    rng: Seed = None,
    *,
    on_error: str = "raise",
    workers: int | None = None,
    executor: Executor = None,
    progress: bool | None = None,
) -> PredictionError:
    """The score that a model, fitted to all rows, can be expected to have on new ones.

    A copy of the model is fitted to each resample. If it has a ``cv`` of its own, its folds keep
    the copies of a row or cluster together. Parameters not listed here are those of `bootstrap`.

    Parameters
    ----------
    model
        A scikit-learn estimator or pipeline. It is not changed.
    X, y
        As its ``fit`` takes them.
    scoring : str or callable, optional
        As in scikit-learn, so that larger is better. The default is the model's own ``score``.
    method : {".632+", ".632", "oob", "optimism"}
        "oob" scores each fit on the rows that its resample lacks, and is pessimistic. ".632" blends
        that with the apparent score, and ".632+" trusts the latter less as the model overfits.
        "optimism" corrects the apparent score. It and ".632" flatter a model that memorises.
    clusters : array, optional
        A label for each row. Whole clusters are drawn, or left out.

    Examples
    --------
    >>> import bootknife as bk
    >>> from sklearn import datasets, neighbors
    >>> X, y = datasets.load_iris(return_X_y=True)
    >>> found = bk.prediction_error(neighbors.KNeighborsClassifier(1), X, y, n_resamples=30, rng=1)
    >>> found.apparent, round(found.estimate, 2)
    (1.0, 0.97)
    """
    method = choice("method", method, (".632+", ".632", "oob", "optimism"))
    if not hasattr(model, "get_params") or isinstance(model, type):
        raise TypeError(
            f"model={model!r} is not a scikit-learn estimator. Pass an instance of one."
        )
    if getattr(scoring, "__module__", "").startswith("sklearn.metrics") and hasattr(
        scoring, "__name__"
    ):
        raise TypeError("scoring is a metric. Pass its name as text, or make_scorer(metric).")
    X, y = (
        x.tocsr() if hasattr(x, "tocsr") else x if hasattr(x, "shape") else np.asarray(x)
        for x in (X, y)
    )
    if (n := X.shape[0]) != y.shape[0]:
        raise ValueError(f"X has {n} rows, but y has {y.shape[0]}. Make them equal.")
    if isinstance(clusters, str):
        clusters = column_of(X, clusters, "clusters")
    units = (
        np.arange(n)
        if clusters is None
        else factorize(read_labels(clusters, "clusters", n)[0]).codes
    )
    scorer = _sklearn("metrics").check_scoring(model, scoring)
    trial = _Trial(model, scorer, X, y, units, method == "optimism")
    if clusters is not None and read_labels(clusters, "clusters", n)[1].any():
        raise ValueError("clusters has gaps. Fill them in, or drop those rows.")
    setup = set_up(
        np.arange(n),
        metric(trial),
        Ordinary(),
        {"clusters": None if clusters is None else units},
        rng=rng,
        n_resamples=whole_number("n_resamples", n_resamples, 2),
        propagate=True,  # the data itself leaves no row out
        options=run_options(None, workers, progress),
        on_error=on_error,
    )
    apparent = trial.score(whole := trial.fitted(np.arange(n)), np.arange(n))
    values = run_resamples(setup.recipe, 0, executor)[:, 0, 0]
    if (known := values[np.isfinite(values)]).size < 2:
        raise ValueError("scoring is not finite on any resample. Use more rows, or another score.")
    if lost := values.size - known.size:
        warn(
            f"{lost} of {values.size} resamples have no score. The estimate uses the others, and "
            "so may be biased."
        )
    chance, mean = trial.no_information(whole) if method == ".632+" else None, float(known.mean())
    estimate = {"oob": mean, "optimism": apparent - mean}.get(
        method, _blended(apparent, mean, chance)
    )
    noise, seed = float(known.std(ddof=1) / known.size**0.5), seed_of(HOST, setup.recipe.words)
    return PredictionError(method, estimate, apparent, values, noise, chance, seed)
