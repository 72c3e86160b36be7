"""Each CUDA kernel gives NumPy's numbers: on a GPU, or built for the host."""

import numpy as np
import pytest

import bootknife as bk
from bootknife.draws import _multinomial
from bootknife_backends import _cuda
from support import BACKENDS, close, host, normal, path

pytestmark = pytest.mark.parametrize(
    "xp", [b for b in BACKENDS if b.startswith("cupy") or b == "torch-cuda"], indirect=True
)


@pytest.fixture
def launched(monkeypatch):
    """The names of the kernels that have run."""
    names, launch = set(), _cuda.Kernels._launch

    def recorded(self, name, *arguments, **options):
        names.add(name)
        return launch(self, name, *arguments, **options)

    monkeypatch.setattr(_cuda.Kernels, "_launch", recorded)
    return names


@pytest.mark.parametrize(
    "sampler", [bk.Ordinary(), bk.Bootknife(), bk.Ordinary(size=50_000)], ids=repr
)
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize(
    ("sizes", "kernel"),
    [
        ([2], "counts_shared"),
        ([5, 3, 2, 1031], "counts_shared"),
        ([12_288], "counts_shared"),
        ([12_289], "counts_global"),
        ([3, 40_002, 2, 7], "counts_global"),
    ],
)
def test_the_kernels_give_numpys_counts(xp, launched, monkeypatch, sampler, wide, sizes, kernel):
    monkeypatch.setattr(_multinomial, "ONE_WORD", 0 if wide else 2**22)
    strata = np.repeat(np.arange(len(sizes)), sizes)
    options = {"sampler": sampler, "strata": strata, "rng": 2**63 + 2**31 + 5}
    found = bk.draw_weights(strata.size, 3, xp=xp.module, device=xp.device, **options)
    with path(tuned=False):
        assert np.array_equal(host(found), bk.draw_weights(strata.size, 3, **options))
    assert launched == ({kernel, "omissions"} if sampler == bk.Bootknife() else {kernel})


@pytest.mark.parametrize(
    ("n", "columns", "kernel"), [(900, 1, "sums"), (40_001, 8, "sums"), (900, 9, "counts_shared")]
)
def test_functions_of_means_are_fused_with_the_draws(xp, launched, n, columns, kernel):
    x, options = normal(n, columns), {"by": np.arange(n) % 7 > 1, "strata": np.arange(n) % 3}
    options["sampler"] = bk.Bootknife()
    found, expected = (
        bk.bootstrap(v, "mean", n_resamples=5, rng=1, **options) for v in (xp.array(x), x)
    )
    close(found.replicates, expected.replicates)
    assert kernel in launched


DESIGNS = {
    "plain": lambda rows: {},
    "groups": lambda rows: {"by": rows % 5 > 1},
    "clusters": lambda rows: {"clusters": rows // 3},
}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("decimals", [0, 2, 12], ids=["few values", "some ties", "no ties"])
@pytest.mark.parametrize("n", [600, 70_001])
def test_quantiles_and_the_auc_are_reduced_in_one_kernel(xp, launched, n, decimals, design):
    x, y = normal(n).round(decimals), normal(n, seed=1) > 0.5
    options = {"n_resamples": 3, "rng": 1, **DESIGNS[design](np.arange(n))}

    def replicates(array):
        quantiles = bk.bootstrap(array(x), bk.stats.Quantile([0, 0.3, 0.5, 1]), **options)
        auc = bk.bootstrap(bk.paired(array(y), array(x)), bk.stats.RocAuc(), **options)
        return quantiles.replicates, auc.replicates

    for found, expected in zip(replicates(xp.array), replicates(np.asarray), strict=True):
        close(found, expected)
    assert {"crossing", "concordance"} <= launched


@pytest.mark.parametrize("design", [*DESIGNS, "weights"])
def test_rotated_sums_and_walks_are_numpys(xp, launched, design):
    x, rows = normal(7600, 2).round(2), np.arange(7600)
    options = {"n_resamples": 20, "rng": 1, **DESIGNS.get(design, lambda _: {})(rows)}
    for statistic in ("var", bk.stats.Quantile([0, 0.3, 1]), bk.stats.TrimmedMean(0.1)):
        found, expected = (
            bk.bootstrap(
                f(x),
                statistic,
                weights=f(1.0 + rows % 3) if design == "weights" else None,
                **options,
            )
            for f in (xp.array, np.asarray)
        )
        close(found.replicates, expected.replicates)
    assert {"grid", "feistel", "tape_sums", "walk", "magnitude"} <= launched
