"""Sharing a command's work among the ranks that torchrun starts. One process alone is the simplest case."""

import os
import signal
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from itertools import islice
from typing import Any, NoReturn, TypeVar

import torch
import torch.distributed as dist

from pgm_torch.common.errors import InputError

Item = TypeVar("Item")
_SECONDS_FOR_GLOO = 0.25


def world_size() -> int:
    return int(os.environ.get("WORLD_SIZE", 1)) if "RANK" in os.environ else 1


def check_shareable(paths: Iterable[str]) -> None:
    if "-" in paths and world_size() > 1:
        raise InputError("under torchrun every rank reads the input, so it must be a file, not standard input")


def _on_termination(number: int, frame: Any) -> NoReturn:
    raise ConnectionAbortedError("stopped by SIGTERM, which torchrun sends when another rank has died")


@contextmanager
def connect_ranks() -> Iterator[None]:
    """Connect the ranks for the length of the block, unless an outer block already has."""
    if world_size() == 1 or dist.is_initialized():
        yield
        return
    # Results are small and already on the host, so gloo serves whatever the ranks compute on.
    _communicate(lambda: dist.init_process_group("gloo", timeout=timedelta(days=1)))
    signal.signal(signal.SIGTERM, _on_termination)
    try:
        yield
    finally:
        # Torch 2.7 joins gloo's threads with the GIL held, and hangs if one still needs it to free its last tensors.
        time.sleep(_SECONDS_FOR_GLOO)
        dist.destroy_process_group()


def _communicate(call: Callable[[], object]) -> None:
    try:
        call()
    except (RuntimeError, ValueError) as error:
        raise ConnectionAbortedError(f"another rank has died or cannot be reached ({str(error)[-160:]})") from None


def from_leader(value: Item) -> Item:
    box = [value]
    if world_size() > 1:
        _communicate(lambda: dist.broadcast_object_list(box))
    return box[0]


def _from_everyone(value: Item) -> list[Item]:
    values: list[Any] = [None] * world_size()
    _communicate(lambda: dist.all_gather_object(values, value))
    return values


def check_agreement(facts: Mapping[str, object]) -> None:
    """Raise on every rank unless all of them have the same value under each name of `facts`."""
    if world_size() == 1:
        return
    leaders, *others = _from_everyone(dict(facts))
    for rank, theirs in enumerate(others, 1):
        for name, value in leaders.items():
            if theirs.get(name) != value:
                raise InputError(
                    f"ranks 0 and {rank} disagree about {name}; every rank needs the same options and the same input"
                )


def in_turns(items: Iterable[Item]) -> Iterator[list[Item]]:
    """The items in turns of one for each rank. The last turn is empty."""
    stream = iter(items)
    while turn := list(islice(stream, world_size())):
        yield turn
    yield []


def own_item(turn: list[Item]) -> Item | None:
    rank = dist.get_rank() if world_size() > 1 else 0
    return turn[rank] if rank < len(turn) else None


def gather(data: bytes, value: Item) -> list[tuple[bytes, Item]]:
    """Every rank's value. Only the first rank gets their data, which is too large to pickle."""
    if world_size() == 1:
        return [(data, value)]
    sizes, values = zip(*_from_everyone((len(data), value)))
    found: list[Any] = [data, *[b""] * (world_size() - 1)]
    if dist.get_rank() and data:
        _communicate(lambda: dist.send(torch.frombuffer(bytearray(data), dtype=torch.uint8), 0))
    for rank in range(1, world_size()) if not dist.get_rank() else ():
        if sizes[rank]:
            received = torch.empty(sizes[rank], dtype=torch.uint8)
            _communicate(partial(dist.recv, received, rank))
            found[rank] = received.numpy().data
    return list(zip(found, values))
