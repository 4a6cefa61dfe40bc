"""The messages of parity checks, in time linear in their arity. A thread has one check in one example.

A bit's *sureness* is the gap between its two log weights. Two bits combine into the sureness of their sum, which is the
lesser of theirs and a correction. Each bit gets that of the bits before it, combined with that of those after it.

Races: none, as a thread reads and writes only its own messages.
"""

from math import ceil

import triton.language as tl
from torch import Tensor

from pgm_torch.kernels.gpu.inference.logs import INFINITY, settings, store_blended
from pgm_torch.kernels.gpu.runtime import THREADS, kernel, lanes_for, launch, step
from pgm_torch.kernels.messages import Blend, flat_memory


@step
def _combine(a: tl.tensor, b: tl.tensor, temperature: tl.tensor, maximize: tl.tensor) -> tl.tensor:
    lesser = tl.minimum(a, b)
    gap = tl.where(lesser < INFINITY, tl.maximum(a, b) - lesser, INFINITY)
    correction = tl.log((1 + tl.exp(-(a + b) / temperature)) / (1 + tl.exp(-gap / temperature)))
    return tl.where(maximize != 0, lesser, tl.maximum(lesser + temperature * correction, 0.0))


@step
def _load_bit(source: tl.tensor, stride: tl.tensor, exists: tl.tensor) -> tl.tuple:
    """Its sureness, whether it favours 1, and whether it has no state at all."""
    for_zero = tl.load(source, exists, 0.0)
    for_one = tl.load(source + stride, exists, 0.0)
    has_no_state = tl.maximum(for_zero, for_one) == -INFINITY
    sureness = tl.where(has_no_state, INFINITY, tl.abs(for_zero - for_one))
    return sureness, (for_one > for_zero).to(tl.int32), has_no_state.to(tl.int32)


@kernel
def send_to_bits(
    incoming: tl.tensor, stored: tl.tensor, scratch: tl.tensor, odd: tl.tensor, source_stride: int, target_stride: int,
    arity: int, columns: int, temperature: float, damping: float, weight: float, shifts: int, maximize: int,
    LANES: tl.constexpr,
) -> None:  # fmt: skip
    column = tl.program_id(0) * LANES + tl.arange(0, LANES)
    exists = column < columns
    parity = (tl.load(odd + column, exists, 0.0) > 0).to(tl.int32)
    stateless = tl.zeros((LANES,), tl.int32)
    combined = tl.full((LANES,), INFINITY, tl.float32)
    bit = 0
    while bit < arity:
        at = bit * columns + column
        sureness, favours_one, has_no_state = _load_bit(incoming + at, source_stride, exists)
        tl.store(scratch + at, combined, exists)
        combined = _combine(combined, sureness, temperature, maximize)
        parity ^= favours_one
        stateless += has_no_state
        bit += 1
    combined = tl.full((LANES,), INFINITY, tl.float32)
    while bit > 0:
        bit -= 1
        at = bit * columns + column
        sureness, favours_one, has_no_state = _load_bit(incoming + at, source_stride, exists)
        likelier = tl.where(stateless > has_no_state, -INFINITY, 0.0)
        unlikelier = likelier - _combine(tl.load(scratch + at, exists, 0.0), combined, temperature, maximize)
        for_zero = tl.where(parity != favours_one, unlikelier, likelier)
        for_one = tl.where(parity != favours_one, likelier, unlikelier)
        store_blended(stored + at, for_zero, exists, damping, weight, shifts)
        store_blended(stored + at + target_stride, for_one, exists, damping, weight, shifts)
        combined = _combine(combined, sureness, temperature, maximize)


def update_parity(odd: Tensor, temperature: float, incoming: Tensor, stored: Tensor, blend: Blend) -> None:
    arity, columns = incoming.shape[1], len(odd)
    lanes = lanes_for(columns, THREADS)
    tensors = flat_memory(incoming), flat_memory(stored), incoming.new_empty(arity * columns), odd
    sizes = incoming.stride(0), stored.stride(0), arity, columns
    launch(send_to_bits, ceil(columns / lanes), *tensors, *sizes, *settings(temperature, blend), LANES=lanes)
