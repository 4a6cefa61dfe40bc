"""What happens around a compile: it is announced, kept off the work clock, and can be stopped.

An exception raised inside LLVM's callbacks is dropped, and Ctrl-C with it. So while the main thread compiles,
Ctrl-C only sets a flag, which stops the compile before its next pass.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Any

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


class _Compiles:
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


def _stop_if_cancelled(started: Any) -> None:
    flag = cancelled.get()
    if flag and flag.is_set():
        raise KeyboardInterrupt


def _listen(kind: str, started: Callable[[Any], None], ended: Callable[[Any], None]) -> None:
    """A Numba that has no such events still compiles, only unannounced."""
    with suppress(ImportError, AttributeError, ValueError):
        from numba.core.event import Listener, register

        class Forwarding(Listener):
            on_start, on_end = staticmethod(started), staticmethod(ended)

        register(kind, Forwarding())


_compiles = _Compiles()
_listen("numba:compile", _compiles.on_start, _compiles.on_end)
_listen("numba:run_pass", _stop_if_cancelled, lambda ended: None)


def watch_compiles(dispatcher: Any) -> None:
    _compiles.kernels.add(dispatcher)
