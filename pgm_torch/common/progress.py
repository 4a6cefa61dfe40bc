"""Telling whoever watches what the library is doing, and a clock that leaves out one-off preparation.

The library only opens tasks. A command registers the watcher that shows them.
"""

import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Protocol, TypeVar

Item = TypeVar("Item")


@dataclass(eq=False)
class Task:
    name: str
    total: int | None = None
    done: int = 0
    notice: str = ""
    """Worth saying even where no progress is shown."""


class Watcher(Protocol):
    def started(self, task: Task) -> None: ...

    def ended(self, task: Task) -> None: ...


_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)
_seconds_preparing = 0.0


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


@contextmanager
def task(name: str, total: int | None = None, notice: str = "") -> Iterator[Task]:
    """A stretch of work. The block adds to `done` as it goes."""
    current = Task(name, total, notice=notice)
    watcher = _watcher.get()
    if watcher:
        watcher.started(current)
    try:
        yield current
    finally:
        if watcher:
            watcher.ended(current)


def work_clock() -> float:
    """Seconds, on a clock that stands still during `preparing`."""
    return time.perf_counter() - _seconds_preparing


@contextmanager
def preparing(name: str, notice: str = "") -> Iterator[None]:
    """A task that is done once, such as compiling, and so is no part of any rate or budget."""
    global _seconds_preparing
    started = work_clock()
    try:
        with task(name, notice=notice):
            yield
    finally:
        _seconds_preparing += max(0, work_clock() - started)


def track_progress(items: Iterable[Item], name: str, total: int | None = None) -> Iterator[Item]:
    """`items`, counted as a task. The total defaults to their number, if they have one."""
    with task(name, len(items) if total is None and isinstance(items, Sized) else total) as counted:
        for item in items:
            yield item
            counted.done += 1
