"""The result of `expansion`."""

from dataclasses import dataclass

from bootknife_backends import Array, Backend, pytree

from ..engine._expansion import hessian
from ..engine._layout import Layout
from ..engine._recipe import Recipe
from ._base import Result
from ._table import Table

_MOST_HESSIAN_UNITS = 2000


@pytree("recipe", "raw_estimate", "raw_gradient", "moments", "status")
@dataclass(frozen=True, eq=False, repr=False)
class Expansion(Result):
    """The first two derivatives of a statistic at the data, along eᵢ − 1/n in each stratum.

    Examples
    --------
    >>> import bootknife as bk
    >>> bk.expansion([1, 2, 6], "mean").gradient.round(6)
    array([-2., -1.,  3.])
    """

    be: Backend
    layout: Layout
    recipe: Recipe
    raw_estimate: Array
    raw_gradient: Array
    moments: Array
    status: Array

    def _core(self) -> Array:
        return self.raw_estimate

    @property
    def estimate(self) -> Array:
        """The statistic on the data."""
        return self._shaped(self.raw_estimate)

    @property
    def gradient(self) -> Array:
        """The influence values U along axis 0, in the order of `JackknifeResult.values`."""
        return self.layout.by_unit(self.be, self.raw_gradient)

    @property
    def hessian(self) -> Array:
        """The second derivatives V along axes 0 and 1. Each reading evaluates all n² of them."""
        if (n := self.raw_gradient.shape[-2]) > _MOST_HESSIAN_UNITS:
            raise ValueError(
                f"hessian would take {n * n:,} evaluations for these {n:,} units, and its limit "
                f"is {_MOST_HESSIAN_UNITS:,} units. The variance and bias do not need it."
            )
        return self.layout.by_unit(self.be, self._run(hessian, self.recipe))

    @property
    def variance(self) -> Array:
        """ΣU²/n², by stratum."""
        return self._shaped(self.moments[..., 0, :, :])

    @property
    def bias(self) -> Array:
        """tr(V)/(2n²), by stratum."""
        return self._shaped(self.moments[..., 1, :, :])

    def _table(self) -> Table:
        columns = self._host(
            estimate=self.estimate, standard_error=self.variance**0.5, bias=self.bias
        )
        heading = f"Expansion of {self.layout.title} on {self.layout.described()}"
        return Table(self.layout, [heading], columns, [])
