"""What happens around a compile: it is announced, kept off the work clock, and can be stopped.

An exception raised inside LLVM's callbacks is dropped, and Ctrl-C with it. So while the main thread compiles,
Ctrl-C only sets a flag, which stops the compile before its next pass.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

from numba.core import event

from pgm_torch.common.progress import preparing

cancelled: ContextVar[threading.Event | None] = ContextVar("cancelled", default=None)
"""Set when nobody waits for this thread's work any more."""

_NOTICE = "compiling kernels for this machine; later runs will not have to"


@contextmanager
def _holding_interrupts() -> Iterator[None]:
    on_main_thread = threading.current_thread() is threading.main_thread()
    if not on_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    interrupted = threading.Event()
    token = cancelled.set(interrupted)
    signal.signal(signal.SIGINT, lambda *_: interrupted.set())
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        cancelled.reset(token)
    if interrupted.is_set():
        raise KeyboardInterrupt


class _Compiles(event.Listener):
    """Numba compiles under one lock, so events never overlap but by nesting."""

    def __init__(self) -> None:
        self.kernels: set[Any] = set()
        self._open = ExitStack()

    def on_start(self, started: Any) -> None:
        if started.data.get("dispatcher") in self.kernels:
            self._open.enter_context(preparing("compiling kernels", _NOTICE))
            self._open.enter_context(_holding_interrupts())

    def on_end(self, ended: Any) -> None:
        if ended.data.get("dispatcher") in self.kernels:
            self._open.close()


class _Passes(event.Listener):
    def on_start(self, started: Any) -> None:
        if (flag := cancelled.get()) and flag.is_set():
            raise KeyboardInterrupt

    def on_end(self, ended: Any) -> None:
        pass


_compiles = _Compiles()
event.register("numba:compile", _compiles)
event.register("numba:run_pass", _Passes())


def watch_compiles(dispatcher: Any) -> None:
    _compiles.kernels.add(dispatcher)
