import numpy as np
import pytest
from scipy import stats

import bootknife as bk
from support import PATCH, close, normal, r_case, skewed


def test_the_jackknife_of_the_patch_data(xp):
    result = bk.jackknife(bk.paired(*map(xp.array, PATCH)), bk.stats.Ratio())
    close((result.bias, result.standard_error), [0.00800248836, 0.10552778538], 0, 1e-10)


def test_the_jackknife_of_a_mean_is_students_and_corrects_a_variance(xp):
    x = skewed(9)
    result = bk.jackknife(xp.array(x), "mean")
    close(result.pseudovalues, x)
    close(result.interval(), stats.t.interval(0.95, 8, x.mean(), stats.sem(x)), 1e-7)
    close(bk.jackknife(xp.array(x), "var").corrected, x.var(ddof=1))


@pytest.mark.parametrize(
    "statistic", ["mean", lambda x: x.mean(), bk.weighted(lambda x, w: w @ x / w.sum(1))]
)
def test_the_stratified_jackknife_gives_the_survey_variance(statistic):
    strata = np.array([0, 1, 1, 0, 1, 0, 1, 1, 2, 2])
    x = normal(10) + 10 * strata
    result = bk.jackknife(x, statistic, strata=strata)
    close(
        result.standard_error**2,
        sum(np.sum(strata == s) * x[strata == s].var(ddof=1) for s in range(3)) / 100,
    )
    close(result.bias, 0.0)


def test_a_function_of_rows_gets_the_stratified_bias_too():
    x, strata = skewed(10), np.arange(10) % 3
    close(
        bk.jackknife(x, lambda v: v.var(), strata=strata).bias,
        bk.jackknife(x, "var", strata=strata).bias,
    )


def test_clusters_are_left_out_whole_in_order_of_label():
    x, clusters = normal(7), np.array(list("cabcabb"))
    expected = [np.median(x[clusters != c]) for c in "abc"]
    for statistic in ("median", lambda v: np.median(v)):
        close(bk.jackknife(x, statistic, clusters=clusters).values, expected)


def test_the_jackknife_of_a_million_rows_is_not_quadratic():
    x = normal(1_000_000)
    close(bk.jackknife(x, "mean").standard_error, stats.sem(x))
    close(bk.jackknife(x, "median").values[7], np.median(np.delete(x, 7)))


@pytest.mark.parametrize("name", ["aircondit", "city", "cd4", "gravity"])
def test_the_gradient_matches_rs_influence_values(xp, name):
    data, statistic, r = r_case(name, xp.array)
    # R's are one-sided differences, good to about 1e-3.
    close(bk.expansion(data, statistic).gradient, r["influence"], 0, 1e-3)


def test_the_expansion_of_a_variance_has_its_closed_form(xp):
    x = skewed(6)
    z, result = x - x.mean(), bk.expansion(xp.array(x), "var")
    close(result.gradient, z**2 - x.var(), 1e-7)
    close(result.hessian, -2 * np.outer(z, z), 1e-6, 1e-8)
    close((result.variance, result.bias), [np.var(z**2) / 6, -x.var() / 6], 1e-7)


def test_the_expansion_of_independent_samples_has_cross_derivatives():
    a, b = skewed(3), skewed(4, seed=1)
    hessian = bk.expansion(
        bk.independent(a, b), bk.from_means(lambda a, b: (a, b), np.multiply)
    ).hessian
    close(hessian[:3, 3:], np.outer(a - a.mean(), b - b.mean()), 1e-6, 1e-8)


def test_the_expansion_refuses_a_median():
    with pytest.raises(ValueError, match=r"two derivatives.*Median"):
        bk.expansion(normal(9), "median")
