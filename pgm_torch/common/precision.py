"""Keeping matmuls at full precision."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor


@contextmanager
def full_precision(like: Tensor) -> Iterator[None]:
    """TF32 keeps ten bits, too few for squares that nearly cancel."""
    reduced = like.is_cuda and torch.backends.cuda.matmul.allow_tf32
    if reduced:
        torch.backends.cuda.matmul.allow_tf32 = False
    try:
        yield
    finally:
        if reduced:
            torch.backends.cuda.matmul.allow_tf32 = True
