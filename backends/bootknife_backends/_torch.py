"""PyTorch, on the tensors' own device."""

from typing import Any

import numpy as np
import torch

from ._base import Array, Backend


class TorchBackend(Backend):
    @property
    def elements(self) -> int:  # type: ignore[override]
        return 1 << 20 if self.device.type == "cpu" else 1 << 24

    def asarray(self, x: Any, dtype: Any = None) -> Array:
        if isinstance(x, np.ndarray):
            x = x.copy()  # PyTorch refuses read-only and reversed arrays
        return torch.as_tensor(x, dtype=dtype, device=self.device)

    def detach(self, x: Array) -> Array:
        return x.detach()

    def concrete(self, x: Array) -> bool:
        return self.device.type != "meta"

    def to_host(self, x: Array) -> Array:
        return x.detach().cpu().numpy()

    def count(self, index: Array, size: int) -> Array:
        out = self.full((index.shape[0], size), 0, self.index)
        return out.scatter_add_(1, index, torch.ones_like(index))

    def segment_sum(self, x: Array, owner: Array, size: int) -> Array:
        return self.full((size, *x.shape[1:]), 0, x.dtype).index_add_(0, owner, x)

    def ndtr(self, z: Array) -> Array:
        return torch.special.ndtr(z)

    def ndtri(self, p: Array) -> Array:
        return torch.special.ndtri(p)
