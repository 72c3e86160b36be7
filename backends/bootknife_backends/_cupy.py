"""CuPy, with fused CUDA kernels. Kernels launch on the current stream.

Inside a loop over batches, only iterations wait for the device, to learn whether they are done.
CuPy's `bincount` is avoided, since it synchronises.
"""

import contextlib
import importlib
from collections.abc import Callable, Iterator
from typing import Any

from . import _cuda
from ._base import Array, Loop
from ._streamed import StreamedBackend


class _Namespace:
    """array-api-compat's namespace, but for `clip` and `sign`, whose boolean masks synchronise."""

    def __init__(self, xp: Any) -> None:
        self.__dict__.update(vars(xp), clip=self._clip, sign=self._sign)

    def _sign(self: Any, x: Array) -> Array:
        return self.where(x == x, importlib.import_module("cupy").sign(x), x)

    def _clip(self: Any, x: Array, min: Any = None, max: Any = None) -> Array:
        x = x if min is None else self.maximum(x, min)
        return x if max is None else self.minimum(x, max)


class CupyBackend(StreamedBackend):
    def __init__(self, xp: Any, device: Any = None) -> None:
        self.cupy: Any = importlib.import_module("cupy")
        with self.cupy.cuda.Device(device) as own:
            super().__init__(_Namespace(xp), own)
            self.stream = self.cupy.cuda.get_current_stream()

    def require_current(self) -> None:
        if self.device.id != (current := self.cupy.cuda.runtime.getDevice()):
            raise ValueError(
                f"data is on CUDA device {self.device.id}, but the current device is {current}. "
                "Make the call inside `with data.device:`."
            )

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        cuda = self.cupy.cuda  # a Device object must not be entered by two threads
        with cuda.Device(self.device.id), self.taking_over(cuda.get_current_stream(), self.stream):
            yield

    def follow(self, later: Any, earlier: Any) -> None:
        later.wait_event(earlier.record())

    def upload(self, x: Any, dtype: Any) -> Array:
        return self.xp.asarray(x, dtype=dtype, device=self.device)

    def _fitting(self, loop: Loop) -> int:
        free = self.cupy.cuda.runtime.memGetInfo()[0]
        free += self.cupy.get_default_memory_pool().free_bytes()
        return _cuda.Kernels(self).fitting(loop, min(free // 64, _cuda.FLOATS))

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

    def ndtr(self, z: Array) -> Array:
        return importlib.import_module("cupyx.scipy.special").ndtr(z)

    def ndtri(self, p: Array) -> Array:
        return importlib.import_module("cupyx.scipy.special").ndtri(p)

    def kernel(self, name: str) -> Callable[..., Any] | None:
        return _cuda.Kernels(self).named(name)
