import numpy as np
import pytest
from scipy import stats

import bootknife as bk
from bootknife.draws import _multinomial, _variates
from bootknife.draws._key import Key, key_words
from bootknife_backends import HOST, backend_for
from support import host

# From Random123's known-answer file.
KNOWN = [
    ("0 0 0 0", "0 0", "6627e8d5 e169c58d bc57ac4c 9b00dbd8"),
    ("ffffffff " * 4, "ffffffff " * 2, "408f276d 41c83b0e a20bc7c6 6d5451fd"),
    (
        "243f6a88 85a308d3 13198a2e 03707344",
        "a4093822 299f31d0",
        "d16cfe09 94fdcceb 5001e420 24126ea1",
    ),
]


def hexes(text):
    return np.array([int(word, 16) for word in text.split()])


def key(seed=1):
    return Key(HOST, key_words(HOST, seed))


@pytest.mark.parametrize(("counter", "words", "expected"), KNOWN)
def test_philox_gives_the_known_answers(xp, counter, words, expected):
    be = backend_for(xp.module, xp.device)
    counter = [be.asarray(c[None], be.word) for c in hexes(counter)]
    found = Key(be, be.asarray(hexes(words), be.word)).philox(*counter)
    assert [int(word[0]) for word in found] == hexes(expected).tolist()


def test_two_words_give_the_high_part_of_a_96_bit_product(xp):
    be, span = backend_for(xp.module, xp.device), 2**31 - 5
    mine, b = Key(be, key_words(be, 1)), be.arange(2)
    high, low = (host(mine.grid(b, 50, 0, extra)).astype(object) for extra in (0, 1))
    found = _multinomial.below(mine, b, 50, be.full((1,), span, be.index), wide=True)
    assert host(found).tolist() == (((high << 32) + low) * span >> 64).tolist()


def test_every_kind_of_rng_repeats_and_the_seed_repeats_a_fresh_run():
    import jax

    def run(rng):
        return bk.bootstrap(range(9), "mean", n_resamples=20, rng=rng)

    kinds = [np.random.default_rng, np.random.SeedSequence, jax.random.key, lambda s: s << 70]
    for make in kinds:
        assert np.array_equal(run(make(1)).replicates, run(make(1)).replicates)
        assert not np.array_equal(run(make(1)).replicates, run(make(2)).replicates)
    assert run(jax.random.PRNGKey(7)).seed == run(jax.random.key(7)).seed == 7
    fresh = run(None)
    assert np.array_equal(fresh.replicates, run(fresh.seed).replicates)
    assert fresh.seed != run(None).seed


def fits(values, law):
    """The p-value of a chi-squared test over the law's own quantiles."""
    edges = np.unique(law.ppf(np.linspace(0.002, 0.998, 30)))
    edges = edges[law.sf(edges) > 0]
    seen = np.bincount(np.searchsorted(edges, values.ravel()), minlength=edges.size + 1)
    return stats.chisquare(seen, np.diff([0, *law.cdf(edges), 1]) * values.size).pvalue


@pytest.mark.parametrize("mean", [0.05, 3.0, 11.9, 12.1, 300.0, 1e7])
def test_poisson_variates_follow_their_law(mean):
    values = HOST.run(_variates.poisson, key(), np.arange(200), 500, np.array(mean))
    assert fits(values, stats.poisson(mean)) > 1e-3
    assert fits(values, stats.poisson(mean + 0.05 * mean**0.5)) < 1e-6


@pytest.mark.parametrize(("n", "left"), [(3, 50), (20, 93), (30, 45), (1000, 2), (10**9, 70)])
def test_binomial_variates_follow_their_law(n, left):
    odds = np.full((1, 1), left), np.full((1, 1), 100 - left)
    values = HOST.run(_variates.binomial, key(), np.arange(200), np.full((200, 500), n), *odds, 0)
    assert fits(values, stats.binom(n, left / 100)) > 1e-3
    assert fits(values, stats.binom(n, left / 100 + 0.02 / n**0.5)) < 1e-6


@pytest.mark.parametrize("shape", [0.2, 1.0, 50.0])
def test_gamma_variates_follow_their_law(shape):
    values = HOST.run(_variates.gamma, key(), np.arange(200), 500, np.array(shape))
    assert fits(values, stats.gamma(shape)) > 1e-3
    assert fits(values, stats.gamma(shape * 1.05)) < 1e-6


def test_normal_variates_follow_their_law():
    values = _variates.normal(key(), np.arange(200), 500)
    assert fits(values, stats.norm()) > 1e-3 > fits(values, stats.t(20))
