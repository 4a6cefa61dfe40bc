"""Trusting a GPU kernel only once it has shown, in this process and on this device, that it works."""

import os
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from textwrap import shorten
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.devices import why_lost, with_index
from pgm_torch.common.errors import InputError, is_out_of_memory
from pgm_torch.common.progress import preparing, task
from pgm_torch.common.tensors import random_source

Answer = TypeVar("Answer")

_TOLERANCE = 1e-3
_SHARE_OF_ZEROS = 0.1

# Triton has moved the function between its releases.
_HOMES_OF_TRITON_KEY = ("triton.runtime.cache", "triton.compiler.compiler")


class KernelFault(Exception):
    """A kernel gave an answer that failed its check."""


class FallbackWarning(UserWarning):
    """Slower code does the work of a kernel that cannot be used."""


def _why_no_triton(device: torch.device) -> str | None:
    if device.type == "cpu" and os.environ.get("TRITON_INTERPRET") != "1":
        return "it needs a CUDA device, or TRITON_INTERPRET=1"
    return None if find_spec("triton") else "Triton is not installed; it comes with torch on Linux only"


def _hash_triton() -> None:
    """Triton names its cache by a hash of its own library, which takes seconds, and which it computes only once."""
    for module in _HOMES_OF_TRITON_KEY:
        with suppress(Exception):  # The first launch then does the hashing, or meets the fault and reports it.
            import_module(module).triton_key()


class Guard:
    """`self_check` runs known cases on a device, and raises if the kernel cannot run or gets one wrong.

    `instead` names what does the work when the kernel cannot.
    """

    def __init__(self, name: str, self_check: Callable[[torch.device], None], instead: str) -> None:
        self._name = name
        self._self_check = self_check
        self._instead = instead
        self._faults: dict[torch.device, str | None] = {}
        self._warned: set[torch.device] = set()
        self._early_check: threading.Thread | None = None

    def check_early(self, device: torch.device) -> None:
        """Load Triton, compile and run the known cases on another thread, while this one goes on."""

        def check() -> None:
            with task("loading Triton"):
                _hash_triton()
            if not threading.main_thread().is_alive():
                return  # The program has ended without the kernels, and only waits for this thread.
            with task("compiling GPU kernels"), suppress(Exception):  # Whatever failed, `allows` tries again.
                indexed = with_index(device)
                self._attempt(indexed, partial(self._self_check, indexed))

        if self._early_check is None and not _why_no_triton(device):
            self._early_check = threading.Thread(target=copy_context().run, args=(check,))
            self._early_check.start()

    def allows(self, device: torch.device, required: bool) -> bool:
        """If the kernel cannot be used, that raises where it is `required`, and otherwise warns once."""
        if self._early_check and self._early_check.is_alive():
            with preparing("waiting for the GPU kernels"):
                self._early_check.join()
        device = with_index(device)
        if reason := _why_no_triton(device):
            self._faults[device] = reason
        elif device not in self._faults:
            with preparing("compiling GPU kernels"):
                self._attempt(device, partial(self._self_check, device))
        fault = self._faults[device]
        if not fault:
            return True
        if required:
            raise InputError(f"the triton backend cannot run {self._name} on {device}: {fault}. Use backend 'auto'")
        if device not in self._warned:
            self._warned.add(device)
            message = f"using {self._instead} for {self._name}, as Triton cannot be used: {fault}"
            warnings.warn(message, FallbackWarning, stacklevel=2)
        return False

    def run(
        self, device: torch.device, required: bool, fast: Callable[[], Answer], plain: Callable[[], Answer]
    ) -> Answer:
        """`fast()` if the kernel is trusted and passes its checks again; else `plain()`, unless it is `required`.

        A fault that takes the device with it raises `InputError`, since `plain` could not read its input there.
        """
        if self.allows(device, required):
            answer = self._attempt(with_index(device), fast)
            if self.allows(device, required):
                return answer
        return plain()

    def _attempt(self, device: torch.device, work: Callable[[], Any]) -> Any:
        try:
            answer = work()
        except Exception as error:  # Triton, ptxas, the C compiler and the driver each fail in their own way.
            if is_out_of_memory(error):
                raise
            fault = self._faults[device] = shorten(f"{type(error).__name__}: {error}", 300)
            if why_lost(device):
                raise InputError(
                    f"device {device} stopped working in the kernels for {self._name} ({fault}). "
                    "Use the CPU, or start the program again with backend 'torch'"
                ) from error
            return None
        self._faults.setdefault(device, None)
        return answer


def known_weights(*shape: int) -> Tensor:
    """Fixed log weights, with some hard zeros."""
    weights = random_source(0, "check kernels").random(shape, np.float32)
    weights[weights <= _SHARE_OF_ZEROS] = 0
    return torch.from_numpy(weights).log()


def are_alike(ours: list[Tensor], theirs: list[Tensor]) -> bool:
    return all(torch.allclose(a, b, atol=_TOLERANCE) for a, b in zip(ours, theirs))
