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

from ..arrays._types import Data, Record
from ..design._design import Design
from ..design._sample import Sample
from ..engine._influence import Influence
from ..engine._recipe import Recipe, RunOptions
from ..engine._replicates import Replicates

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


class _Items(tuple[Data, ...]):
    def __new__(cls, *items: Data) -> "_Items":
        return super().__new__(cls, items)


class _Reader(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Data:
        if module.startswith("bootknife.") and name in ("Fit", "Recipe", "Running"):
            return SimpleNamespace
        if module.startswith("bootknife.") and name in ("Shape", "Later"):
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


def from_format_1(kind: type, state: Record) -> dict[str, object]:
    """The fields of an object of `kind`."""
    found = _Reader(io.BytesIO(state["fields"])).load()
    if "fit" in found:
        found["resampled"] = _replicates(found.pop("fit"), found["layout"].sizes)
    if "recipe" in found:
        found["recipe"] = _recipe(found["recipe"])
    if "_job" in found:
        found["_job"] = replace(found["_job"], how=RunOptions(**vars(found["_job"].how)))
    return dict(found)
