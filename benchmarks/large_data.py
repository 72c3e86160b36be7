"""A clustered ratio over Parquet files on a local Dask cluster, and tallies of any size."""

from __future__ import annotations

import logging
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import bootknife as bk

from .report import Report, machine, verdict
from .timing import compare, duration, number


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


def timed(paths: list[Path], workers: int) -> tuple[float, float, float]:
    """The time of the replicates, that of the default interval, and the largest worker's peak."""
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    options["silence_logs"] = logging.ERROR
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
        for files in (paths[:4], paths):  # the first run warms the workers
            began = time.perf_counter()
            frame = dd.read_parquet(files)
            result = bk.bootstrap(frame, "ratio", clusters="user", n_resamples=1000, rng=1)
            drawn = time.perf_counter()
            result.interval()
        return drawn - began, time.perf_counter() - drawn, max(client.run(peak_megabytes).values())


def partitions(rows: int) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        paths, times = write(Path(folder), 100, rows), {}
        for files, workers in ((25, 2), (50, 2), (100, 2), (100, 1)):
            first, second, peak = timed(paths[:files], workers)
            times[workers], gain = first, ""
            if workers == 1:
                gain = f"{number(first / times[2])}×, " + verdict("≥ 1.7×", first >= 1.7 * times[2])
            cells = duration(first), number(first / files / rows * 1e9), duration(second)
            memory = f"{peak:.0f} MB, " + verdict("< 1 GB", peak < 1000)
            yield [f"{files * rows:,}", str(workers), *cells, memory, gain]


def tallied_test(users: int) -> object:
    sides = (bk.tallied([0, 1], [users - k, k]) for k in (users // 10, users // 9))
    return bk.bootstrap(bk.independent(*sides), "difference", rng=1).interval()


def run(report: Report) -> None:
    header = ["Rows", "Workers", "Replicates", "ns a row", "Default interval", "Worker's peak"]
    rows = partitions(10**4 if report.quick else 10**6)
    report.table("dask", [*header, "Gain from two"], rows, machine("dask", "pyarrow"))
    ratio = compare(lambda: tallied_test(1000), lambda: tallied_test(10**8))
    header = ["1,000 users a side", "100 million", "Ratio (range)", "Target"]
    report.table("tallies", header, [ratio.at_most(2)])
