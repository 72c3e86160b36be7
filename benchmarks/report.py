"""Print a study's tables, and with --publish put them and its figures into the manual."""

from __future__ import annotations

import os
import platform
import re
import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

ROOT = Path(__file__).parent.parent


@dataclass(frozen=True)
class Report:
    publish: bool = False
    quick: bool = False  # a small run, which shows only that the study works
    only: str = ""  # time just the rows whose name holds this

    def table(
        self, name: str, header: Sequence[str], rows: Iterable[Sequence[str]], note: str = ""
    ) -> None:
        """The manual holds each table between `<!-- table: name -->` and `<!-- end -->`."""
        lines = [_line(header), _line(["---"] * len(header))]
        print("", *lines, sep="\n", flush=True)
        for row in rows:
            lines.append(_line(row))
            print(lines[-1], flush=True)
        print(f"\n{note}", flush=True)
        if not self.publish:
            return
        start, text = f"<!-- table: {name} -->", "\n".join([*lines, "", note]).strip()
        (page,) = (p for p in (ROOT / "docs").glob("*.md") if start in p.read_text("utf-8"))
        before, _, rest = page.read_text("utf-8").partition(start)
        after = rest[rest.index("<!-- end -->") :]
        page.write_text(f"{before}{start}\n\n{text}\n\n{after}", "utf-8")

    def figure(self, name: str, figure: Any) -> None:
        folder = ROOT / ("docs/figures" if self.publish else "benchmarks/output")
        folder.mkdir(exist_ok=True)
        figure.savefig(folder / f"{name}.png", dpi=110)
        print(f"Drew {(folder / name).relative_to(ROOT)}.png", flush=True)


def _line(cells: Sequence[str]) -> str:
    return f"| {' | '.join(cells)} |"


def _cpu_info() -> str:
    return Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""


def has_avx512() -> bool:
    return "avx512f" in _cpu_info()


def machine(*packages: str) -> str:
    """The CPU and the versions that a table was measured with."""
    found = re.search(r"model name\s*: (.*)", _cpu_info())
    cpu = found[1] if found else platform.processor()
    cpu += " with AVX-512" if has_avx512() else " without AVX-512"
    versions = ", ".join(f"{p} {metadata.version(p)}" for p in ("numpy", "numba", *packages))
    return f"{cpu}, {os.cpu_count()} cores. Python {platform.python_version()}, {versions}."


def percentages(trial: Callable[[int], dict[str, float]], count: int) -> Iterator[list[str]]:
    """The mean over seeds of each thing that a trial reports, with its standard error."""
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        trials = list(pool.map(trial, range(count), chunksize=10))
    for name in trials[0]:
        values = [100 * float(each[name]) for each in trials]
        yield [
            name,
            f"{statistics.fmean(values):.1f} ± {statistics.stdev(values) / count**0.5:.1f}",
        ]
