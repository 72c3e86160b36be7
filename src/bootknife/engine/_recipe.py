"""Everything that is needed to draw and evaluate any resample again."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from bootknife_backends import Array, Backend, Loop, pytree

from ..design._sample import Sample
from ..draws._batch import Draws
from ..draws._key import Key
from ..samplers._base import Plan, Sampler
from ..stats._base import Estimator, Statistic
from ..stats._pinned import pinned
from ._progress import progress_bar

_SHARES = 16  # the user's code runs in at least this many batches, so that workers can share it
_BRIEF = 100_000  # draws


class FieldsOnly:
    """Pickles a dataclass without what it has cached."""

    def __getstate__(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}  # type: ignore[arg-type]


@dataclass(frozen=True)
class Running:
    """How a job runs. None of it changes the resamples."""

    batch: int | None = None
    workers: int | None = None
    progress: bool | None = None


@pytree("sample", "words")
@dataclass(frozen=True, eq=False)
class Recipe(FieldsOnly):
    sample: Sample
    words: Array  # the key
    statistic: Statistic
    sampler: Sampler
    n_resamples: int
    running: Running = Running()
    version: str = ""  # of the user's code, so that no compiled copy of an older one is used

    @property
    def be(self) -> Backend:
        return self.sample.be

    # These are first read outside any loop: a traced value must not outlive its loop.

    @cached_property
    def estimator(self) -> Estimator:
        return self.statistic.bind(self.sample)

    @cached_property
    def key(self) -> Key:
        return Key(self.be, self.words)

    @cached_property
    def plan(self) -> Plan:
        return self.sampler.plan(self.sample, self.key, self.n_resamples)

    def pinned(self) -> Recipe:
        """With the user's functions as they are now, for later calls."""
        if not (self.statistic.user_code or self.sampler.user_code):
            return self
        return replace(self, statistic=pinned(self.statistic), sampler=pinned(self.sampler))

    def apart(self) -> Recipe:
        """With each group drawn alone."""
        parts = tuple(replace(part, shared=None) for part in self.sample.parts)
        return replace(self, sample=replace(self.sample, parts=parts))

    def loop(self, cost: int = 1, count: int | None = None) -> Loop:
        estimator, running, total = self.estimator, self.running, self.n_resamples
        user_code = self.statistic.user_code or self.sampler.user_code
        return Loop(
            count or total,
            self.sample.n_rows,
            max(cost, estimator.cost, self.sampler.cost),
            running.batch,
            estimator.least if cost == 1 else 1,
            most=-(-total // _SHARES) if user_code and not estimator.paced else None,
            total=total,
            workers=running.workers or (1 if estimator.serial or self.sampler.user_code else None),
            paced=estimator.paced,
            kernel=self.sampler.kernel,
        )

    def body(self, fn: Callable[[list[Draws]], Array]) -> Callable[[Array], Array]:
        plan = self.plan

        def batch(b: Array) -> Array:
            draws = plan(b)
            for each in draws:
                each.numbers = b
            return fn(draws)

        return batch

    def map(self, fn: Callable[[list[Draws]], Array], loop: Loop, start: Any = 0) -> Array:
        """Join fn(draws) over the loop's batches."""
        # Compiled loops cannot report, and a tiny job of our own code is over at once.
        brief = loop.count * loop.width < _BRIEF and not (self.running.progress or loop.workers)
        if self.be.compiles or (brief and loop.total == loop.count):
            return self.be.map_batches(self.body(fn), loop, start)
        with progress_bar(loop.count, self.running.progress) as tick:
            return self.be.map_batches(self.body(fn), replace(loop, tick=tick), start)

    def sum(self, fn: Callable[[list[Draws]], Array], cost: int = 8) -> Array:
        """Add fn(draws) over all batches."""
        return self.be.sum_batches(self.body(fn), self.loop(cost))


def replicates(recipe: Recipe, start: Any, *, count: int) -> Array:
    """The statistic on `count` resamples from number `start` on: (count, groups, K)."""
    return recipe.map(recipe.estimator.evaluate, recipe.loop(count=count), start)


@pytree("estimate")
@dataclass(frozen=True, eq=False)
class Start:
    """The estimate, and what binding the statistic has shown."""

    estimate: Array
    names: tuple[str, ...] | None
    remedy: str
    has_gradient: bool


def start(recipe: Recipe) -> Start:
    estimator = recipe.estimator
    return Start(estimator.estimate(), estimator.names, estimator.remedy, estimator.has_gradient)
