"""Which backend does the work."""

import torch

from pgm_torch.common.errors import InputError, check_choice
from pgm_torch.kernels.gpu.guard import Guard

BACKENDS = ("auto", "torch", "fused", "triton")


def choose_backend(backend: str, device: torch.device, size: int, guard: Guard, fallback: str) -> str:
    """The backend that will take grids of this size, which is `fallback` where Triton cannot.

    The first call for a GPU has `guard` try its kernels.
    """
    check_choice("backend", backend, BACKENDS)
    on_cpu = device.type == "cpu"
    if backend == "fused" and not on_cpu:
        raise InputError(f"the fused backend runs on the CPU; got device {str(device)!r}. Use backend 'auto'")
    if backend == "auto" and on_cpu:
        return "fused"
    if backend in ("auto", "triton"):
        can_use_triton = size == 9 and guard.allows(device, required=backend == "triton")
        return "triton" if can_use_triton else fallback
    return backend
