"""The decorators that make kernels and their steps, and the cache of compiled kernels on disk.

Numba's own cache writes an index before the data and reuses names, so a failed write can leave one kernel
under another's name. Here a file is named by a hash of all that went into it, and holds a checksum of itself.
This leans on Numba's private classes; whatever goes wrong with them, or with a file, is a miss.
"""

import hashlib
import inspect
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any
from uuid import uuid4

import llvmlite
import numba
import numpy as np
from numba import njit
from numba.extending import register_jitable

from pgm_torch.common.progress import preparing
from pgm_torch.kernels.cpu.compiling import watch_compiles

_DIGEST_BYTES = hashlib.sha256().digest_size
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def _fingerprint(*facts: object) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:24]


def _sources(folder: Path) -> str:
    """A kernel inlines code from its own folder and from this one, and from nowhere else."""
    return _fingerprint(
        [path.read_bytes() for directory in (folder, Path(__file__).parent) for path in sorted(directory.glob("*.py"))]
    )


class _Shelf:
    def __init__(self, function: Callable[..., Any]) -> None:
        from numba.core.caching import FunctionCache

        self._function = function
        self._source_folder = Path(inspect.getfile(function)).parent
        self._sources = _sources(self._source_folder)
        self._folder = Path(FunctionCache(function).cache_path)

    def _path(self, signature: Any, codegen: Any) -> Path:
        tools = sys.version, np.__version__, numba.__version__, llvmlite.__version__, codegen.magic_tuple()
        settings = [getattr(numba.config, name) for name in ("OPT", "BOUNDSCHECK", "CPU_FEATURES")]
        key = _fingerprint(self._function.__module__, self._function.__qualname__, signature, tools, settings)
        return self._folder / f"{self._function.__name__}.{self._sources}.{key}.kernel"

    def load(self, signature: Any, target_context: Any) -> Any:
        from numba.core.compiler import CompileResult
        from numba.core.runtime import rtsys

        path = self._path(signature, target_context.codegen())
        stored = path.read_bytes()
        payload = stored[_DIGEST_BYTES:]
        if stored[:_DIGEST_BYTES] != _checksum(path, payload):
            return None
        # Numba would first load all of its compiler, which takes a second and is not needed here.
        rtsys.initialize(target_context)
        return CompileResult._rebuild(target_context, *pickle.loads(payload))

    def save(self, signature: Any, compiled: Any) -> None:
        from numba.core.serialize import dumps

        if compiled.library.has_dynamic_globals or _sources(self._source_folder) != self._sources:
            return  # It holds addresses of this process, or the package was upgraded under it.
        path = self._path(signature, compiled.codegen)
        payload = dumps(compiled._reduce())
        draft = path.with_suffix(f".{uuid4().hex}")
        try:
            draft.write_bytes(_checksum(path, payload) + payload)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        for other in self._folder.glob(f"{self._function.__name__}.*.kernel"):
            if self._sources not in other.name:
                other.unlink()


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


def _attach_cache(dispatcher: Any) -> None:
    """Have a Numba function keep what it compiles, if that is possible."""
    with suppress(Exception):
        from numba.core.caching import NullCache

        shelf = _Shelf(dispatcher.py_func)

        class Cache(NullCache):
            def load_overload(self, *arguments: Any, **keywords: Any) -> Any:
                with suppress(Exception), preparing("loading kernels"):
                    return shelf.load(*arguments, **keywords)

            def save_overload(self, *arguments: Any, **keywords: Any) -> None:
                with suppress(Exception):
                    shelf.save(*arguments, **keywords)

        dispatcher._cache = Cache()


def _constants(value: Any) -> Any:
    """A step that a kernel closes over is told by its name and its own constants, since its address varies."""
    if not isinstance(value, FunctionType):
        return value
    return value.__name__, [_constants(cell.cell_contents) for cell in value.__closure__ or ()]


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on its first call. It releases the GIL, and is cached where that is possible."""
    if function.__closure__:
        # The constants that it closes over must tell its name from its siblings', on disk and in the linker.
        function.__qualname__ += "_" + _fingerprint(_constants(function))
    dispatcher = njit(**_OPTIONS)(function)
    _attach_cache(dispatcher)
    watch_compiles(dispatcher)
    return dispatcher


# For the steps of a kernel, which are compiled into their callers and cached with them. They may not
# allocate, and so need not count references, which threads that share an array would fight over.
step = register_jitable(**_OPTIONS, _nrt=False, forceinline=True)
# The same, for sums that may be reordered into SIMD lanes.
numeric_step = register_jitable(**_OPTIONS, _nrt=False, fastmath={"reassoc", "contract", "nsz"})
# A step is compiled anew for each width of integer that it is given, so callers widen theirs with this.
as_index: Callable[[Any], int] = np.int64  # type: ignore[assignment]
