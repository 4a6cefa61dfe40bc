"""Compiling kernels for named GPUs, and reading the binaries. Triton's interpreter must be off."""

import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

from pgm_torch.inference.backends import gpu_kernels, try_minors, try_rounds
from pgm_torch.inference.exact.chains.backends import kernel_for, try_chains
from pgm_torch.inference.scaling.solving import scaling_kernels, try_scaling
from pgm_torch.kernels.gpu.sudoku.search import Search
from pgm_torch.sudoku.probabilistic.in_kernels import on_gpu, try_operations

TARGETS = (75, 80, 90, 120)
_BYTES_PER_INSTRUCTION = 16
_THREADS_PER_WARP = 32
# The constants for which a kernel is compiled once more.
_VARIANTS = {"MAXIMIZE": " (maxima)", "GRADIENT": " (gradient)"}


def _dump(binary: bytes, flag: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernel.cubin")
        path.write_bytes(binary)
        tool = Path(triton.__file__).parent / "backends" / "nvidia" / "bin" / "cuobjdump"
        return subprocess.run([tool, flag, path], capture_output=True, text=True, check=True).stdout


def _loop_lengths(assembly: str) -> list[int]:
    """Instructions in each loop, the longest first. A loop ends by branching back."""
    branches = re.findall(r"/\*([0-9a-f]{4,})\*/[^;]*\bBRA\b[^;]*0x([0-9a-f]+) ?;", assembly)
    lengths = (1 + (int(source, 16) - int(target, 16)) // _BYTES_PER_INSTRUCTION for source, target in branches)
    return sorted((length for length in lengths if length > 1), reverse=True)


def _describe(compiled: Any) -> dict[str, Any]:
    binary = compiled.asm["cubin"]
    usage = dict(re.findall(r"(\w+):(\d+)", _dump(binary, "-res-usage")))
    assembly = _dump(binary, "-sass")
    return {
        "registers": int(usage["REG"]),
        "spilled bytes": int(usage["STACK"]) + int(usage["LOCAL"]),
        "instructions": len(re.findall(r"/\*[0-9a-f]{4,}\*/ ", assembly)),
        "aligned arguments": re.findall(r"tt\.func public.*", compiled.asm["ttir"])[0].count("divisibility"),
        "loops": _loop_lengths(assembly),
    }


def _launch_every_kernel() -> None:
    puzzles = torch.zeros(2, 9, 9, dtype=torch.uint8)
    for some in (puzzles, puzzles[1:]):  # The second's address is odd, and must need no binary of its own.
        Search(some, 1, 1, False).advance()
    try_operations(on_gpu(torch.device("cpu")))
    try_rounds(gpu_kernels(), torch.device("cpu"))
    try_minors(gpu_kernels(), torch.device("cpu"))
    try_chains(kernel_for(False), torch.device("cpu"))
    try_scaling(scaling_kernels(False), torch.device("cpu"))


class Launch(NamedTuple):
    """A launch call, stopped once its kernel is compiled."""

    name: str
    compiled: Any
    programs: int
    arguments: tuple[Any, ...]
    """Without the compile-time constants."""
    compile_seconds: float


@contextmanager
def compiling_for(target: int, receive: Callable[[Launch], object]) -> Iterator[None]:
    """Make the real launch calls to a driver that names this GPU, and hand each to `receive` in place of running it."""
    driver = mock.Mock()
    driver.get_current_device.return_value = target
    driver.get_current_target.return_value = GPUTarget("cuda", target, _THREADS_PER_WARP)
    triton.runtime.driver.set_active(driver)
    run = triton.JITFunction.run

    def compile_only(kernel: Any, *arguments: Any, **keywords: Any) -> None:
        started = time.perf_counter()
        compiled = run(kernel, *arguments, **keywords | {"warmup": True})
        name = kernel.__name__ + "".join(suffix for key, suffix in _VARIANTS.items() if keywords.get(key))
        receive(Launch(name, compiled, keywords["grid"][0], arguments, time.perf_counter() - started))

    with mock.patch.object(triton.JITFunction, "run", compile_only):
        yield


def compile_for(target: int) -> list[dict[str, Any]]:
    """A row of facts for each binary."""
    first_launches: dict[Any, Launch] = {}
    with compiling_for(target, lambda launch: first_launches.setdefault(launch.compiled, launch)):
        _launch_every_kernel()
    return [
        {
            "kernel": launch.name,
            "target": f"sm_{target}",
            "compile seconds": launch.compile_seconds,
            **_describe(compiled),
        }
        for compiled, launch in first_launches.items()
    ]


if __name__ == "__main__":
    print(json.dumps([row for target in sys.argv[1:] or TARGETS for row in compile_for(int(target))]))
