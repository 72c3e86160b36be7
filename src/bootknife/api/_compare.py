"""The readout of an experiment."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from bootknife_backends import is_dask

from ..arrays._checks import Status, choice, require, warn
from ..arrays._types import Data, PerRow
from ..design._need import Need
from ..engine._steps import KINDS, Adjusted
from ..reading._labels import exact_values, factorize
from ..reading._needs import column_of
from ..reading._read import with_units
from ..results._bootstrap import BootstrapResult
from ..results._rivals import Rivals
from ..stats._covariates import WithCovariates
from ..stats._metrics import Metrics, On
from ..stats._moments import Mean
from ..stats._resolve import StatisticLike, as_statistic
from ..streams._bucketed import Bucketed
from ..streams._pieces import in_chunks
from ._bootstrap import bootstrap


def _names(argument: str, given: str | Sequence[str] | None) -> list[str]:
    names = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"{argument} must name columns of the data. Add its values as a column.")
    return names  # type: ignore[return-value]


def _warn_of_crossings(result: BootstrapResult, data: Data, clusters: PerRow, arm: str) -> None:
    recipe = result.resampled.recipe
    if recipe is None or (shared := recipe.sample.parts[0].shared) is None:
        return
    arms = factorize(
        np.array([str(g[-1] if isinstance(g, tuple) else g) for g in result.groups or ()])
    ).codes
    cluster = result.be.to_host(shared.cluster_of_unit).astype(np.int64)
    pairs = factorize(cluster * len(arms) + arms[recipe.designs[0].groups.host_owner]).levels
    if not (count := np.count_nonzero(np.bincount(pairs // len(arms)) > 1)):
        return
    example, statistic = "", recipe.statistic
    if isinstance(statistic, Bucketed):
        if statistic.folded:  # the arms share buckets, which says nothing of the clusters
            return
    elif isinstance(clusters, str):
        (units, gaps), (own, more) = (
            exact_values(column_of(data, c, "compare"), c) for c in (clusters, arm)
        )
        ids, codes = factorize(units[~(gaps | more)]), factorize(own[~(gaps | more)]).codes
        times = np.bincount(factorize(ids.codes * len(arms) + codes).levels // len(arms))
        example = f", such as {clusters} {ids.levels[times.argmax()]}"
    warn(
        f"clusters: {count:,} have rows in more than one arm{example}. Each is drawn once for all "
        "its arms, which is right for a paired design. Otherwise the assignment has leaked: drop "
        "them."
    )


def _adjusted(result: BootstrapResult, statistic: WithCovariates, arm: str) -> BootstrapResult:
    layout, count, be = result.layout, len(statistic.need.names), result.be
    size, named = (
        (layout.shape[0] - count - count**2) // (1 + count),
        isinstance(statistic.of, Metrics),
    )
    blocks = {i: b for b, own in enumerate(Rivals(layout, arm).blocks.values()) for i in own}
    sizes = tuple(result.resampled.designs[0].groups.sizes.tolist())
    step = Adjusted((len(sizes), size), count, tuple(blocks[i] for i in range(len(sizes))), sizes)
    found = result.resampled.transformed(step)
    lost = be.xp.isnan(found.estimate) & ~be.xp.isnan(result.resampled.estimate[:, :size])
    message = (
        f"covariates {statistic.need.names} are constant within the arms, or depend on one "
        "another. Drop one."
    )
    require(be, ~lost, Status.RANK_DEFICIENT, message)
    names = (layout.names or ())[:size] if named or size > 1 else None
    return replace(
        result,
        resampled=found,
        layout=replace(layout, shape=(size,) if names else (), names=names, metrics=named),
    )


def compare(
    data: Data,
    metrics: StatisticLike | list[str],
    *,
    arm: str,
    control: Hashable,
    kind: str = "difference",
    by: str | Sequence[str] | None = None,
    clusters: PerRow = None,
    covariates: str | Sequence[str] | None = None,
    **options: Data,
) -> BootstrapResult:
    """Each arm of an experiment against the control, from one long table.

    It is `bootstrap` by segment and arm, and then `BootstrapResult.contrast`.

    Parameters
    ----------
    data : DataFrame, or dict of columns
    metrics
        A dict of statistics, one statistic, or a list of columns whose means are compared.
    arm : str
        The column that holds each row's arm.
    control
        The arm that the others are compared with.
    kind : {"difference", "ratio", "lift"}
    by : str or list of str, optional
        Columns of segments, within each of which the arms are compared.
    clusters
        The units that were assigned to arms, if they have several rows.
    covariates : str or list of str, optional
        Columns that were measured before the assignment. What they explain is taken out of each
        metric, with slopes that are fitted again in each resample. A cluster has the mean of its
        rows. Under ``nan_policy="omit"``, a gap counts as the column's mean.
    **options
        Those of `bootstrap`.

    Examples
    --------
    >>> import bootknife as bk
    >>> data = {"arm": ["old", "new"] * 20, "sales": range(40)}
    >>> bk.compare(data, ["sales"], arm="arm", control="old", rng=1)["sales"].estimate
    array([1.])
    """
    kind, columns = choice("kind", kind, KINDS), [*_names("by", by), *_names("arm", arm)]
    if isinstance(metrics, list):
        metrics = {name: Mean().on(name) for name in _names("metrics", metrics)}
    statistic = as_statistic(metrics, "metrics")
    if not (is_dask(data) or in_chunks(data)):
        named = [
            ("arm", arm),
            *(("by", c) for c in columns[:-1]),
            *(("covariates", c) for c in _names("covariates", covariates)),
        ]
        for argument, name in named:
            column_of(data, name, argument)
    if names := _names("covariates", covariates):
        statistic = statistic if statistic.needs else On(statistic, Need(statistic.reads))
        statistic = WithCovariates(statistic, Need("numbers", (tuple(names),)))
    result = bootstrap(data, statistic, by=columns, clusters=clusters, **options)
    _warn_of_crossings(
        result, data, with_units({"clusters": clusters}, statistic.needs)["clusters"], arm
    )
    if isinstance(statistic, WithCovariates):
        result = _adjusted(result, statistic, arm)
    with result.be.scope():
        return result._contrast(control, kind, arm, "control")
