"""What a command says on standard error, and the line that shows on a terminal what is going on."""

import io
import json
import os
import sys
import threading
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from math import inf
from typing import Any

from pgm_torch.common.progress import Task, watched_by

_QUIET_SECONDS = 1.0
_TICK_SECONDS = 0.25
_USUAL_COLUMNS = 80


class _StatusLine:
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


def is_leader() -> bool:
    """Under torchrun, only the first rank speaks and writes."""
    return os.environ.get("RANK", "0") == "0" or "WORLD_SIZE" not in os.environ


def report(kind: str, message: str) -> None:
    """One line. A file's name or content cannot break it, nor send codes to the terminal."""
    on_one_line = "".join(" " if char.isspace() else char for char in message)
    plain = "".join(char if char.isprintable() else "?" for char in on_one_line)
    print(f"{kind}: {plain}", file=sys.stderr, flush=True)


def warn(message: str) -> None:
    if is_leader():
        report("warning", message)


def note(message: str) -> None:
    if is_leader():
        report("note", message)


def summarize(options: Namespace, text: str, facts: dict[str, Any]) -> None:
    print(json.dumps(facts) if options.json else text, file=sys.stderr, flush=True)


def is_watched() -> bool:
    return is_leader() and sys.stderr.isatty()


@contextmanager
def showing_progress() -> Iterator[None]:
    status = _StatusLine(note)
    with watched_by(status), status.shown() if is_watched() else nullcontext(), warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: report("warning", str(message))
        yield


def options_set(options: Namespace, *names: str) -> dict[str, Any]:
    """Those of the options that were set, so that the library's own defaults hold for the rest."""
    values = {name: getattr(options, name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None}
