"""How kernels are compiled, cached and spread over threads."""

import contextlib
import os
import zlib
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from numba import njit
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_SOURCES = zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))))


class _KernelCache(FunctionCache):
    """Numba's disk cache, made optional and aware that kernels inline code from other files."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return super()._index_key(signature, codegen), _SOURCES

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        try:
            # Numba would first load all of its compiler, which takes a second and is not needed here.
            rtsys.initialize(target_context)
            return self._load_overload(signature, target_context)
        except OSError:
            return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # A full disk costs the next run a compile, no more.
            super().save_overload(signature, data)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on its first call. It releases the GIL, and is cached where that is possible."""
    compiled = njit(nogil=True, error_model="numpy")(function)
    with contextlib.suppress(RuntimeError, OSError):  # A read-only install has nowhere to cache.
        compiled._cache = _KernelCache(function)
    return compiled


# For the steps of a kernel, which are compiled into their callers and cached with them. They may not
# allocate, and so need not count references, which threads that share an array would fight over.
step = njit(nogil=True, error_model="numpy", _nrt=False, forceinline=True)
# The same, for sums that may be reordered into SIMD lanes.
numeric_step = njit(nogil=True, error_model="numpy", _nrt=False, fastmath={"reassoc", "contract", "nsz"})


@cache
def thread_pool(threads: int) -> ThreadPoolExecutor:
    """Kept for good: a new thread starts on its parent's core, and takes milliseconds to be moved off it."""
    return ThreadPoolExecutor(threads)


if hasattr(os, "register_at_fork"):  # A forked child has none of its parent's threads.
    os.register_at_fork(after_in_child=thread_pool.cache_clear)


def thread_map(function: Callable[[Item], Outcome], items: Iterable[Item], threads: int) -> list[Outcome]:
    """`function` of each item, in order, on up to `threads` threads."""
    return list(map(function, items) if threads == 1 else thread_pool(threads).map(function, items))
