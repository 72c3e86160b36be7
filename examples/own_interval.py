"""An interval method of your own."""

from dataclasses import dataclass

import bootknife as bk
from bootknife.extend import Bounds, IntervalMethod


@dataclass(frozen=True)
class StudentT(IntervalMethod):
    """The estimate ± t times the bootstrap's standard error."""

    name = "Student's t"

    def unsuitable(self, law):
        return "it assumes independent rows" if law.kind == "blocks" else None

    def fit(self, replicates):
        influence = replicates.influence()
        error = influence.widening * replicates.distribution.std

        def at(level):
            t = replicates.be.t_quantile(level, influence.degrees_of_freedom)
            return replicates.estimate + t * error

        return Bounds(at)


if __name__ == "__main__":
    result = bk.bootstrap([5.1, 6.3, 5.8, 4.9, 4.2, 5.0, 5.5], "mean", rng=1)
    print(result.summary(StudentT()))
    print(f"p = {result.pvalue(4.5, StudentT()):.3f} against 4.5")
