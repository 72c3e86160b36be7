"""A statistic of your own, which takes weights, clusters and groups, and streams."""

from dataclasses import dataclass

import bootknife as bk
from bootknife.extend import FunctionOfSums


@dataclass(frozen=True)
class PowerMean(FunctionOfSums):
    """The harmonic mean at ``power=-1``, and the root mean square at 2."""

    power: float

    def features(self, x):
        return (1.0 * x[:, None]) ** self.power

    def combine(self, means):
        return means[..., 0] ** (1 / self.power)


if __name__ == "__main__":
    speeds, distances = [30, 45, 50, 60, 80, 90, 100, 110], [2, 5, 3, 8, 20, 12, 40, 25]
    print(bk.bootstrap(speeds, PowerMean(-1), weights=distances, rng=1))

    stream = bk.Accumulator(PowerMean(-1), rng=1, sampler=bk.Bayesian())
    stream.update(speeds[:4], weights=distances[:4]).update(speeds[4:], weights=distances[4:])
    print(stream.result())
