"""CuPy, with fused CUDA kernels. Kernels launch on the current stream.

Inside a loop over batches, only iterations wait for the device, to learn whether they are done.
CuPy's `bincount` is avoided, since it synchronises.
"""

from __future__ import annotations

import functools
import importlib
import importlib.resources
from collections.abc import Callable
from typing import Any

import numpy as np

from ._base import Array, Backend

# These two match the kernels' source.
THREADS = 256
MOST_FEATURES = 8
SHARED_UNITS = 48 * 1024 // 4  # counts that fit in the shared memory that every block may have
_TILE = 64 * THREADS  # draws for each block
_MOST_BLOCKS = 2**31 - 1
OPTIONS = ("--std=c++17",)


def source() -> str:
    return importlib.resources.files(__package__).joinpath("_kernels.cu").read_text()


@functools.cache
def _module(cupy: Any) -> Any:
    return cupy.RawModule(code=source(), options=OPTIONS)


class _Namespace:
    """array-api-compat's namespace, but for its `clip`, whose boolean masks synchronise."""

    def __init__(self, xp: Any) -> None:
        self.__dict__.update(vars(xp), clip=self._clip)

    def _clip(self: Any, x: Array, min: Any = None, max: Any = None) -> Array:
        x = x if min is None else self.maximum(x, min)
        return x if max is None else self.minimum(x, max)


class CupyBackend(Backend):
    def __init__(self, xp: Any, device: Any = None) -> None:
        self.cupy: Any = importlib.import_module("cupy")
        super().__init__(_Namespace(xp), device)
        current = self.cupy.cuda.runtime.getDevice()
        if getattr(device, "id", current) != current:
            raise ValueError(
                f"data is on CUDA device {device.id}, but the current device is {current}. "
                "Make the call inside `with data.device:`."
            )

    @property
    def elements(self) -> int:  # type: ignore[override]
        """A quarter of the free memory, in floats, and at most 2 GB."""
        free = (
            self.cupy.cuda.runtime.memGetInfo()[0]
            + self.cupy.get_default_memory_pool().free_bytes()
        )
        return min(free // 32, 1 << 28)

    def to_host(self, x: Array) -> Array:
        return self.cupy.asnumpy(x)

    def contiguous(self, x: Array) -> Array:
        return self.cupy.ascontiguousarray(x)

    def count(self, index: Array, size: int) -> Array:
        rows = index.shape[0]
        out = self.full((rows * size,), 0, self.xp.int32)  # add.at takes no smaller integers
        self.cupy.add.at(out, self.xp.reshape(index + size * self.arange(rows)[:, None], (-1,)), 1)
        return self.ints(self.xp.reshape(out, (rows, size)))

    def segment_sum(self, x: Array, owner: Array, size: int) -> Array:
        out = self.full((size, *x.shape[1:]), 0.0)
        self.cupy.add.at(out, owner, self.floats(x))
        return self.xp.astype(out, x.dtype, copy=False)

    def kernel(self, name: str) -> Callable[..., Any] | None:
        known: dict[str, Any] = {"multinomial_counts": self._counts, "multinomial_sums": self._sums}
        return known.get(name)

    def _launch(self, name: str, blocks: int, draw: Any, *rest: Any, shared: int = 0) -> None:
        omits = draw.omitted is not None
        arrays = draw.key, draw.b, draw.units, draw.slots, draw.omitted if omits else draw.b
        key, b, units, slots, omitted = (
            self.contiguous(self.asarray(x, self.index)) for x in arrays
        )
        request = key, np.uint32(draw.purpose), b, units, slots, np.int32(draw.units.size - 1)
        arguments = (*request, omitted, np.int32(omits), np.int32(draw.wide), *rest)
        _module(self.cupy).get_function(name)((blocks,), (THREADS,), arguments, shared_mem=shared)

    def _counts(self, draw: Any) -> Array:
        batch, n, tiles = draw.b.shape[0], int(draw.units[-1]), -(-int(draw.slots[-1]) // _TILE)
        out = self.full((batch, n), 0, self.xp.int32)
        if n <= SHARED_UNITS:
            self._launch("counts_shared", batch, draw, out, shared=4 * n)
        else:
            self._launch("counts_global", batch * tiles, draw, np.int32(tiles), out)
        return out

    def _sums(self, draw: Any, features: Array) -> Array:
        batch, k, groups = draw.b.shape[0], features.shape[0], draw.nesting.size - 1
        tiles = -(-int(np.diff(draw.slots[draw.nesting]).max()) // _TILE)
        # A block for each tiny group would leave most of its threads idle.
        idle = groups > 1 and draw.slots[-1] < groups * THREADS
        if k > MOST_FEATURES or idle or batch * groups * tiles > _MOST_BLOCKS:
            return None
        out = self.full((batch, groups, tiles, k), 0.0)
        where = np.int32(tiles), self.asarray(draw.nesting, self.index), np.int32(groups)
        what = self.contiguous(features.T), np.int32(k), out
        self._launch("sums", batch * groups * tiles, draw, *where, *what)
        return self.xp.sum(out, axis=2)
