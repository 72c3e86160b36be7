"""The interface of an interval method."""

from bootknife_backends import Array

from ..engine._fit import Fit

TOO_FEW = (
    "An endpoint lies beyond the most extreme replicate, which was used instead, so the interval "
    "is too narrow. Use n_resamples={:.0f} or more, or a lower confidence_level. If neither is "
    "in reach, the sample is too small."
)


class Rule:
    """A confidence distribution. The constructor takes the method's options and does the work.

    Levels `p` broadcast against (L, groups, K).
    """

    random = True  # it rests on the replicates
    local = False  # it reads only a component's own replicates and shape

    def __init__(self, fit: Fit) -> None:
        self.fit, self.be = fit, fit.be

    def bound(self, p: Array) -> Array:
        """The upper confidence bound at level `p`. A lower bound at 1 − p is the same."""
        raise NotImplementedError

    def noise(self, p: Array) -> Array:
        """Each replicate's effect on the bound, times B: (B, L, groups, K)."""
        raise NotImplementedError

    def notes(self, p: Array) -> dict[str, Array]:
        """Warnings, each with (groups, K) numbers: above 0 where it applies, and for its text."""
        return {}

    def slope(self, p: Array) -> Array:
        """The derivative of the bound in the normal score of `p`."""
        be, z = self.be, self.be.ndtri(p)
        return (self.bound(be.ndtr(z + 0.2)) - self.bound(be.ndtr(z - 0.2))) / 0.4

    def how_many(self, flags: Array) -> Array:
        """For each component, how many of (..., groups, K) flags are set."""
        xp = self.be.xp
        return xp.count_nonzero(xp.reshape(flags, (-1, *flags.shape[-2:])), axis=0)
