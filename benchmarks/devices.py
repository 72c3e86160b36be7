"""JAX under jit, against plain JAX."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import bootknife as bk

from .peers import B, N
from .report import Report, machine
from .timing import ROUNDS, Job, compare, duration, fastest, fresh_process

X = np.random.default_rng(0).normal(size=N)
TAILS = np.array([0.025, 0.975])


def _jitted(fn: Any) -> Job:
    compiled, x, key = jax.jit(fn), jnp.asarray(X), jax.random.key(1)
    return lambda: jax.block_until_ready(compiled(x, key))


def with_choice(statistic: Any, count: int, batch: int) -> Job:
    """vmap over keys, a batch at a time."""

    def run(x: Any, key: Any) -> Any:
        keys = jax.random.split(key, count)
        found = jax.lax.map(
            lambda k: statistic(jax.random.choice(k, x, x.shape)), keys, batch_size=batch
        )
        return jnp.quantile(found, TAILS)

    return _jitted(run)


def on_jax(rounds: int) -> Iterator[list[str]]:
    kind = jax.devices()[0].device_kind
    for fn, count in ((jnp.mean, 2048), (jnp.median, 128)):
        ours = _jitted(lambda x, key, fn=fn: bk.bootstrap(x, fn, rng=key).interval())
        theirs = fastest(with_choice(fn, count, batch) for batch in (8, 64, count))
        ratio = compare(ours, theirs, B / count, rounds)
        peer = f"random.choice with vmap, at B = {count:,}"
        yield [f"{fn.__name__}, JAX on {kind}", peer, *ratio.cells()]


_FIRST_CALLS = """
    import time, jax, jax.numpy as jnp, numpy as np, bootknife as bk
    x, key = jax.block_until_ready((jnp.asarray(np.sin(np.arange({n}))), jax.random.key(1)))
    jax.jit(lambda x: x + 1)(x)

    @jax.jit
    def by_hand(x, key):
        one = lambda k: jax.random.choice(k, x, x.shape).mean()
        found = jax.lax.map(one, jax.random.split(key, 9999), batch_size=64)
        return jnp.quantile(found, jnp.array([0.025, 0.975]))

    def first(job):
        times = []
        for _ in range(2):
            began = time.perf_counter()
            jax.block_until_ready(job())
            times.append(time.perf_counter() - began)
        return times[0] - times[1]

    import scipy.special
    theirs, results = first(lambda: by_hand(x, key)), []
    call = first(lambda: results.append(bk.bootstrap(x, "mean", rng=key)) or results[-1].interval())
    level = first(lambda: results[0].interval(confidence_level=0.9))
    print(theirs, call, first(lambda: repr(results[0])), max(level, 0))
"""


def compiling(rounds: int) -> Iterator[list[str]]:
    """A first call's time less a second's, in new processes."""
    for n in (1000, N):
        script = _FIRST_CALLS.format(n=n)
        theirs, *ours = np.array([fresh_process(script).split() for _ in range(rounds)], float).T
        cells = (f"{np.median(each / theirs):.2f}×" for each in ours)
        yield [f"{n:,}", duration(np.median(theirs)), *cells]


def run(report: Report) -> None:
    rounds = 1 if report.quick else ROUNDS
    header = ["Job", "Peer", "bootknife", "Peer's time", "Ratio (range)"]
    report.table("devices", header, on_jax(rounds), machine("jax"))
    header = ["n", "Hand-written", "A mean with its interval", "Printing it", "Another level"]
    report.table("compiling", header, compiling(min(rounds, 3)))
