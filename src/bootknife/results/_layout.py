"""How a result's (groups, K) arrays are shaped and labelled for the caller."""

from __future__ import annotations

import html
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bootknife_backends import Array, Backend

from .._checks import listed, warn
from ..data._frames import make_frame
from ..data._index import is_pandas

_SHOWN_ROWS = 20


class Interval(NamedTuple):
    """The endpoints of an interval, each shaped as the estimate.

    Examples
    --------
    >>> import bootknife as bk
    >>> bk.bootstrap(range(20), "mean", rng=1).interval(alternative="less").low
    np.float64(-inf)
    """

    low: Any
    high: Any


def as_interval(be: Backend, bounds: list[Array], alternative: str) -> Interval:
    if len(bounds) == 2:
        return Interval(*bounds)
    endless = 0 * bounds[0] + be.xp.inf
    return (
        Interval(-endless, bounds[0])
        if alternative.lower() == "less"
        else Interval(bounds[0], endless)
    )


def report(be: Backend, notes: Mapping[str, Array], layout: Layout | None = None) -> list[str]:
    """Give the warnings that apply, and name their components. A trace cannot: it has no values."""
    found = []
    for text, number in notes.items():
        if be.concrete(number) and (most := float(be.xp.max(number))) > 0:
            named = layout.where(be, number > 0) if layout and number.ndim > 1 else ""
            found.append(text.format(most) + named)
            warn(found[-1])
    return found


@dataclass(frozen=True)
class Layout:
    title: str
    shape: tuple[int, ...]
    names: tuple[str, ...] | None
    groups: tuple[Any, ...] | None
    sizes: tuple[int, ...]
    unit: str
    n_omitted: int
    library: str | None

    def shaped(self, be: Backend, x: Array) -> Array:
        """From (..., groups, K)."""
        groups = () if self.groups is None else (len(self.groups),)
        x = be.xp.reshape(x, (*x.shape[:-2], *groups, *self.shape))
        return x[()] if isinstance(x, np.ndarray) else x

    def by_unit(self, be: Backend, x: Array) -> Array:
        """From (..., units, K)."""
        return be.xp.reshape(x, (*x.shape[:-1], *self.shape))

    def folded(self, be: Backend, name: str, x: Any) -> Array:
        """The inverse of `shaped`, for a value that broadcasts to the estimate."""
        if isinstance(x, dict) or (is_pandas(x) and x.ndim == 1 and x.index.dtype.kind not in "iu"):
            x = self._by_name(name, {str(key): value for key, value in x.items()})
        groups, x = () if self.groups is None else (len(self.groups),), be.asarray(x, be.float)
        shape = (*groups, *self.shape)
        if x.ndim > len(shape) or any(
            a not in (1, b) for a, b in zip(x.shape[::-1], shape[::-1], strict=False)
        ):
            raise ValueError(f"{name} has shape {tuple(x.shape)}. Give a number, or shape {shape}.")
        if be.concrete(x) and not be.xp.all(be.xp.isfinite(x)):
            raise ValueError(f"{name} is not finite. Give a real number.")
        return be.xp.reshape(be.xp.broadcast_to(x, shape), (-1, math.prod(self.shape)))

    def _by_name(self, name: str, given: dict[str, Any]) -> Array:
        """Values for each component, or for each group."""
        for labels, shape in (
            (self.names, self.shape),
            (self.groups, (-1,) + (1,) * len(self.shape)),
        ):
            if labels and set(map(str, labels)) == given.keys():
                return np.reshape([given[str(label)] for label in labels], shape)
        if not (self.names or self.groups):
            return np.array(list(given.values()))
        raise ValueError(
            f"{name} has the labels {list(given)}. Give it {list(self.names or self.groups or ())}."
        )

    def labels(self) -> dict[str, list[Any]]:
        """A column for the group and one for the term, where there are several, in row order."""
        terms = list(self.names or (str(list(i)) for i in np.ndindex(self.shape)))
        found: dict[str, list[Any]] = {}
        if self.groups is not None:
            found["group"] = [group for group in self.groups for _ in terms]
        if self.shape or self.names:
            found["term"] = terms * len(self.groups or "1")
        return found

    def row_names(self) -> list[str]:
        rows = zip(*self.labels().values(), strict=True)
        return [", ".join(map(str, row)) for row in rows] or [self.title]

    def where(self, be: Backend, flags: Array) -> str:
        """A sentence that names the (..., groups, K) components flagged, if there are several."""
        names = self.row_names()
        if len(names) == 1:
            return ""
        flagged = np.flatnonzero(be.to_host(flags).reshape(-1, len(names)).any(axis=0))
        return f" This concerns {listed([names[i] for i in flagged])}."

    def described(self) -> str:
        text = f"{' + '.join(f'{n:,}' for n in self.sizes)} {self.unit}"
        if self.groups is not None:
            text += f" in {len(self.groups):,} groups"
        return text + (f", {self.n_omitted:,} incomplete rows omitted" if self.n_omitted else "")


class Table(NamedTuple):
    """What a result shows: as text, as HTML or as a frame."""

    layout: Layout
    heading: list[str]
    columns: dict[str, Array]  # on the host
    footing: list[str]

    def _cells(self) -> list[list[str]]:
        labels, columns = self.layout.labels(), [np.ravel(c) for c in self.columns.values()]
        count = columns[0].size
        # Show enough digits for the smallest uncertainty, however large the values are.
        # A figure far below that uncertainty is rounding.
        spread = np.ravel(self.columns.get("standard_error", columns[0]))
        errors = "standard_error" in self.columns
        rows = [[*labels, *(name.replace("_", " ") for name in self.columns)]]
        for i in range(min(count, _SHOWN_ROWS)):
            with np.errstate(all="ignore"):
                digits = np.nan_to_num(np.log10([abs(c[i]) / spread[i] for c in columns]), posinf=0)
                digits[~np.isfinite(spread[i] + digits)] = 0
            numbers = (
                f"{c[i]:.{int(np.clip(d + 4, 4, 15))}g}" if d > -12 or not errors else "0"
                for c, d in zip(columns, digits, strict=True)
            )
            rows.append([*(str(label[i]) for label in labels.values()), *numbers])
        return rows

    def _footing(self) -> list[str]:
        hidden = np.size(next(iter(self.columns.values()))) - _SHOWN_ROWS
        return [f"{hidden:,} more rows are in to_frame()."] * (hidden > 0) + self.footing

    def text(self) -> str:
        rows = self._cells()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        return "\n".join([*self.heading, *lines, *self._footing()])

    def html(self) -> str:
        def tagged(tag: str, items: list[str]) -> str:
            return "".join(f"<{tag}>{html.escape(item)}</{tag}>" for item in items)

        head, *rows = self._cells()
        body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in rows)
        table = f"<table><thead><tr>{tagged('th', head)}</tr></thead><tbody>{body}</tbody></table>"
        return f"<div>{tagged('p', self.heading)}{table}{tagged('p', self._footing())}</div>"

    def frame(self, library: str | None) -> Any:
        labels = self.layout.labels()
        if self.layout.groups and isinstance(self.layout.groups[0], tuple):
            parts = zip(*labels.pop("group"), strict=True)
            labels = {f"group_{i + 1}": list(part) for i, part in enumerate(parts)} | labels
        numbers = {name: np.ravel(column) for name, column in self.columns.items()}
        return make_frame(labels | numbers, library or self.layout.library)
