"""Making answers independent of the caller's autocast and matmul precision.

TF32 keeps ten bits and bfloat16 seven, too few for messages or for squares that nearly cancel.
"""

import threading
from collections.abc import Callable
from contextlib import ExitStack
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch

from pgm_torch.common.transforms import never_compiled

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

# Since torch 2.9 each backend has a setting of its own, beside the older one for all.
_LIBRARIES: list[Any] = [torch.backends.cuda, torch.backends.mkldnn]
_BACKENDS = [library.matmul for library in _LIBRARIES if hasattr(torch.backends, "fp32_precision")]


def _use_full_matmuls() -> Callable[[], None]:
    """Returns the function that puts the settings back."""
    by_backend = [backend.fp32_precision for backend in _BACKENDS]
    if by_backend and set(by_backend) <= {"none", "ieee"}:
        return lambda: None
    for backend in _BACKENDS:
        backend.fp32_precision = "ieee"  # The older setting cannot be read while these are lower than it.
    overall = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")

    def restore() -> None:
        torch.set_float32_matmul_precision(overall)
        for backend, precision in zip(_BACKENDS, by_backend):
            backend.fp32_precision = "none"  # It then inherits, as it may have done before.
            if backend.fp32_precision != precision:
                backend.fp32_precision = precision

    return restore


class _FullMatmuls:
    """The settings belong to the whole process, so the first thread in changes them, and the last out restores."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._restore = _use_full_matmuls()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._restore()


_full_matmuls = _FullMatmuls()


def at_full_precision(entry_point: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    @never_compiled
    @wraps(entry_point)
    def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Answer:
        with _full_matmuls, ExitStack() as stack:
            for device_type in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
                stack.enter_context(torch.autocast(device_type, enabled=False))
            return entry_point(*arguments, **keywords)

    return run
