"""The interface of a sampler."""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

from bootknife_backends import Array

from ..design._design import Design
from ..design._sample import Part, Sample
from ..draws._batch import Draws
from ..draws._key import Key
from ..draws._shared import Shared

DEFAULT_RESAMPLES = 9999
SIMPLE = ("percentile", "normal", "basic", "bc")
ADJUSTED = ("expanded-bca", *SIMPLE, "bca", "expanded-percentile", "studentized")
EVERY = (*ADJUSTED, "abc", "tilting", "calibrated")

Plan = Callable[[Array], list[Draws]]


def refusing(**reasons: str) -> Mapping[str, str]:
    tallies = "only Ordinary and Bootknife can draw from them without listing every row"
    return MappingProxyType({"tallies": tallies, **reasons})


class Sampler:
    """How resample b is drawn. Subclass it as a frozen dataclass, and write `prepare`.

    Examples
    --------
    Weights of 0 or 2, each with chance one half:

    >>> from dataclasses import dataclass
    >>> import bootknife as bk
    >>> @dataclass(frozen=True)
    ... class DoubleOrNothing(bk.Sampler):
    ...     def prepare(self, sample, part, key, n_resamples):
    ...         def draw(b):
    ...             heads = key.uniform(b, part.design.n) < 0.5
    ...             return bk.Draws(part.design, weights=2 * part.be.ints(heads))
    ...         return draw
    >>> result = bk.bootstrap(range(100), "mean", sampler=DoubleOrNothing(), rng=1)
    >>> round(float(result.standard_error))
    3
    """

    refuses: Mapping[str, str] = refusing()  # features of a sample, and why
    limitation = "its theory assumes other resamples"  # why other interval methods do not suit
    remedy = ""  # a further cause of replicates that are not finite
    makes_data = False
    fits_model = False  # under which the statistic's true value need not be the estimate
    permutes = False  # it draws under a null hypothesis, by moving rows between places
    keyed = False  # a unit's weight depends on nothing but its id, so partitions can be merged
    extends = True  # more resamples leave the earlier ones as they are
    controlled = False  # it has `controls`
    enumerates = False  # its resamples have probabilities, and no Monte Carlo error
    cost = 8  # floats of scratch space for each row of each resample
    kernel: str | None = None  # the tuned kernel that `cost` assumes

    @property
    def intervals(self) -> tuple[str, ...]:
        """The methods that suit it. The first is the default."""
        return SIMPLE

    @property
    def user_code(self) -> bool:
        """Whether it calls a function that may not be traceable or safe in threads."""
        return False

    def features(self, sample: Sample) -> dict[str, bool]:
        parts = sample.parts
        return {
            "strata": any(part.design.stratified for part in parts),
            "clusters": any(part.clustered for part in parts),
            "weights": any(part.weights is not None for part in parts),
            "tallies": any(part.design.tally is not None for part in parts),
            "by": sample.groups is not None,
        }

    def check(self, sample: Sample) -> Array:
        """Refuse a sample that it cannot draw from. Return a `Status`."""
        for feature, present in self.features(sample).items():
            if present and feature in self.refuses:
                raise ValueError(f"sampler {self} cannot take {feature}: {self.refuses[feature]}.")
        return 0

    def count(self, sample: Sample, requested: int | None) -> int:
        """The number of resamples to draw."""
        return requested or DEFAULT_RESAMPLES

    def prepare(
        self, sample: Sample, part: Part, key: Key, n_resamples: int
    ) -> Callable[[Array], Draws]:
        """A pure function from consecutive resample numbers to their draws, for one part."""
        raise NotImplementedError

    def shares(self, complete: bool) -> bool:
        """Whether it can draw a cluster once for all groups: see `SharedClusters`."""
        return False

    def prepare_shared(
        self, sample: Sample, part: Part, key: Key, n_resamples: int
    ) -> Callable[[Array], Draws]:
        """As `prepare`, by drawing from the distinct clusters."""
        assert part.shared is not None
        clusters = Part(part.shared.design, part.shared.design.groups, (), (), ())
        draw = self.prepare(sample, clusters, key, n_resamples)
        return lambda b: Shared(part.design, part.shared, draw(b))

    def plan(self, sample: Sample, key: Key, n_resamples: int) -> Plan:
        """As `prepare`, for all parts. Each has random words of its own."""
        each = [
            (self.prepare_shared if part.shared else self.prepare)(
                sample, part, key.for_sample(p), n_resamples
            )
            for p, part in enumerate(sample.parts)
        ]
        return lambda b: [draw(b) for draw in each]

    def narrowness(self, n: Array) -> Array:
        """s²/n over this sampler's variance of a mean, for strata of n ≥ 2 units."""
        return n / (n - 1)

    def excess(self, design: Design) -> Array | None:
        """By stratum, how much a resample's small size adds to the variance, as a factor."""
        return None

    def probabilities(self, draws: Sequence[Draws]) -> Array:
        """For a sampler that `enumerates`: each resample's, up to a factor."""
        raise NotImplementedError

    def controls(self, draws: Draws, influence: Array) -> list[Array]:
        """(batch, groups, K) quantities whose mean over all resamples the design fixes."""
        return []

    def run_length(self, sample: Sample) -> int:
        """How many resamples in a row are made from one random draw."""
        return 1

    def inner(self) -> Any:
        """The sampler, with a ``draw(design, key, b)``, that resamples its resamples."""
        from ._ordinary import Ordinary

        return Ordinary()


def as_sampler(sampler: Any, default: Sampler) -> Sampler:
    if sampler is None or isinstance(sampler, Sampler):
        return sampler or default
    example = sampler.__name__ if isinstance(sampler, type) else "Ordinary"
    raise TypeError(f"sampler={sampler!r} is not a sampler. Pass one such as bk.{example}().")
