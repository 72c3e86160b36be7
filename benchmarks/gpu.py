"""CuPy, JAX and PyTorch on a GPU, against plain code in each and against our own CPU path."""

from __future__ import annotations

import importlib
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import bootknife as bk

from .report import Report, machine
from .timing import Job, compare, duration, fastest, seconds

B = 9999
# The statistic, n, and the most draws that a peer makes. A peer with fewer than n·B is scaled.
JOBS = [
    ("mean", 10**4, 10**10),
    ("mean", 10**6, 10**10),
    ("mean", 10**7, 10**10),
    ("median", 10**4, 10**9),
    ("median", 10**6, 10**9),
]
PEER_BATCHES = 1 << 22, 1 << 25, 1 << 28  # draws at a time


class Library(NamedTuple):
    name: str
    array: Callable[[np.ndarray], Any]
    ours: Callable[[Any, str], Job]
    plain: Callable[[Any, str, int, int], Job]  # from the data, statistic, B and batch


def _interval(x: Any, statistic: str) -> Job:
    return lambda: float(bk.bootstrap(x, statistic, rng=1).interval().low)


def _in_batches(xp: Any, indices: Callable[[int, int], Any], reduce: dict[str, Any]) -> Any:
    def plain(x: Any, statistic: str, count: int, batch: int) -> Job:
        def job() -> float:
            sizes = (min(batch, count - first) for first in range(0, count, batch))
            found = [reduce[statistic](x[indices(size, len(x))]) for size in sizes]
            return float(xp.quantile(xp.concatenate(found), 0.025))

        return job

    return plain


def on_cupy() -> Library:
    cupy = importlib.import_module("cupy")
    rng = cupy.random.default_rng(1)
    reduce = {"mean": lambda x: x.mean(axis=1), "median": lambda x: cupy.median(x, axis=1)}
    plain = _in_batches(cupy, lambda b, n: rng.integers(n, size=(b, n), dtype=cupy.int32), reduce)
    return Library("CuPy", cupy.asarray, _interval, plain)


def on_torch() -> Library:
    torch = importlib.import_module("torch")
    reduce = {"mean": lambda x: x.mean(dim=1), "median": lambda x: x.median(dim=1).values}
    plain = _in_batches(
        torch, lambda b, n: torch.randint(n, (b, n), device="cuda", dtype=torch.int32), reduce
    )
    return Library("PyTorch", lambda x: torch.asarray(x, device="cuda"), _interval, plain)


def on_jax() -> Library:
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # leave room for the others
    jax = importlib.import_module("jax")
    jnp, key = jax.numpy, jax.random.key(1)

    def jitted(fn: Any, x: Any) -> Job:
        compiled = jax.jit(fn)
        return lambda: float(compiled(x, key))

    def ours(x: Any, statistic: str) -> Job:
        return jitted(lambda x, key: bk.bootstrap(x, statistic, rng=key).interval().low, x)

    def plain(x: Any, statistic: str, count: int, batch: int) -> Job:
        def run(x: Any, key: Any) -> Any:
            found = jax.lax.map(
                lambda k: getattr(jnp, statistic)(jax.random.choice(k, x, x.shape)),
                jax.random.split(key, count),
                batch_size=batch,
            )
            return jnp.quantile(found, 0.025)

        return jitted(run, x)

    return Library("JAX", lambda x: jax.device_put(x, jax.devices("gpu")[0]), ours, plain)


def _rows(report: Report) -> Iterator[list[str]]:
    libraries = on_cupy(), on_jax(), on_torch()
    for statistic, n, draws in JOBS:
        x, count = np.random.default_rng(0).normal(size=n), min(B, draws // n)
        job, scaled = f"{statistic}, n = {n:,}", f" at B = {count:,}" * (count < B)
        for library in libraries:
            if report.only not in f"{job} {library.name}":
                continue
            data = library.array(x)
            batches = sorted({min(max(size // n, 1), count) for size in PEER_BATCHES})
            theirs = fastest(library.plain(data, statistic, count, batch) for batch in batches)
            ratio = compare(library.ours(data, statistic), theirs, B / count, rounds=3)
            ours, plain, times = ratio.cells()
            yield [job, library.name, ours, plain + scaled, times]
        if report.only in f"{job} CPU" and n <= 10**6:
            on_host = _interval(x, statistic)
            on_host()
            yield [job, "NumPy, on the CPU", duration(seconds(on_host)), "", ""]


def run(report: Report) -> None:
    header = ["Job", "Library", "bootknife", "Plain code", "Ratio (range)"]
    cupy, torch = map(importlib.import_module, ("cupy", "torch"))
    note = f"{torch.cuda.get_device_name()}. {machine('jax', 'torch')} CuPy {cupy.__version__}."
    report.table("gpu", header, _rows(report), note)
