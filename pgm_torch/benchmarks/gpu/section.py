"""The `gpu-kernels` section. Each part runs in a process of its own, since Triton either compiles or interprets."""

import json
import tempfile
from importlib.util import find_spec
from typing import Any

from pgm_torch.benchmarks.setting import Rows, Setting, run_python

# NVIDIA's figures for the A100: 108 multiprocessors, each doing 64 integer operations a cycle at 1.41 GHz.
_A100_OPERATIONS_PER_SECOND = 108 * 64 * 1.41e9
_ASSUMED_SHARE_OF_PEAK = 0.5


def _part(module: str, *arguments: object, **environment: str) -> list[dict[str, Any]]:
    return json.loads(run_python("-m", f"{__package__}.{module}", *arguments, **environment)[0].splitlines()[-1])


def gpu_kernels(setting: Setting) -> Rows:
    """Counted without a GPU. The A100's rate is NOT MEASURED: it assumes busy lanes, at half the integer peak."""
    if not find_spec("triton"):
        return
    from pgm_torch.kernels.gpu.sudoku.search import SWEEPS_PER_STEP

    with tempfile.TemporaryDirectory() as empty_cache:
        binaries = _part("binaries", TRITON_INTERPRET="0", TRITON_CACHE_DIR=empty_cache)
    for row in binaries:
        loops = row.pop("loops")
        is_search = row["kernel"] == "search_lanes"
        row["instructions a step"] = loops[0] + (SWEEPS_PER_STEP.value - 1) * loops[-1] if is_search else None
    yield from binaries
    few_clues = [f"{setting.data}/sudoku/17_clue.txt"] if setting.data else []
    yield from _part("counts", "launches", *few_clues, TRITON_INTERPRET="1")

    per_step = next(
        row["instructions a step"] for row in binaries if (row["kernel"], row["target"]) == ("search_lanes", "sm_80")
    )
    steps_per_second = _ASSUMED_SHARE_OF_PEAK * _A100_OPERATIONS_PER_SECOND / per_step
    names = ("graded_expert", "17_clue", "top1465", "hardest") if setting.data else ()
    for row in _part("counts", "steps", *(f"{setting.data}/sudoku/{name}.txt" for name in names), TRITON_INTERPRET="1"):
        yield row | {"estimated puzzles a second on an A100": float(f"{steps_per_second / row['mean steps']:.2g}")}
