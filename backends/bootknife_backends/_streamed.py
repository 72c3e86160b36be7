"""What CuPy and PyTorch share: operations that are queued, one by one, on a stream."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import stdtrit

from ._base import Array, Backend

_SMALL, _KEPT = 4096, 512  # entries of an upload that is kept, and how many are


class StreamedBackend(Backend):
    launches = True
    stream: Any = None

    def __init__(self, xp: Any, device: Any = None) -> None:
        super().__init__(xp, device)
        self._uploads: dict[tuple[Any, ...], Array] = {}

    def upload(self, x: Any, dtype: Any) -> Array:
        raise NotImplementedError

    def asarray(self, x: Any, dtype: Any = None) -> Array:
        """An upload waits for the device, so the sizes that every batch needs are sent once."""
        if not isinstance(x, np.ndarray) or x.size > _SMALL or len(self._uploads) > _KEPT:
            return self.upload(x, dtype)
        key = x.tobytes(), x.dtype, x.shape, dtype
        if key not in self._uploads:
            self._uploads[key] = self.upload(x, dtype)
        return self._uploads[key]

    def from_host(self, x: Array, beside: Array) -> Array:
        return self.upload(np.array(x), self.float)

    def t_quantile(self, p: Array, dof: Array) -> Array:
        """On the host: neither library has one, and the portable one takes hundreds of launches."""
        return self.from_host(stdtrit(self.to_host(dof), self.to_host(p)), p)

    def scatter_sum(self, x: Array, owner: Array, size: int) -> Array:
        return self.segment_sum(x, owner, size)

    def invert(self, order: Array) -> Array:
        inverse = self.xp.empty(order.shape, dtype=self.index, device=self.device)
        inverse[self.ints(order)] = self.arange(order.shape[0])
        return inverse

    @contextlib.contextmanager
    def taking_over(self, current: Any, own: Any) -> Iterator[None]:
        """Enter the context `own`. Its stream and the `current` one wait for each other."""
        if current == self.stream:
            yield
            return
        self.follow(self.stream, current)
        try:
            with own:
                yield
        finally:
            self.follow(current, self.stream)

    def follow(self, later: Any, earlier: Any) -> None:
        raise NotImplementedError
