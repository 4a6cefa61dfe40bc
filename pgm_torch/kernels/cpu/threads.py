"""Spreading kernels, which release the GIL, over threads."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache, partial
from typing import TypeVar

import numpy as np

from pgm_torch.kernels.cpu.compiling import cancelled

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# A range is usually a multiple of so many items, which fill whole vectors, and costs enough to repay waking a thread.
_ITEMS_IN_A_RANGE = 16
_COST_OF_A_RANGE = 1 << 20


@cache
def _pool(threads: int) -> Executor:
    """Kept for good: a new thread starts on its parent's core, and takes milliseconds to be moved off it."""
    from concurrent.futures import ThreadPoolExecutor

    return ThreadPoolExecutor(threads)


if hasattr(os, "register_at_fork"):  # A forked child has none of its parent's threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


@contextmanager
def _start_workers(
    function: Callable[[Item], Outcome], items: Iterable[Item], threads: int
) -> Iterator[list[Future[Outcome]]]:
    """`function` of each item, running on workers. They are told to stop when the block ends."""
    abandoned = threading.Event()

    def attend(item: Item, outcome: Future[Outcome]) -> None:
        if unclaimed.pop(outcome, False) and not abandoned.is_set() and outcome.set_running_or_notify_cancel():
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
        yield [outcome for _, outcome in jobs]
    finally:
        abandoned.set()


def side_by_side(start: Callable[[], Callable[[], bool]], threads: int) -> None:
    """Share a job among this thread and some workers.

    Each calls `start` once, and then what that returned until it returns False, which means that no work is left.
    Ctrl-C gets through between those calls. The caller works too, as waking a thread can take a millisecond.
    """

    def work(_: object) -> None:
        go_on = start()
        stop = cancelled.get()
        while go_on():
            if stop and stop.is_set():
                raise KeyboardInterrupt

    with _start_workers(work, range(threads - 1), threads) as helpers:
        work(None)
        for helper in helpers:
            if not helper.cancel():  # One that has not begun by now would find nothing to do.
                helper.result()


def until_interrupted(work: Callable[[np.ndarray], object], threads: int) -> None:
    """Run a kernel that cannot pause on so many workers. It must soon return once its flag, int64 [1], is set.

    The caller only waits, and so takes Ctrl-C at once.
    """
    stop = np.zeros(1, np.int64)
    try:
        with _start_workers(work, [stop] * max(threads, 1), max(threads, 1)) as outcomes:
            for outcome in outcomes:
                outcome.result()
    finally:
        stop[0] = 1


def thread_map(function: Callable[[Item], Outcome], items: Iterable[Item], threads: int) -> list[Outcome]:
    """`function` of each item, in order, on up to `threads` threads. With several, the caller only waits."""
    if threads == 1:
        return list(map(function, items))
    with _start_workers(function, items, threads) as outcomes:
        return [outcome.result() for outcome in outcomes]


def in_ranges(
    work: Callable[[int, int], object], count: int, cost_of_each: int, threads: int, unit: int = _ITEMS_IN_A_RANGE
) -> None:
    """`work(start, stop)` over `count` items, on several threads if it is enough. A cost is about a nanosecond."""
    size = unit * max(1, _COST_OF_A_RANGE // (unit * max(1, cost_of_each)))
    if count <= size:
        if count:
            work(0, count)
        return
    starts = iter(range(0, count, size))

    def work_on_next() -> bool:
        start = next(starts, count)
        if start < count:
            work(start, min(start + size, count))
        return start + size < count

    side_by_side(lambda: work_on_next, min(threads, -(-count // size)))
