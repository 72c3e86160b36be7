"""PyTorch, on the tensors' own device. On a GPU it borrows CuPy, if installed, to run kernels."""

import functools
import importlib
import importlib.util
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from scipy.special import stdtrit

from . import _cuda
from ._base import Array, Backend, Loop


@functools.cache
def _has_cupy() -> bool:
    return importlib.util.find_spec("cupy") is not None and torch.version.cuda is not None


class TorchBackend(Backend):
    @property
    def elements(self) -> int:  # type: ignore[override]
        return 1 << 20 if self.device.type == "cpu" else 1 << 24

    @property
    def _kernels(self) -> _cuda.Kernels | None:
        usable = self.device.type == "cuda" and _has_cupy()
        return _cuda.Kernels(self, self._launch) if usable else None

    def _launch(self, name: str, blocks: int, arguments: tuple[Any, ...], shared: int) -> None:
        cuda, handle = importlib.import_module("cupy").cuda, torch.cuda.current_stream(self.device)
        stream = SimpleNamespace(__cuda_stream__=lambda: (0, handle.cuda_stream))
        values = (np.uint64(x.data_ptr()) if torch.is_tensor(x) else x for x in arguments)
        with cuda.Device(self.device.index), cuda.Stream.from_external(stream):
            _cuda.launch(name, blocks, tuple(values), shared)

    def kernel(self, name: str) -> Callable[..., Any] | None:
        return self._kernels.named(name) if self._kernels else None

    def _fitting(self, loop: Loop) -> int:
        if self._kernels is None:
            return super()._fitting(loop)
        total = torch.cuda.get_device_properties(self.device).total_memory
        return self._kernels.fitting(loop, min(total // 64, _cuda.FLOATS))

    def contiguous(self, x: Array) -> Array:
        return x.contiguous()

    def asarray(self, x: Any, dtype: Any = None) -> Array:
        if isinstance(x, np.ndarray):
            x = x.copy()  # PyTorch refuses read-only and reversed arrays
        return torch.as_tensor(x, dtype=dtype, device=self.device)

    def detach(self, x: Array) -> Array:
        return x.detach()

    def concrete(self, x: Array) -> bool:
        return self.device.type != "meta"

    def to_host(self, x: Array) -> Array:
        return (x.float() if x.dtype == torch.bfloat16 else x).numpy(force=True)

    def count(self, index: Array, size: int) -> Array:
        out = self.full((index.shape[0], size), 0, self.index)
        return out.scatter_add_(1, index, torch.ones_like(index))

    def segment_sum(self, x: Array, owner: Array, size: int) -> Array:
        return self.full((size, *x.shape[1:]), 0, x.dtype).index_add_(0, owner, x)

    def ndtr(self, z: Array) -> Array:
        return torch.special.ndtr(z)

    def ndtri(self, p: Array) -> Array:
        return torch.special.ndtri(p)

    def t_quantile(self, p: Array, dof: Array) -> Array:
        """On the host: PyTorch has none, and the portable one takes hundreds of operations."""
        if not self.concrete(p):
            return super().t_quantile(p, dof)
        return self.asarray(stdtrit(*(x.numpy(force=True) for x in (dof, p))), self.float)
