import dataclasses

import numpy as np
import pytest

import bootknife as bk
from support import close, host, normal, skewed

X, Y = skewed(24) + 1, skewed(24, seed=1) + 1
OPTIONS = {"n_resamples": 399, "rng": 1}


def forms(xp):
    """The ratio of means, and its inverse, in each form."""

    def both(ratio):
        return xp.stack([ratio, 1 / ratio], axis=-1)

    return {
        "means": bk.from_means(
            lambda x, y: xp.stack([x, y], axis=1), lambda m: both(m[..., 0] / m[..., 1])
        ),
        "weighted": bk.weighted(lambda x, y, w: both((w @ x) / (w @ y))),
        "batched": bk.batched(lambda x, y: both(xp.sum(x, axis=1) / xp.sum(y, axis=1))),
        "plain": lambda x, y: both(xp.sum(x) / xp.sum(y)),
    }


@pytest.mark.parametrize("form", forms(np))
def test_every_form_equals_the_built_in_and_may_return_an_array(xp, form):
    data = bk.paired(xp.array(X), xp.array(Y))
    found, expected = (
        bk.bootstrap(data, forms(xp.module)[form], **OPTIONS),
        bk.bootstrap(bk.paired(X, Y), "ratio", **OPTIONS),
    )
    close(found.replicates[:, 0], expected.replicates)
    close(host(found.interval("bca"))[:, 0], expected.interval("bca"), 1e-7)


@pytest.mark.parametrize("form", forms(np))
@pytest.mark.parametrize(
    "labels",
    [
        {"strata": np.arange(24) % 3},
        {"clusters": np.arange(24) % 8},
        {"clusters": np.arange(24) % 7},
        {"by": np.arange(24) % 5 < 2},
        {"by": np.arange(24) % 2, "clusters": np.arange(24) // 5},
        {"sampler": bk.Poisson()},
        {"sampler": bk.Smoothed(), "by": np.arange(24) % 5 < 2},
    ],
    ids=lambda labels: "-".join(labels),
)
def test_every_form_takes_every_design(form, labels):
    found, expected = (
        bk.bootstrap(bk.paired(X, Y), s, **OPTIONS, **labels) for s in (forms(np)[form], "ratio")
    )
    close(found.replicates[..., 0], expected.replicates)
    close(
        found.resampled.influence().acceleration[:, 0],
        expected.resampled.influence().acceleration[:, 0],
        0,
        0.01,
    )


def test_every_form_takes_any_number_of_independent_samples():
    data = bk.independent(X, Y[:9], X[:5])
    statistics = [
        lambda a, b, c: a.mean() - b.mean() * c.mean(),
        bk.batched(lambda a, b, c: a.mean(1) - b.mean(1) * c.mean(1)),
        bk.from_means(lambda *each: each, lambda a, b, c: a - b * c),
        bk.weighted(
            lambda a, b, c, w: np.subtract(
                w[0] @ a / w[0].sum(1), w[1] @ b / w[1].sum(1) * (w[2] @ c) / w[2].sum(1)
            )
        ),
    ]
    found = [
        bk.bootstrap(data, s, **OPTIONS).interval("bca", confidence_level=0.8) for s in statistics
    ]
    close(tuple(found), [found[0]] * 4)


def test_weights_line_up_with_the_callers_rows_under_strata():
    outside = bk.weighted(lambda x, w: w @ Y / w.sum(axis=1))
    found, expected = (
        bk.bootstrap(*case, strata=np.arange(24) % 3, **OPTIONS)
        for case in [(X, outside), (Y, "mean")]
    )
    close(found.replicates, expected.replicates)


def test_a_function_may_take_text_and_nested_arrays():
    words = np.array(list("abcab"))
    share = bk.bootstrap(
        {"word": words, "pair": (X[:5], Y[:5])},
        lambda d: np.mean(d["word"] == "a") + 0 * d["pair"][1][0],
        **OPTIONS,
    )
    close(share.replicates, bk.bootstrap(words == "a", "mean", **OPTIONS).replicates)


def test_a_function_that_writes_to_its_rows_harms_nothing():
    def careless(x):
        x.sort()
        return x[0]

    x = X.copy()
    close(
        bk.bootstrap(x, careless, **OPTIONS).replicates,
        bk.bootstrap(X, np.min, **OPTIONS).replicates,
    )
    assert np.array_equal(x, X)


def test_a_grouped_jackknife_keeps_bca_cheaper_than_the_bootstrap():
    x, calls = np.sort(skewed(3000) ** 3), []
    result = bk.bootstrap(x, lambda v: calls.append(1) or v.mean(), n_resamples=2000, rng=1)
    before = len(calls)
    exact = bk.bootstrap(x, "mean", n_resamples=2000, rng=1).resampled.influence().acceleration
    close(result.resampled.influence().acceleration, exact, 0.25)
    assert len(calls) - before <= 500 and exact > 0.02


def test_an_unhashable_callable_works_on_every_backend(xp):
    @dataclasses.dataclass
    class Scaled:
        factor: float

        def __call__(self, x):
            return self.factor * xp.module.max(x)

    close(bk.bootstrap(xp.array(X), Scaled(2.0), n_resamples=5, rng=1).estimate, 2 * X.max())


@pytest.mark.parametrize(
    ("statistic", "message"),
    [
        (bk.batched(lambda x: x.mean()), "axis=1"),
        (bk.from_means(lambda x: np.stack([x, x]), lambda m: m[..., 0]), "axis=1"),
        (bk.from_means(lambda x: x[:, None], lambda m: m[0]), "Index from the end"),
        (lambda x: np.unique(x), "different shapes"),
        (lambda x: "high", "real number"),
        (lambda x: None, "returned None"),
    ],
)
def test_a_misshapen_result_is_explained(statistic, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bk.bootstrap(normal(9), statistic, **OPTIONS)
