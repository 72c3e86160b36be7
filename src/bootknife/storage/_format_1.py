"""Open what 0.1 pickled.

Such a pickle names an outer class by its module of that time, and holds its fields as an inner
pickle. Classes that have since changed are read into plain holders, and then converted.
"""

import importlib
import io
import pickle
import sys
from dataclasses import replace
from types import ModuleType, SimpleNamespace

from bootknife_backends import Array

from ..arrays._types import Data, Record
from ..design._design import Design
from ..design._sample import Sample
from ..engine._influence import Influence
from ..engine._recipe import Recipe, RunOptions
from ..engine._replicates import Replicates
from ..stats import _ols, _regression
from ..stats._base import Statistic
from ..stats._expression import Expression, Term
from ..streams._options import StreamOptions
from ..streams._state import StreamState
from ..streams._sums import Sums

# The modules of 0.1 that are gone, and where their names are now.
_MOVED = {
    "_checks": "arrays._checks",
    "_expansion": "results._expansion",
    "_jackknife": "results._jackknife",
    "data._design": "design._design",
    "data._frames": "reading._frames",
    "data._inputs": "reading._inputs",
    "data._sample": "design._sample",
    "data._segments": "arrays._segments",
    "data._tree": "design._tree",
    "diagnostics._monte_carlo": "intervals._monte_carlo",
    "results._layout": "results._bootstrap",
}


class _OldModule(ModuleType):
    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        home = _MOVED[self.__name__.removeprefix("bootknife.")]
        return getattr(importlib.import_module(f"bootknife.{home}"), name)


sys.modules.update({f"bootknife.{old}": _OldModule(f"bootknife.{old}") for old in _MOVED})
vars(_regression).update(OLS=_ols.OLS)


class _Items(tuple[Data, ...]):
    def __new__(cls, *items: Data) -> "_Items":
        return super().__new__(cls, items)


class _Reader(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Data:
        if module.startswith("bootknife.") and name in (
            "Fit",
            "Recipe",
            "Running",
            "Job",
            "Partial",
            "Sums",
        ):
            return SimpleNamespace
        if module.startswith("bootknife.") and name in ("Shape", "Later", "Node"):
            return _Items
        return super().find_class(module, name)


def _sample(old: Sample) -> Sample:
    return replace(old, parts=tuple(replace(part, first_rules=True) for part in old.parts))


def _recipe(old: SimpleNamespace) -> Recipe:
    options = RunOptions(**vars(old.running))
    sample = _sample(old.sample)
    return Recipe(sample, old.words, old.statistic, old.sampler, old.n_resamples, options)


def _replicates(old: SimpleNamespace, sizes: tuple[int, ...]) -> Replicates:
    arrays = old.estimate, old.replicates, old.status, old.words
    if old.recipe is not None:
        recipe = _recipe(old.recipe)
        return Replicates(old.sampler, recipe.designs, *arrays, recipe, old.probabilities)
    designs = tuple(Design.of(old.be, [n]) for n in sizes)
    return Replicates(old.sampler, designs, *arrays, known_influence=Influence(*old.known_shape[0]))


def _expression(node: _Items, leaf: Statistic) -> Expression:
    join, children, _ = node
    return Expression(
        join.__self__ if join else leaf, tuple(_expression(c, leaf) for c in children)
    )


def _stream(old: SimpleNamespace, clusters: dict[int, Array]) -> StreamState:
    """0.1 had sums for each leaf, where a sample's leaves now share theirs."""
    if not old.sums:
        return StreamState(n_omitted=old.n_omitted)
    found = {}
    for p in {old.parts[i] for i in old.sums}:
        own = [old.sums[i] for i in sorted(old.sums) if old.parts[i] == p]
        first, xp = own[0], own[0].blank.be.xp
        terms = tuple(Term(each.statistic, _sample(each.blank)) for each in own)
        sums = xp.concat([first.sums[..., :1], *(each.sums[..., 1:] for each in own)], axis=-1)
        centre = xp.concat([each.centre for each in own], axis=-1)
        figures = first.rows, sums, centre, xp.ones_like(centre), first.unit
        found[p] = Sums(terms, first.groups, *figures, clusters=clusters.get(p))
    expression = _expression(old.tree, first.statistic)
    return StreamState(expression, max(old.parts) + 1, found, old.n_omitted, old.library)


def from_format_1(kind: type, state: Record) -> dict[str, object]:
    """The fields of an object of `kind`."""
    found = _Reader(io.BytesIO(state["fields"])).load()
    if "fit" in found:
        found["resampled"] = _replicates(found.pop("fit"), found["layout"].sizes)
    if "recipe" in found:
        found["recipe"] = _recipe(found["recipe"])
    if "_job" in found:
        job = vars(found.pop("_job"))
        found["_options"] = StreamOptions(running=RunOptions(**vars(job.pop("how"))), **job)
        found["_state"] = _stream(found.pop("_partial"), found.pop("_clusters"))
    return dict(found)
