"""Coverage under real designs, and the size of the wild cluster test."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyfixest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import bootknife as bk
from bootknife.stats import OLS, Sum

from .report import ROOT, Report, percentages

SCHOOLS = pd.read_csv(ROOT / "examples/data/apistrat.csv")
SIZES = np.array([5, 7, 9, 12, 16, 21, 28, 37, 48, 63, 83, 110])


def _trial(seed: int) -> dict[str, float]:
    rng, options, found = np.random.default_rng(seed), {"rng": seed, "n_resamples": 999}, {}

    def cover(name: str, truth: object, *arguments: object, **design: object) -> None:
        low, high = bk.bootstrap(*arguments, **design, **options).interval()
        found[f"{name}: covers"] = np.mean((low <= truth) & (truth <= high))

    # The population is five copies of each school, and a fifth of each stratum is sampled.
    strata = (
        rng.permutation(np.tile(own.index, 5))[: len(own)] for _, own in SCHOOLS.groupby("stype")
    )
    sample = SCHOOLS.loc[np.concatenate(list(strata))].assign(pw=5.0)
    sizes = 5 * sample.groupby("stype").pw.transform("size").to_numpy()
    truth, survey = (
        5 * SCHOOLS.groupby("awards").enroll.sum().to_numpy(),
        {"strata": "stype", "weights": "pw"},
    )
    cover(
        "Domain totals, `domains` and `population`",
        truth,
        sample,
        Sum().on("enroll"),
        domains="awards",
        population=sizes,
        **survey,
    )
    cover(
        "Domain totals, `by` (a misuse)", truth, sample, Sum().on("enroll"), by="awards", **survey
    )
    a, b = (x.ravel() for x in np.indices((30, 30)))
    noise, (rows, columns) = rng.normal(size=900), rng.normal(size=(2, 30))
    cover(
        "30 × 30 crossed, effects as large as the noise",
        0,
        rows[a] + columns[b] + noise,
        "mean",
        clusters=bk.crossed(a, b),
    )
    cover(
        "The same, clustered on one factor (a misuse)",
        0,
        rows[a] + columns[b] + noise,
        "mean",
        clusters=a,
    )
    cover("30 × 30 crossed, no effects", 0, noise, "mean", clusters=bk.crossed(a, b))
    litter = np.arange(80) // 4
    for name, x in (
        ("effects as large as the noise", rows[litter] + noise[:80]),
        ("no effects", noise[:80]),
    ):
        cover(f"20 litters of 4, {name}, top level", 0, x, "mean", clusters=litter)
        cover(
            f"20 litters of 4, {name}, `nested`",
            0,
            x,
            "mean",
            clusters=bk.nested(litter, np.arange(80)),
        )
    cluster = np.repeat(np.arange(12), SIZES)
    x, y = 0.5 * rng.normal(size=(2, 12))[:, cluster] + rng.normal(size=(2, cluster.size))
    far = rng.exponential(size=30)
    for name, sampler in (("default", None), ("`Wild()`", bk.Wild())):
        for case, data, clusters in [
            ("12 clusters of 5 to 110 rows", (x, y), cluster),
            ("The same, x skewed and spread ∝ x", (np.exp(x / 2), np.exp(x / 2) * y), cluster),
            ("30 rows, x exponential and spread ∝ x", (far, far * noise[:30]), None),
        ]:
            test = bk.bootstrap_test(
                bk.paired(*data),
                OLS(),
                coefficient=1,
                clusters=clusters,
                sampler=sampler,
                **options,
            )
            found[f"{case}, {name}: a wild test rejects"] = test.pvalue <= 0.05
    return found


def _errors() -> Iterator[list[str]]:
    panel, spec = sm.datasets.grunfeld.load_pandas().data, "invest ~ value + capital"
    codes = np.column_stack([panel[name].factorize()[0] for name in ("firm", "year")])
    both = smf.ols(spec, panel).fit(cov_type="cluster", cov_kwds={"groups": codes}).bse["value"]
    within = pyfixest.feols(f"{spec} | firm + year", panel, vcov={"CRV1": "firm"})
    for name, formula, clusters, peer in [
        ("By firm and year", spec, bk.crossed("firm", "year"), f"{both:.4f}, statsmodels"),
        (
            "By firm, with both effects absorbed",
            f"{spec} | firm + year",
            "firm",
            f"{within.se()['value']:.4f}, pyfixest",
        ),
    ]:
        result = bk.bootstrap(bk.formula(formula, panel), OLS(), clusters=clusters, rng=1)["value"]
        linear = result.resampled.influence().error[0, 0]
        options = {"clusters": clusters, "sampler": bk.Bayesian(), "rng": 1}
        smooth = bk.bootstrap(bk.formula(formula, panel), OLS(), **options)["value"].standard_error
        yield [name, peer, *(f"{x:.4f}" for x in (linear, smooth, result.standard_error))]


def run(report: Report) -> None:
    report.table(
        "panel",
        ["Clusters", "Sandwich", "Influence values", "`Bayesian()`", "Default"],
        _errors(),
    )
    report.table("designs", ["Design", "Percent"], percentages(_trial, 2 if report.quick else 3000))
