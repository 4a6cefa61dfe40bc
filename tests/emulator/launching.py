"""The package's own launch calls, compiled by Triton for a named GPU and run by the emulator on CPU tensors."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from unittest import mock

import torch

from pgm_torch.benchmarks.gpu.binaries import compiling_for
from pgm_torch.kernels.gpu import runtime
from tests.emulator.machine import Machine
from tests.emulator.memory import WARP
from tests.emulator.program import Program

_parse = cache(Program)


def _as_argument(value):
    """A tensor becomes its own bytes. One with gaps would fail here, as its kernel would be wrong."""
    return value.view(-1).view(torch.uint8).numpy() if isinstance(value, torch.Tensor) else value


@contextmanager
def _rubbish_in_fresh_memory() -> Iterator[None]:
    """In this mode, torch fills what `empty` returns with NaNs and huge integers."""
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


@contextmanager
def emulating(
    target: int, multiprocessors: int = 1, finds_races: bool = True, edit: Callable[[str], str] = str
) -> Iterator[set[str]]:
    """Run every launch in the block on an emulated sm_`target`. Yields the names of the kernels that have run.

    `edit` changes each kernel's PTX first, to put faults in.
    """
    launched = set()

    def emulate(launch) -> None:
        compiled = launch.compiled
        program = _parse(edit(compiled.asm["ptx"]))
        arguments = [_as_argument(value) for value in launch.arguments]
        block_size = compiled.metadata.num_warps * WARP
        Machine(program, arguments, launch.programs, block_size, compiled.metadata.shared, finds_races).run()
        launched.add(launch.name)

    with (
        compiling_for(target, emulate),
        mock.patch.object(runtime, "count_multiprocessors", lambda device: multiprocessors),
        _rubbish_in_fresh_memory(),
    ):
        yield launched
