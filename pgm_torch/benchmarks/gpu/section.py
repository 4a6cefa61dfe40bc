"""The sections on the GPU paths, none of which needs a GPU.

Each part that uses Triton runs in a process of its own, since Triton either compiles or interprets.
"""

import json
import tempfile
from contextlib import chdir
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from pgm_torch.benchmarks.gpu.counts import count_operations, run_command
from pgm_torch.benchmarks.setting import Rows, Setting, run_python
from pgm_torch.cli.jigsaw.trial import sample_photograph

# NVIDIA's figures for the A100: 108 multiprocessors, each doing 64 integer operations a cycle at 1.41 GHz.
_A100_OPERATIONS_PER_SECOND = 108 * 64 * 1.41e9
_ASSUMED_SHARE_OF_PEAK = 0.5
# The emulator is among the tests, so only a checkout has it.
_CHECKOUT = Path(__file__).parents[3]


def _run_module(module: str, *arguments: object, **environment: str) -> list[dict[str, Any]]:
    output, _, _ = run_python("-m", f"{__package__}.{module}", *arguments, statuses=(0,), **environment)
    return json.loads(output.splitlines()[-1])


def gpu_kernels(setting: Setting) -> Rows:
    """Counted without a GPU. The A100's rate is NOT MEASURED: it assumes busy lanes, at half the integer peak."""
    if not find_spec("triton"):
        return
    from pgm_torch.kernels.gpu.sudoku.search import SWEEPS_PER_STEP

    with tempfile.TemporaryDirectory() as empty_cache:
        cache = {} if setting.is_quick else {"TRITON_CACHE_DIR": empty_cache}
        binaries = _run_module("binaries", *[80] * setting.is_quick, TRITON_INTERPRET="0", **cache)
    for row in binaries:
        loops = row.pop("loops")
        row["instructions a step"] = None
        if row["kernel"] == "search_lanes":
            # The longest loop is a step. It holds the shortest, which is a sweep, once.
            row["instructions a step"] = loops[0] + (SWEEPS_PER_STEP.value - 1) * loops[-1]
    yield from binaries
    few_clues = [f"{setting.data}/sudoku/17_clue.txt"] if setting.data else []
    yield from _run_module("counts", "launches", *few_clues, TRITON_INTERPRET="1")

    per_step = next(
        row["instructions a step"] for row in binaries if (row["kernel"], row["target"]) == ("search_lanes", "sm_80")
    )
    steps_per_second = _ASSUMED_SHARE_OF_PEAK * _A100_OPERATIONS_PER_SECOND / per_step
    names = ("graded_expert", "17_clue", "top1465", "hardest") if setting.data else ()
    for row in _run_module(
        "counts", "steps", *(f"{setting.data}/sudoku/{name}.txt" for name in names), TRITON_INTERPRET="1"
    ):
        yield row | {"estimated puzzles a second on an A100": float(f"{steps_per_second / row['mean steps']:.2g}")}


def _run_in_emulator(part: str, *arguments: object) -> dict[str, Any]:
    with chdir(_CHECKOUT):
        output, _, _ = run_python("-m", "tests.emulator", part, *arguments, TRITON_INTERPRET="0")
    return json.loads(output.splitlines()[-1])[part]


def gpu_emulated(setting: Setting) -> Rows:
    """The compiled kernels in an emulator, held to the CPU: all for each target, and the search on whole sets."""
    if not find_spec("triton") or not (_CHECKOUT / "tests" / "emulator").is_dir():
        return
    from pgm_torch.benchmarks.gpu.binaries import TARGETS

    for target in () if setting.is_quick else TARGETS:
        outcome = _run_in_emulator("kernels", target)
        yield {
            "target": f"sm_{target}",
            "kernels run": len(outcome["launched"]),
            "agree": all(outcome["agrees"].values()),
        }
    if setting.data:
        names = ["17_clue", "top1465", "graded_expert", "many_solutions"]
        names = names[: setting.size(len(names), 1)]
        paths = [(setting.data / "sudoku" / f"{name}.txt").resolve() for name in names]
        for name, outcome in _run_in_emulator("sets", 80, *filter(Path.exists, paths)).items():
            yield {"set": name, "puzzles": outcome["puzzles"], "same grids and guesses": outcome["agrees"]}


def gpu_jigsaws(setting: Setting) -> Rows:
    """Launches, waits and copies of the jigsaw commands on the sample photograph, counted on a stand-in device."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        run_command("jigsaw scramble", str(sample_photograph()), "--piece-size", "25", "-o", "scrambled.png")
        yield count_operations("jigsaw_bp.py", partial(run_command, "jigsaw bp"))
        yield count_operations("jigsaw_ga.py", partial(run_command, "jigsaw ga"))
        yield count_operations("unscramble.py", partial(run_command, "jigsaw unscramble", "scrambled.png"))
