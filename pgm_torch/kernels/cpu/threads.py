"""Spreading kernels, which release the GIL, over threads."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future
from contextvars import copy_context
from functools import cache, partial
from typing import TypeVar

from pgm_torch.kernels.cpu.compiling import cancelled

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


@cache
def _pool(threads: int) -> Executor:
    """Kept for good: a new thread starts on its parent's core, and takes milliseconds to be moved off it."""
    from concurrent.futures import ThreadPoolExecutor

    return ThreadPoolExecutor(threads)


if hasattr(os, "register_at_fork"):  # A forked child has none of its parent's threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def on_workers(function: Callable[[Item], Outcome], items: Iterable[Item], threads: int) -> list[Outcome]:
    """`function` of each item, in order. The caller only waits, so Ctrl-C reaches it at once."""
    abandoned = threading.Event()

    def attend(item: Item, outcome: Future[Outcome]) -> None:
        if unclaimed.pop(outcome, False) and not abandoned.is_set():
            cancelled.set(abandoned)
            try:
                outcome.set_result(function(item))
            except BaseException as error:
                outcome.set_exception(error)

    jobs: list[tuple[Item, Future[Outcome]]] = [(item, Future()) for item in items]
    unclaimed = {outcome: True for _, outcome in jobs}
    try:
        for item, outcome in jobs:
            job = partial(attend, item, outcome)
            try:
                _pool(threads).submit(copy_context().run, job)
            except RuntimeError:
                # The main thread has ended, or no thread can start. The job may be queued all the same.
                copy_context().run(job)
        return [outcome.result() for _, outcome in jobs]
    finally:
        abandoned.set()


def thread_map(function: Callable[[Item], Outcome], items: Iterable[Item], threads: int) -> list[Outcome]:
    """`function` of each item, in order, on up to `threads` threads."""
    return list(map(function, items)) if threads == 1 else on_workers(function, items, threads)
