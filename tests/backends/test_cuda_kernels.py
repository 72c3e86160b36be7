"""Each CUDA kernel gives NumPy's numbers: on a GPU, or built for the host."""

import numpy as np
import pytest

import bootknife as bk
from bootknife.draws import _multinomial
from bootknife_backends import _cupy
from support import BACKENDS, close, host, normal, path

pytestmark = pytest.mark.parametrize(
    "xp", [b for b in BACKENDS if b.startswith("cupy")], indirect=True
)


@pytest.fixture
def launched(monkeypatch):
    """The names of the kernels that have run."""
    names, launch = set(), _cupy.CupyBackend._launch

    def recorded(self, name, *arguments, **options):
        names.add(name)
        return launch(self, name, *arguments, **options)

    monkeypatch.setattr(_cupy.CupyBackend, "_launch", recorded)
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
    found = bk.draw_weights(strata.size, 3, xp=xp.module, **options)
    with path(tuned=False):
        assert np.array_equal(host(found), bk.draw_weights(strata.size, 3, **options))
    assert kernel in launched


@pytest.mark.parametrize(
    ("n", "columns", "kernel"), [(900, 1, "sums"), (40_001, 8, "sums"), (900, 9, "counts_shared")]
)
def test_functions_of_means_are_fused_with_the_draws(xp, launched, n, columns, kernel):
    x, options = normal(n, columns), {"by": np.arange(n) % 7 > 1, "strata": np.arange(n) % 3}
    found, expected = (
        bk.bootstrap(v, "mean", n_resamples=5, rng=1, **options) for v in (xp.array(x), x)
    )
    close(found.replicates, expected.replicates)
    assert kernel in launched
