"""Steps on logs in which minus infinity is an ordinary value, and storing a message."""

import torch
import triton.language as tl

from pgm_torch.kernels.gpu.runtime import step
from pgm_torch.kernels.signatures import Blend

INFINITY = tl.constexpr(float("inf"))
_LIMITS = torch.finfo(torch.float32)
_BOUND = tl.constexpr(_LIMITS.max**0.5)


@step
def finite_or_zero(values: tl.tensor) -> tl.tensor:
    return tl.where(values > -INFINITY, values, 0.0)


@step
def store_blended(
    stored: tl.tensor, new: tl.tensor, exists: tl.tensor, damping: tl.tensor, weight: tl.tensor, shifts: tl.tensor
) -> None:
    """Finite logs are bounded as by `keep_finite`."""
    blended = damping * tl.load(stored, exists & (damping > 0), 0.0) + weight * new
    tl.store(stored, tl.where((blended > -INFINITY) & (shifts != 0), tl.maximum(blended, -_BOUND), blended), exists)


def settings(temperature: float, blend: Blend) -> tuple[float, float, float, int, int]:
    """The last arguments of a kernel: the temperature, the damping, the weight, whether it shifts, and maximises."""
    bounded = min(max(float(temperature), _LIMITS.tiny), 1 / _LIMITS.tiny)
    return bounded, float(blend.damping), float(blend.weight), int(blend.shifts), int(not temperature)
