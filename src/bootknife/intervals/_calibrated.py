"""Beran's (1987) prepivoting, by the double bootstrap."""

from typing import Any

from bootknife_backends import Array

from ..arrays._checks import choice, whole_number
from ..draws._batch import Draws
from ..draws._key import Key
from ..engine._distribution import Distribution
from ..engine._fit import Fit
from ..engine._inner import over_chunks, over_inner, require_inner
from ._base import TOO_FEW, Rule
from ._pivot import ZERO_ERRORS, Pivot

_MOST_INNER = 10**8
_BEYOND = (
    "The calibrated level lies beyond the replicates, and the most extreme one was used, so the "
    'interval is too narrow. Raise n_inner and n_resamples, or use root="studentized".'
)


class Calibrated(Rule):
    """Read the roots at the level that the double bootstrap finds to cover, each tail apart.

    For outer resample b, u_b is the share of its inner roots below its own. At depth 2, v_b is
    the share of its inner resamples' u below its own. The level is q_u(q_v(p)).
    """

    def __init__(
        self,
        fit: Fit,
        root: str = "percentile",
        n_inner: int | None = None,
        depth: int = 1,
        standard_error: Any = None,
        transform: Any = "auto",
    ) -> None:
        super().__init__(fit := fit.apart)
        be, xp = self.be, self.be.xp
        self.kind = choice("root", root, ("percentile", "basic", "studentized"))
        if whole_number("depth", depth) > 2:
            raise ValueError(
                f"depth={depth} would take n_inner**{depth} times as long. Use 1 or 2."
            )
        self.count = (
            (999, 99)[depth - 1] if n_inner is None else whole_number("n_inner", n_inner, 2)
        )
        if self.count**depth > _MOST_INNER:
            raise ValueError(
                f"n_inner={self.count:,} at depth=2 gives each resample {self.count**2:,} inner "
                f"ones, and the limit is {_MOST_INNER:,}. Use n_inner=10,000 or fewer."
            )
        self.recipe = recipe = fit.data('method="calibrated"')
        require_inner(recipe, 'method="calibrated"', "Use the default method")
        self.pivot, self.margin = None, fit.distribution.tolerance(fit.estimate)
        if self.kind == "studentized":
            self.pivot = Pivot(fit, standard_error, transform)
            if self.pivot.errors is None:
                raise ValueError(
                    f'root="studentized" needs standard errors, which {recipe.statistic} does not '
                    'supply. Pass standard_error=, or use root="percentile".'
                )

        def outer(draws: list[Draws], key: Key) -> Array:
            return xp.stack(self._ranks(draws, key, fit.estimate, depth), axis=-1)

        found = over_chunks(recipe, outer, self.count**depth)
        self.zeros = be.full((), 0.0)
        if self.pivot is None:
            self.roots = fit.distribution.prepare()
        else:
            self.roots, self.zeros = self.pivot.distribution(found[..., 0])
        self.shares = [Distribution(be, found[..., 1 + i]).prepare() for i in range(depth)]

    def _root(self, draws: list[Draws], centre: Array) -> tuple[Array, Array]:
        """The statistic, and its root about the estimate of the data that it was drawn from."""
        xp, values = self.be.xp, self.recipe.estimator.evaluate(draws)
        # Inner resamples are in blocks, each with one of every outer resample.
        blocks = xp.reshape(values, (-1, *centre.shape))
        if self.pivot is None or self.pivot.errors is None:
            return values, xp.reshape(blocks - centre, values.shape)
        se = xp.reshape(self.pivot.errors(draws), blocks.shape)
        return values, xp.reshape(self.pivot.root(blocks, se, centre), values.shape)

    def _ranks(self, draws: list[Draws], key: Key, centre: Array, depth: int) -> list[Array]:
        """Each resample's root, u and, at depth 2, v."""
        be, xp = self.be, self.be.xp
        values, root = self._root(draws, centre)
        if depth == 0:
            return [root]

        def inner(nested: list[Draws], key: Key) -> Array:
            found = self._ranks(nested, key, values, depth - 1)
            return found[0][..., None] if depth == 1 else xp.stack(found, axis=-1)

        below = over_inner(self.recipe, draws, key, self.count, inner, one_by_one=depth > 1)
        # The percentile interval covers when the inner replicates pass the estimate itself.
        mark = -root if self.kind == "percentile" else root
        margin = self.margin if self.pivot is None else be.eps**0.5
        found = [root]
        for i in range(depth):
            each = below[..., i]
            under, through = (
                xp.count_nonzero(x, axis=0) for x in (each < mark - margin, each <= mark + margin)
            )
            mark = be.floats(under + through) / be.floats(
                2 * xp.count_nonzero(each == each, axis=0)
            )
            mark, margin = xp.where(xp.isnan(root), xp.nan, mark), be.eps**0.5
            found.append(mark)
        return found

    def _levels(self, p: Array) -> list[Array]:
        """The level at which each distribution is read, the roots' last."""
        levels = [p if self.kind == "percentile" else 1 - p]
        for shares in reversed(self.shares):
            levels.append(shares.quantile(levels[-1]))
        return levels

    def _endpoint(self, root: Array) -> Array:
        if self.pivot is not None:
            return self.pivot.endpoint(root)
        return root if self.kind == "percentile" else 2 * self.fit.estimate - root

    def bound(self, p: Array) -> Array:
        return self._endpoint(self.roots.quantile(self._levels(p)[-1]))

    def noise(self, p: Array) -> Array:
        found, levels = 0, self._levels(p)
        for each, level in zip([*reversed(self.shares), self.roots], levels, strict=True):
            found = each.noise(level) + each.sparsity(level) * found
        if self.pivot is None:
            return found
        t = self.roots.quantile(levels[-1])
        return found * (self._endpoint(t + 0.01) - self._endpoint(t - 0.01)) / 0.02

    def notes(self, p: Array) -> dict[str, Array]:
        levels = self._levels(p)
        return {
            TOO_FEW: self.shares[-1].needed(levels[0]),
            _BEYOND: self.roots.needed(levels[-1]),
            ZERO_ERRORS: self.zeros,
        }
