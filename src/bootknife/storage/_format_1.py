"""Open what 0.1 pickled.

Such a pickle names an outer class by its module of that time, and holds its fields as an inner
pickle. Classes that have since changed are read into plain holders, and then converted.
"""

import importlib
import pickle
import sys
from types import ModuleType

from ..arrays._types import Record

# Where the names of each module of 0.1 now are, if any have left it.
_MOVED = {
    "_checks": "arrays._checks",
    "_expansion": "results._expansion",
    "_jackknife": "results._jackknife",
    "data": "reading",
    "data._design": "design._design",
    "data._frames": "reading._frames",
    "data._inputs": "reading._inputs",
    "data._sample": "design._sample",
    "data._segments": "arrays._segments",
    "data._tree": "design._tree",
    "diagnostics": "intervals",
    "diagnostics._monte_carlo": "intervals._monte_carlo",
    "results._layout": "results._base",
}


def from_format_1(kind: type, state: Record) -> dict[str, object]:
    """The fields of an object of `kind`."""
    return pickle.loads(state["fields"])


class _OldModule(ModuleType):
    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        home = _MOVED[self.__name__.removeprefix("bootknife.")]
        home = {"Interval": "results._interval"}.get(name, home)
        return getattr(importlib.import_module(f"bootknife.{home}"), name)


sys.modules.update({f"bootknife.{old}": _OldModule(f"bootknife.{old}") for old in _MOVED})
