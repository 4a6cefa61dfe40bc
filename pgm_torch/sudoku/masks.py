"""Sets of digits as bit masks, with tests that are cheap in torch."""

import torch
from torch import Tensor

_LARGEST_SIZE_IN_16_BITS = 9
_LARGEST_SIZE_IN_32_BITS = 25


def mask_type(size: int) -> torch.dtype:
    """A signed type in which a whole unit's masks, or a cell's branching score, cannot overflow."""
    if size <= _LARGEST_SIZE_IN_16_BITS:
        return torch.int16
    if size <= _LARGEST_SIZE_IN_32_BITS:
        return torch.int32
    return torch.int64


def without_lowest_bit(masks: Tensor) -> Tensor:
    return (masks - 1).bitwise_and_(masks)


def is_empty(masks: Tensor) -> Tensor:
    """All ones where a mask is empty. Selecting with this is far cheaper than `torch.where`."""
    return (masks - 1).bitwise_right_shift_(8 * masks.element_size() - 1)


def is_single(masks: Tensor) -> Tensor:
    """All ones where a mask has at most one bit."""
    return without_lowest_bit(masks).sub_(1).bitwise_right_shift_(8 * masks.element_size() - 1)
