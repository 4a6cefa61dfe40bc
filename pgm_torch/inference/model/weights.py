"""Log weights as a graph holds them: arrays and lists are copied, and a tensor is read when inference runs."""

from typing import Any

import torch
from torch import Tensor

from pgm_torch.common.errors import InputError
from pgm_torch.common.tensors import as_float, as_tensor, check_log_weights, holds_tensors

_FLOATS = (torch.float32, torch.float64)


class Weights:
    """Nothing that is derived from the caller's tensor is kept, so an optimiser's steps reach the graph."""

    def __init__(self, data: Any, name: str) -> None:
        self.name = name
        self.source: Tensor | list[Tensor]
        if isinstance(data, Tensor):
            self.source = data
        elif holds_tensors(data):
            self.source = list(data)
        else:
            self.source = as_float(data, name).clone()
        values = as_float(as_tensor(self.source, name), name)
        check_log_weights(values, name)
        self.shape = tuple(values.shape)

    def read(self) -> Tensor:
        """The present values, in float32 or float64. They may share the caller's memory."""
        values = self.source if isinstance(self.source, Tensor) else as_tensor(self.source, self.name)
        if values.shape != self.shape:
            raise InputError(
                f"{self.name} had shape {list(self.shape)} when it was added, and now has {list(values.shape)}"
            )
        return values if values.dtype in _FLOATS else as_float(values, self.name)
