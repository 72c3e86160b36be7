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
from .timing import ROUNDS, Job, compare, fastest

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


def run(report: Report) -> None:
    rounds = 1 if report.quick else ROUNDS
    header = ["Job", "Peer", "bootknife", "Peer's time", "Ratio (range)"]
    report.table("devices", header, on_jax(rounds), machine("jax"))
