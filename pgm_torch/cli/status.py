"""A line on the terminal that says what is going on, so that no command is silent for long."""

import io
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from math import inf
from typing import Any

from pgm_torch.common.progress import Task

_QUIET_SECONDS = 1.0
_TICK_SECONDS = 0.25
_USUAL_COLUMNS = 80


class StatusLine:
    """Shows the open tasks. A thread of its own redraws it, so it moves even while an import or a kernel runs."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say = say
        self._said = set[str]()
        self._tasks: dict[Task, float] = {}
        self._terminal = sys.stderr
        self._lock = threading.RLock()
        self._width_drawn = 0
        self._may_draw_from = time.monotonic() + _QUIET_SECONDS

    def started(self, task: Task) -> None:
        self._tasks[task] = time.monotonic()
        if task.notice and task.notice not in self._said:
            self._said.add(task.notice)
            self._say(task.notice)

    def ended(self, task: Task) -> None:
        del self._tasks[task]

    @contextmanager
    def shown(self) -> Iterator[None]:
        from tqdm import tqdm

        def tick() -> None:
            while not finished.wait(_TICK_SECONDS):
                with self._lock, suppress(OSError):
                    if time.monotonic() >= self._may_draw_from:
                        self._draw(self._text(tqdm.format_meter))

        finished = threading.Event()
        streams = (sys.stdout, sys.stderr)
        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        sys.stdout, sys.stderr = (self._making_way(stream) if stream.isatty() else stream for stream in streams)
        try:
            yield
        finally:
            finished.set()
            ticker.join()
            self._draw("")
            sys.stdout, sys.stderr = streams

    def _text(self, meter: Callable[..., str]) -> str:
        """A bar for the outermost task that counts, and the name of the innermost."""
        tasks = self._tasks.copy()
        if not tasks:
            return ""
        *_, inner = tasks
        outer = next((task for task in tasks if task.total or task.done), inner)
        detail = ""
        if inner is not outer:
            detail = f" {inner.name} {inner.done}/{inner.total}" if inner.total else f" {inner.name}"
        if outer.total:
            form = "{desc}: {percentage:3.0f}%|{bar:16}| {n:,}/{total:,} [{elapsed}<{remaining}]"
        else:
            form = "{desc}: {n:,} [{elapsed}]" if outer.done else "{desc} [{elapsed}]"
        seconds = time.monotonic() - tasks[outer]
        return meter(outer.done, outer.total, seconds, prefix=outer.name, ascii=True, bar_format=form) + detail

    def _draw(self, text: str) -> None:
        if text:
            columns = os.get_terminal_size(self._terminal.fileno()).columns or _USUAL_COLUMNS
            text = text[: columns - 1]
        if text or self._width_drawn:
            self._terminal.write(f"\r{text.ljust(self._width_drawn)}\r")
            self._terminal.flush()
        self._width_drawn = len(text)

    def _making_way(self, stream: Any) -> io.TextIOWrapper:
        """`stream`, but wiping the line before each write."""
        status = self

        class Raw(io.RawIOBase):
            def writable(self) -> bool:
                return True

            def isatty(self) -> bool:
                return True

            def fileno(self) -> int:
                return stream.fileno()

            def write(self, data: Any) -> int:
                with status._lock:
                    status._draw("")
                    stream.buffer.write(data)
                    stream.buffer.flush()
                    status._may_draw_from = time.monotonic() + _QUIET_SECONDS if data[-1:] == b"\n" else inf
                return len(data)

        return io.TextIOWrapper(io.BufferedWriter(Raw()), stream.encoding, stream.errors, line_buffering=True)
