"""Check the caller's data once, and turn it into a `Sample`."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from bootknife_backends import HOST, Array, Backend, backend_of, is_array, is_dask, is_jax

from .._checks import Status, require, warn
from ._frames import as_frame
from ._inputs import Independent, Labels, Paired, Tallied
from ._part import Reading, read_part, take_apart
from ._sample import Part, Sample

NAN_POLICIES = ("raise", "omit")


class Loaded(NamedTuple):
    sample: Sample
    status: Array
    n_omitted: int
    library: str | None  # of the caller's frames
    strata: list[list[Any] | None]  # the labels of each sample's strata


def split_samples(data: Any, given: dict[str, Any]) -> list[tuple[Any, str, dict[str, Any]]]:
    """Each independent sample with its name and its own labels and weights."""
    given = {key: value for key, value in given.items() if value is not None}
    if type(data) is tuple:
        raise TypeError(
            "data is a tuple, which does not say how its samples are related. Use "
            "bk.paired(a, b) if rows belong together, or bk.independent(a, b) if they do not."
        )
    samples = data.samples if isinstance(data, Independent) else (data,)
    for sample in samples:
        if any(isinstance(x, Paired | Independent | Tallied) for x in take_apart(sample)[0]):
            raise TypeError(
                "data nests its samples in a way that has no meaning. bk.independent goes "
                "outermost, then bk.tallied, then bk.paired; inside bk.paired, use tuples."
            )
    if not isinstance(data, Independent):
        return [(data, "data", given)]

    def share(key: str, value: Any, i: int) -> Any:
        value = value.samples if isinstance(value, Independent) else value
        listed = isinstance(value, list | tuple)
        if isinstance(value, str) or (listed and all(isinstance(v, str) for v in value)):
            return value
        if not listed or len(value) != len(samples):
            raise ValueError(
                f"{key} must be a tuple with one entry for each of the {len(samples)} "
                "independent samples (None where there is none), or a column name."
            )
        return value[i]

    shares = [{key: share(key, v, i) for key, v in given.items()} for i in range(len(samples))]
    return [
        (sample, f"sample {i + 1} of data", {k: v for k, v in shares[i].items() if v is not None})
        for i, sample in enumerate(samples)
    ]


def all_leaves(data: Any) -> list[Any]:
    samples = data.samples if isinstance(data, Independent) else (data,)
    return [leaf for sample in samples for leaf in take_apart(sample)[0]]


def find_backend(data: Any, given: dict[str, Any], rng: Any = None) -> Backend:
    """The one library and device of the data and weights. Lists belong to any."""
    arrays = all_leaves(data)
    for _, _, own in split_samples(data, given):
        arrays.append(own.get("weights"))
        codes = [v.codes for v in own.values() if isinstance(v, Labels)]
        arrays.extend(c for c in codes if not isinstance(c, np.ndarray))
    if any(map(is_dask, arrays)):
        raise TypeError("data is a Dask collection, which only bk.bootstrap takes. Compute it.")
    found = [(backend_of(x), x) for x in arrays if is_array(x)]
    found += [(HOST, x) for x in arrays if not is_array(x) and as_frame(x) is not None]
    libraries = list(dict.fromkeys(be.name for be, _ in found))
    if len(libraries) > 1:
        raise TypeError(
            f"data mixes arrays from {libraries[0]} and {libraries[1]}. "
            "Convert the samples and weights to one library."
        )
    devices = [place for place in dict.fromkeys(be.place(x) for be, x in found) if place]
    if len(devices) > 1:
        raise ValueError(
            f"data mixes arrays on {devices[0]} and on {devices[1]}. "
            "Move the samples and weights to one device."
        )
    be = found[0][0] if found else HOST
    if is_jax(rng) and not backend_of(rng).concrete(rng):
        return backend_of(rng)  # host data is a constant of the trace
    return be


def library_of(data: Any) -> str | None:
    frames = (as_frame(x) for x in [getattr(data, "frame", None), *all_leaves(data)])
    return next((f.implementation.name.lower() for f in frames if f is not None), None)


def _check_sizes(part: Part, name: str, grouped: bool) -> Array:
    be, sizes = part.be, part.design.observations
    unit = "cluster" if part.clustered else "observation"
    if sizes.max() == 1:
        where = "" if sizes.size == 1 else " in each stratum or group"
        raise ValueError(
            f"{name} has a single {unit}{where}, which cannot show variance. Give at least two."
        )
    if alone := int((sizes == 1).sum()):
        key = "strata" if part.design.stratified or not grouped else "by"
        then = "The interval is too narrow" if key == "strata" else "They get no interval"
        warn(
            f"{key}: {alone} of {sizes.size} have a single {unit}, which cannot show variance. "
            f"{then}. Merge them with their neighbours."
        )
    if part.weights is None:
        return 0
    message = f"weights are all 0 in {name}, or in a group of it. Drop those rows."
    return require(be, part.rows.sum(part.weights) > 0, Status.BAD_WEIGHTS, message)


def read_sample(be: Backend, data: Any, given: dict[str, Any], how: Reading) -> Loaded:
    parts, groups, strata, status, n_omitted = [], [], [], 0, 0
    for sample, name, own in split_samples(data, given):
        read = read_part(be, sample, name, own, how)
        if read.part is None:
            cause = "has no complete row" if read.n_omitted else "is empty"
            raise ValueError(f"{name} {cause}. Give at least two observations.")
        status = status | read.status
        if how.varies:
            status = status | _check_sizes(read.part, name, "by" in own)
        parts.append(read.part)
        groups.append(read.groups)
        strata.append(read.strata)
        n_omitted += read.n_omitted
    for other in groups[1:]:
        if other != groups[0]:
            odd = next(iter(set(other or ()) ^ set(groups[0] or ())), None)
            raise ValueError(f"by: group {odd!r} is not in every sample. Drop its rows.")
    levels = None if groups[0] is None else tuple(groups[0])
    whole = Sample(tuple(parts), levels, getattr(data, "intercept", None))
    return Loaded(whole, status, n_omitted, library_of(data), strata)
