"""How often each 95% interval misses the truth, on each side, and how wide it is."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import bootknife as bk

from .problems import Problem, grid, others
from .report import Report

B, INNER = 1000, 199
SCIPY, DEFAULT = "SciPy's default", "Bootknife, expanded-bca (default)"
EXPANDED = ["percentile", "bca", "expanded-percentile", "expanded-bca", "studentized", "tilting"]
METHODS = {
    bk.Ordinary(): ["normal", "basic", "bc", *EXPANDED, "abc", "calibrated"],
    bk.Bootknife(): EXPANDED,
}


class Outcome(NamedTuple):
    above: float  # the share of intervals that lie above the truth
    below: float
    width: float

    @classmethod
    def of(cls, ends: Any, truth: float) -> Outcome:
        """An interval that is not finite misses, half on each side."""
        low, high = ends
        lost = ~np.isfinite(high - low)
        above, below = (np.mean(np.where(lost, 0.5, miss)) for miss in (low > truth, high < truth))
        return cls(above, below, np.median((high - low)[~lost]))

    @property
    def error(self) -> float:
        return abs(self.above + self.below - 0.05)

    @property
    def tails(self) -> float:
        return abs(self.above - 0.025) + abs(self.below - 0.025)


def outcomes(problem: Problem) -> dict[str, Outcome]:
    (arrays, fn, paired), rng = problem.scipy, np.random.default_rng(3)
    ends = [
        stats.bootstrap(rows, fn, paired=paired, n_resamples=B, rng=rng).confidence_interval
        for rows in zip(*arrays, strict=True)
    ]
    found = {SCIPY: Outcome.of(np.transpose(ends), problem.truth)}
    for sampler, methods in METHODS.items():
        result = bk.bootstrap(
            problem.data, problem.statistic, sampler=sampler, n_resamples=B, rng=4, **problem.labels
        )
        for method in methods:
            if method != "abc" or problem.statistic != "median":
                name = f"{type(sampler).__name__}, {method}"
                options = {"n_inner": INNER} if method == "calibrated" else {}
                ends = result.interval(method, **options)
                found[DEFAULT if DEFAULT.startswith(name) else name] = Outcome.of(
                    ends, problem.truth
                )
    return found


def summary(found: dict[str, dict[str, Outcome]]) -> Iterator[list[str]]:
    each = list(found.values())
    errors = {method: np.mean([p[method].error for p in each]) for method in each[0]}
    for method, error in errors.items():
        widths = [p[method].width / p[SCIPY].width for p in each]
        yield [
            method,
            f"{error:.3f}",
            f"{np.mean([p[method].tails for p in each]):.3f}",
            f"{min(widths):.2f}–{max(widths):.2f}",
        ]


def by_family(found: dict[str, dict[str, Outcome]], methods: list[str]) -> Iterator[list[str]]:
    for family in dict.fromkeys(name.partition(",")[0] for name in found):
        each = [p for name, p in found.items() if name.startswith(family)]
        errors = {method: np.mean([p[method].error for p in each]) for method in methods}
        yield [family, *(f"{e:.3f}" for e in errors.values())]


def in_full(found: dict[str, dict[str, Outcome]], count: int) -> Iterator[list[str]]:
    for name, each in found.items():
        for method, o in each.items():
            miss = o.above + o.below
            cover = f"{100 - 100 * miss:.1f} ± {100 * np.sqrt(miss * (1 - miss) / count):.1f}"
            yield [
                name,
                method,
                f"{100 * o.above:.1f}",
                f"{100 * o.below:.1f}",
                cover,
                f"{o.width:.3g}",
            ]


def run(report: Report) -> None:
    count = 40 if report.quick else 2000
    main, more = ({p.name: outcomes(p) for p in each(count)} for each in (grid, others))
    header = ["Problem", "Method", "Above, %", "Below, %", "Coverage, %", "Median width"]
    report.table("coverage-full", header, in_full(dict(sorted(main.items())) | more, count))
    header = ["Method", "Coverage error", "Both tails' errors", "Width against SciPy's"]
    report.table("coverage", header, summary(main))
    shown = [SCIPY, DEFAULT, "Ordinary, studentized", "Ordinary, calibrated"]
    report.table("coverage-families", ["Family", *shown], by_family(main, shown))
    rows = (
        [name, *(f"{100 - 100 * (p[m].above + p[m].below):.1f}%" for m in shown)]
        for name, p in more.items()
    )
    report.table("coverage-designs", ["Problem", *shown], rows)
