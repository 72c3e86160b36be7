"""Clusters that several groups of `by` have in common, and that are drawn once for them all."""

import numpy as np

from bootknife_backends import Array, Backend, imported

from ..design._design import Design
from ..design._sample import SharedClusters
from ._labels import factorize


def shared_clusters(
    be: Backend, design: Design, cluster: Array, stratum: Array
) -> SharedClusters | None:
    """From the codes of each unit's cluster and stratum. None if no cluster is in two groups."""
    count, group = int(cluster.max()) + 1, design.groups.host_owner
    if count == cluster.size:
        return None
    first = np.unique(cluster, return_index=True)[1]  # each cluster's first unit
    sparse, size = imported("scipy.sparse"), (design.groups.count,) * 2
    links = sparse.coo_array((np.ones(group.size), (group[first][cluster], group)), shape=size)
    family = imported("scipy.sparse.csgraph").connected_components(links, directed=False)[1]
    width = int(stratum.max()) + 1
    pile, piles = factorize(family[group[first]].astype(np.int64) * width + stratum[first])
    sizes, place = np.bincount(pile), np.argsort(np.argsort(pile, kind="stable"))
    own, strata = pile[cluster], design.strata
    complete = np.array_equal(own, own[strata.bounds[:-1]][strata.host_owner]) and np.array_equal(
        sizes[own], strata.sizes[strata.host_owner]
    )
    pooled = Design.of(be, sizes, np.bincount(piles // width))
    return SharedClusters(pooled, be.asarray(place[cluster], be.index), complete)
