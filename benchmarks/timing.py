"""Time two jobs in turn, so that both meet the same load."""

from __future__ import annotations

import os
import subprocess
import sys
import textwrap
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from .report import ROOT

Job = Callable[[], object]
ROUNDS = 5


def seconds(job: Job, least: float = 0.1) -> float:
    """The mean time of as many calls as fill `least` seconds."""
    time.sleep(0.15)  # the threads of an earlier job may still be spinning
    began, calls = time.perf_counter(), 0
    while not calls or time.perf_counter() - began < least:
        job()
        calls += 1
    return (time.perf_counter() - began) / calls


def fastest(jobs: Iterable[Job]) -> Job:
    """A peer's best setting, by its total over three warm rounds.

    A setting that takes much memory can be quick once, and then stall on fresh pages.
    """
    settings = list(jobs)
    times = np.array([[seconds(job, 0) for job in settings] for _ in range(4)])
    return settings[times[1:].sum(axis=0).argmin()]


class Ratio(NamedTuple):
    """The times of two jobs in each round."""

    first: np.ndarray
    second: np.ndarray

    @property
    def value(self) -> float:
        return float(np.median(self.second / self.first))

    @property
    def spread(self) -> tuple[float, float]:
        each = self.second / self.first
        return each.min(), each.max()

    def cells(self) -> list[str]:
        low, high = map(number, self.spread)
        return [*map(duration, map(np.median, self)), f"{number(self.value)}× ({low}–{high})"]


def compare(first: Job, second: Job, scale: float = 1.0, rounds: int = ROUNDS) -> Ratio:
    """Warm times. The second job's are multiplied by `scale`."""
    first(), second()
    times = np.array([(seconds(first), scale * seconds(second)) for _ in range(rounds)])
    return Ratio(*times.T)


def number(x: float) -> str:
    return f"{x:.2f}" if x < 10 else f"{x:.1f}" if x < 100 else f"{x:,.0f}"


def duration(time: float) -> str:
    unit, size = ("s", 1) if time >= 1 else ("ms", 1e-3) if time >= 1e-3 else ("µs", 1e-6)
    return f"{number(time / size)} {unit}"


def fresh_process(script: str, **environment: str) -> str:
    """What a script prints in a new interpreter."""
    command = [sys.executable, "-c", textwrap.dedent(script)]
    return subprocess.check_output(command, env=os.environ | environment, cwd=ROOT, text=True)
