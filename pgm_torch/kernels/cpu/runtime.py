"""The decorators that make kernels and their steps."""

from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np
from numba import njit
from numba.extending import register_jitable

from pgm_torch.kernels.cpu.cache import attach_cache, fingerprint
from pgm_torch.kernels.cpu.compiling import watch_compiles

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def _constants(value: Any) -> Any:
    """A step that a kernel closes over is told by its name and its own constants, since its address varies."""
    if not isinstance(value, FunctionType):
        return value
    return value.__name__, [_constants(cell.cell_contents) for cell in value.__closure__ or ()]


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on its first call. It releases the GIL, and is cached where that is possible."""
    if function.__closure__:
        # The constants that it closes over must tell its name from its siblings', on disk and in the linker.
        function.__qualname__ += "_" + fingerprint(_constants(function))
    dispatcher = njit(**_OPTIONS)(function)
    attach_cache(dispatcher)
    watch_compiles(dispatcher)
    return dispatcher


# For the steps of a kernel, which are compiled into their callers and cached with them. They may not
# allocate, and so need not count references, which threads that share an array would fight over.
step = register_jitable(**_OPTIONS, _nrt=False, forceinline=True)
# The same, for sums that may be reordered into SIMD lanes.
numeric_step = register_jitable(**_OPTIONS, _nrt=False, fastmath={"reassoc", "contract", "nsz"})
# A step is compiled anew for each width of integer that it is given, so callers widen theirs with this.
as_index: Callable[[Any], int] = np.int64  # type: ignore[assignment]
