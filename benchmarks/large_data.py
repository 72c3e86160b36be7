"""A clustered ratio over Parquet files on a local Dask cluster, and tallies of any size."""

from __future__ import annotations

import logging
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import bootknife as bk

from .report import Report, machine
from .timing import Ratio, compare, duration, number, seconds


def write(folder: Path, files: int, rows: int) -> list[Path]:
    """Each user has about eight rows, spread over two files."""
    rng, paths = np.random.default_rng(0), [folder / f"{i}.parquet" for i in range(files)]
    for i, path in enumerate(paths):
        user = i * rows // 8 + rng.integers(rows // 4, size=rows)
        views = rng.integers(1, 20, rows)
        clicks = rng.binomial(views, 0.05 + user % 7 / 100)
        pd.DataFrame({"user": user, "clicks": clicks, "views": views}).to_parquet(path)
    return paths


def peak_megabytes() -> float:
    """From Linux's own record. `ru_maxrss` would inherit the parent process's peak."""
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


@contextmanager
def warm_client(paths: list[Path], workers: int) -> Iterator[Client]:
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    options["silence_logs"] = logging.ERROR
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
        replicates(paths[:4])[0].interval()
        yield client


def replicates(paths: list[Path]) -> tuple[bk.BootstrapResult, float]:
    """The result and its time."""
    began = time.perf_counter()
    frame = dd.read_parquet(paths)
    result = bk.bootstrap(frame, "ratio", clusters="user", n_resamples=1000, rng=1)
    return result, time.perf_counter() - began


def sizes(paths: list[Path], rows: int) -> Iterator[list[str]]:
    for files in (25, 50, 100):
        with warm_client(paths, 2) as client:
            result, first = replicates(paths[:files])
            second = seconds(result.interval, 0)
            peak = max(client.run(peak_megabytes).values())
        cells = duration(first), number(first / files / rows * 1e9), duration(second)
        yield [f"{files * rows:,}", *cells, f"{peak:.0f} MB"]


def second_worker(paths: list[Path], rounds: int) -> Ratio:
    def on(workers: int) -> float:
        with warm_client(paths, workers):
            return replicates(paths)[1]

    return Ratio(*np.array([(on(2), on(1)) for _ in range(rounds)]).T)


def tallied_test(users: int) -> object:
    sides = (bk.tallied([0, 1], [users - k, k]) for k in (users // 10, users // 9))
    return bk.bootstrap(bk.independent(*sides), "difference", rng=1).interval()


def run(report: Report) -> None:
    with tempfile.TemporaryDirectory() as folder:
        rows = 10**4 if report.quick else 10**6
        paths = write(Path(folder), 100, rows)
        header = ["Rows", "Replicates", "ns a row", "Default interval", "Worker's peak"]
        report.table("dask", header, sizes(paths, rows), machine("dask", "pyarrow"))
        gain = second_worker(paths, 1 if report.quick else 3).cells()
        report.table("workers", ["Two workers", "One", "Ratio (range)"], [gain])
    ratio = compare(lambda: tallied_test(1000), lambda: tallied_test(10**8))
    header = ["1,000 users a side", "100 million", "Ratio (range)"]
    report.table("tallies", header, [ratio.cells()])
