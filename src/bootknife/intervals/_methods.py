"""Find an interval method by its name, judge it against a sampler, and fit it."""

from collections.abc import Callable
from dataclasses import replace

from bootknife_backends import Array, Backend

from ..arrays._checks import choice, is_foreign
from ..arrays._types import Data, Function, Record
from ..engine._replicates import Replicates
from ..samplers._attributes import Attributes, ListedLaw
from ..samplers._law import Law
from ..stats._pinned import with_functions
from ..stats._resolve import as_statistic
from ._abc import ABC
from ._base import Bounds, IntervalMethod
from ._bca import BCa
from ._calibrated import Calibrated
from ._normal import Normal
from ._percentile import Basic, Percentile
from ._studentized import Studentized
from ._tilting import Tilting

_NAMED = (
    *(Normal(), Percentile(), Basic(), BCa(accelerated=False), BCa()),
    *(Percentile(expanded=True), BCa(expanded=True), Studentized(), Tilting(), ABC(), Calibrated()),
)
METHODS = {method.name: method for method in _NAMED}
_DEFAULTS = ("expanded-bca", "expanded-percentile", "studentized", "percentile")


def _objection(method: IntervalMethod, law: Law) -> str | None:
    if isinstance(law, ListedLaw) and method.name in METHODS:
        return None if method.name in law.methods else law.limitation
    return method.unsuitable(law)


def suitable_methods(law: Law) -> tuple[str, ...]:
    """Their names, in the order in which they serve as the default."""
    if isinstance(law, ListedLaw):
        return law.methods
    first = ("studentized", "bc") if law.fits_model else ("basic",) * (law.kind == "subsample")
    names = dict.fromkeys([*first, *_DEFAULTS, *METHODS])
    return tuple(name for name in names if METHODS[name].unsuitable(law) is None)


Attributes.suitable_methods = suitable_methods


def checked_method(
    given: str | IntervalMethod, options: dict[str, Data], replicates: Replicates
) -> IntervalMethod:
    if isinstance(given, type) and issubclass(given, IntervalMethod):
        raise TypeError(f"method is the class {given.__name__}. Use {given.__name__}().")
    named = not isinstance(given, IntervalMethod)
    method: Data = METHODS[choice("method", given, METHODS)] if named else given
    if reason := _objection(method, replicates.law):
        raise ValueError(
            f"method={method.name!r} does not suit sampler {replicates.sampler}: {reason}. "
            f"Use one of {', '.join(map(repr, suitable_methods(replicates.law)))}."
        )
    known = [] if is_foreign(method) else sorted(vars(method).keys() - {"expanded", "accelerated"})
    for option in options.keys() - known:
        raise TypeError(
            f"method={method.name!r} has no option {option!r}. Its options are {known}."
        )
    if not options and "standard_error" not in known:
        return method
    options = {key: _as_of_now(key, value) for key, value in (vars(method) | options).items()}
    return replace(method, **options)


class _Now:
    """A function equal to no other, so that nothing made from its earlier state is used."""

    def __init__(self, fn: Function) -> None:
        self.fn, self.__name__ = fn, getattr(fn, "__name__", "function")

    def __call__(self, *arguments: Array) -> Array:
        return self.fn(*arguments)


def _as_of_now(option: str, value: Data) -> Data:
    if isinstance(value, list | tuple):
        return tuple(_Now(item) if callable(item) else item for item in value)
    if option == "standard_error" and value is not None:
        return with_functions(as_statistic(value, option), _Now)
    return value


def fitted(replicates: Replicates, method: IntervalMethod) -> Bounds:
    """The last bounds of each of our methods are kept. The user's may change between calls."""
    if is_foreign(method):
        return method.fit(replicates)
    last: Data = replicates.fitted.get(method.name)
    if last is None or last[0] != method:
        last = replicates.fitted[method.name] = method, method.fit(replicates)
    return last[1]


def by_component(
    replicates: Replicates, method: IntervalMethod, fn: Callable[..., Record], *arrays: Array
) -> dict[str, Array]:
    """fn(replicates, *arrays), in small blocks where the method allows."""
    return replicates.in_blocks(fn, *arrays) if method.componentwise else fn(replicates, *arrays)


def level_array(be: Backend, levels: tuple[float, ...]) -> Array:
    return be.asarray(levels, be.float)[:, None, None]


def endpoints(
    replicates: Replicates, *, method: IntervalMethod, levels: tuple[float, ...]
) -> tuple[Array, dict[str, Array]]:
    """The (L, groups, K) bounds, and their warnings."""

    def both(replicates: Replicates) -> dict[str, Array]:
        bounds, p = fitted(replicates, method), level_array(replicates.be, levels)
        found, shape = bounds.at(p), (len(levels), *replicates.estimate.shape)
        if tuple(getattr(found, "shape", ())) != shape:
            raise ValueError(f"method {method.name} must give bounds of shape {shape} here.")
        return {"": found, **(bounds.warnings(p) if bounds.warnings else {})}

    notes = by_component(replicates, method, both)
    return notes.pop(""), notes
