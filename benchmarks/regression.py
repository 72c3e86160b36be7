"""Each test's size under its null hypothesis, and the coverage of each regression scheme."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

import bootknife as bk
from bootknife import stats as s

from .problems import owner
from .report import Report

B = 999
SCHEMES = {
    "cases, Bootknife": bk.Bootknife(),
    **{f"Residual, {k}": bk.Residual(k) for k in ("raw", "leverage", "studentized", "bootknife")},
    **{f"Wild, {k}": bk.Wild(k) for k in ("rademacher", "mammen", "webb")},
    "Parametric": bk.Parametric(s.OLS()),
}


def null_tests(rng: np.random.Generator) -> Iterator[tuple[str, Any]]:
    """One data set for each test, with its null hypothesis true."""
    options = {"n_resamples": B, "rng": rng}
    a, b, skewed = rng.normal(size=10), rng.normal(size=30), rng.exponential(size=30)

    def permute(data: Any, statistic: Any, **more: Any) -> Any:
        return bk.permutation_test(data, statistic, **options, **more)

    def boot(data: Any, statistic: Any, **more: Any) -> Any:
        return bk.bootstrap_test(data, statistic, **options, **more)

    two, unequal = bk.independent(skewed[:10], skewed[10:]), bk.independent(3 * a, b)
    yield "permutation: two exponential samples, 10 and 20", permute(two, "difference")
    yield "permutation: sign flips, 30 normal values", permute(b, "mean")
    yield "permutation: association, n = 30", permute(bk.paired(b, skewed), "correlation")
    strata = (np.arange(10) < 8) * 1, (np.arange(30) < 6) * 1
    confounded = bk.independent(a + 3 * strata[0], b + 3 * strata[1])
    yield "permutation: within confounding strata", permute(confounded, "difference", strata=strata)
    yield "permutation: 10 and 30, spreads 3 and 1 (a misuse)", permute(unequal, "difference")
    yield "bootstrap: 10 and 30, spreads 3 and 1", boot(unequal, "difference")
    yield "bootstrap: the mean of 10 normal values", boot(a, "mean")
    yield "bootstrap: the mean of 30 exponential values", boot(skewed, "mean", null=1)
    slope = boot(bk.paired(skewed, skewed * b), s.OLS(), coefficient=1)
    yield "wild: a slope, n = 30, spread ∝ x, x exponential", slope
    clusters = np.arange(120) // 10
    x, y = rng.normal(size=(2, 12))[:, clusters] + rng.normal(size=(2, 120))
    slope = boot(bk.paired(x, y), s.OLS(), coefficient=1, clusters=clusters)
    yield "wild cluster: a slope, 12 clusters of 10", slope


def sizes(count: int) -> Iterator[list[str]]:
    rng, found = np.random.default_rng(1), {}
    for _ in range(count):
        for name, result in null_tests(rng):
            found.setdefault(name, []).append(result.pvalue <= 0.05)
    for name, rejected in found.items():
        size = np.mean(rejected)
        yield [name, f"{100 * size:.1f} ± {100 * np.sqrt(size * (1 - size) / count):.1f}"]


def coverages(count: int) -> Iterator[list[str]]:
    rng = np.random.default_rng(2)

    def row(name: str, x: np.ndarray, errors: np.ndarray, **options: Any) -> list[str]:
        cells = [name]
        for spread in (1, np.abs(x)):
            data = bk.paired(x.ravel(), (x + spread * errors).ravel())
            result = bk.bootstrap(data, s.OLS(), by=owner(x), n_resamples=B, rng=1, **options)
            for method in ("percentile", None):
                low, high = (end[:, 1] for end in result.interval(method))
                cells.append(f"{100 * np.mean((low <= 1) & (high >= 1)):.1f}")
        return cells

    x, errors = rng.normal(size=(2, count, 30))
    for name, sampler in SCHEMES.items():
        yield row(name, x, errors, sampler=sampler)
    shared, own = rng.normal(size=(2, count, 12, 1)), rng.normal(size=(2, count, 12, 5))
    clusters = np.arange(60 * count) // 5
    for name, sampler in (("Bootknife", bk.Bootknife()), ("Wild, webb", bk.Wild("webb"))):
        yield row(f"12 clusters of 5, {name}", *(shared + own), sampler=sampler, clusters=clusters)


def run(report: Report) -> None:
    count = 20 if report.quick else 2000
    report.table("sizes", ["Test", "Rejections at 5%, in %"], sizes(count))
    header = [f"{v} variance, {m}" for v in ("Equal", "Unequal") for m in ("percentile", "default")]
    report.table("schemes", ["Scheme", *header], coverages(count))
