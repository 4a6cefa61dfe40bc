"""A process for work that may hang, crash, or leave CUDA unusable."""

import multiprocessing
import os
import signal
import tempfile
import threading
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

from pgm_torch.common.errors import InputError
from pgm_torch.kernels.gpu.guard import FallbackWarning


class Failure(Exception):
    """The work gave no result. The message says why."""


def _end_with_parent() -> None:
    """A parent that is killed cannot end this process, which would keep the GPU."""
    parent = multiprocessing.parent_process()
    assert parent
    parent.join()
    os._exit(1)


def _serve(connection: Connection, folder: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent takes Ctrl-C, and ends this process.
    threading.Thread(target=_end_with_parent, daemon=True).start()
    tempfile.tempdir = folder
    warnings.simplefilter("error", FallbackWarning)  # Else a job would be timed on other code than its row says.
    while True:
        try:
            work = connection.recv()
        except EOFError:
            return
        try:
            connection.send(work())
        except Exception as error:
            connection.send(Failure(error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"))


class Worker:
    """One process serves until some work fails, since starting torch and CUDA takes seconds."""

    def __init__(self) -> None:
        self._process: Any = None

    @property
    def is_running(self) -> bool:
        return self._process is not None

    def call(self, work: Callable[[], Any], timeout: float) -> Any:
        """`work()`, which must be picklable. Raises `Failure`, after which the next call gets a fresh process."""
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self._connection, other_end = context.Pipe()
            self._folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
            self._process = context.Process(target=_serve, args=(other_end, self._folder.name), daemon=True)
            self._process.start()
            other_end.close()
        try:
            self._connection.send(work)
            has_answered = self._connection.poll(timeout)
            result = self._connection.recv() if has_answered else Failure(f"no answer within {timeout:g} s")
        except (EOFError, ConnectionError):
            self._process.join()
            result = Failure(f"its process died with status {self._process.exitcode}")
        if isinstance(result, Failure):
            self.close()
            raise result
        return result

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._connection.close()
            self._folder.cleanup()
            self._process = None
