"""Values as a graph holds them: arrays and lists are copied, and a tensor is read when inference runs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from math import inf
from typing import Any

import torch
from torch import Tensor

from pgm_torch.common.errors import InputError
from pgm_torch.common.tensors import as_float, as_tensor, check_log_weights, holds_tensors


class Held(ABC):
    """Nothing that is derived from the caller's tensor is kept, so an optimiser's steps reach the graph."""

    def __init__(self, data: Any, name: str) -> None:
        self.name = name
        self.origin = data
        """What the caller gave, by which tables that are shared can be told."""
        self.source: Tensor | list[Tensor]
        if isinstance(data, Tensor):
            self.source = data
        elif holds_tensors(data):
            self.source = list(data)
        else:
            self.source = self._convert(data).clone()
        self.shape = tuple(as_tensor(self.source, name).shape)

    @abstractmethod
    def _convert(self, data: Any) -> Tensor: ...

    def read(self) -> Tensor:
        """The present values. They may share the caller's memory."""
        values = self.source if isinstance(self.source, Tensor) else as_tensor(self.source, self.name)
        if values.shape != self.shape:
            raise InputError(
                f"{self.name} had shape {list(self.shape)} when it was added, and now has {list(values.shape)}"
            )
        return self._convert(values)


def check_unless_masked(weights: Tensor, name: str) -> None:
    """NaN passes for now, since a mask may yet leave it out."""
    if weights.numel() and not weights.detach().amax().item() < inf:
        check_log_weights(weights.nan_to_num(0, inf, -inf), name)


class Weights(Held):
    """Log weights, or whatever else passes `check`, which are read in float32 or float64."""

    def __init__(self, data: Any, name: str, check: Callable[[Tensor, str], None] = check_log_weights) -> None:
        super().__init__(data, name)
        check(self.read(), name)

    def _convert(self, data: Any) -> Tensor:
        if isinstance(data, Tensor) and data.dtype in (torch.float32, torch.float64):
            return data
        return as_float(data, self.name)


class Mask(Held):
    """Booleans, which may also come as ones and zeros."""

    def __init__(self, data: Any, name: str) -> None:
        super().__init__(data, name)
        self.read()

    def _convert(self, data: Any) -> Tensor:
        values = as_tensor(data, self.name)
        if values.dtype != torch.bool and len(others := values[(values != 0) & (values != 1)]):
            raise InputError(f"{self.name} must be booleans, or ones and zeros; got {others[0].item()}")
        return values.bool()
