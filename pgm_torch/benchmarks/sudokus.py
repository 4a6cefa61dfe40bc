"""Sudoku benchmarks."""

import ctypes
import json
from collections.abc import Callable
from functools import partial
from itertools import product
from math import ceil
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import torch
from numba import njit
from torch import Tensor

from pgm_torch import sudoku
from pgm_torch.benchmarks.setting import Rows, Setting, run_python, threads
from pgm_torch.io.presets import find_preset, read_preset
from pgm_torch.io.sudoku.writers.formats import grid_lines
from pgm_torch.sudoku.probabilistic.methods import DEFAULTS

_GRADED = ("graded_simple", "graded_easy", "graded_intermediate", "graded_expert")
_SAMPLE = 400
_PRESET_SAMPLE = 100
_BIG_SAMPLE = 20
# The torch backend would take minutes over more puzzles on a CPU, and a GPU needs many to fill its lanes.
_FEW_PUZZLES = 2000
_PUZZLES_FOR_GPU = 250_000
# Timed runs for each repeat, of a set that takes tenths of a second and of one that takes milliseconds.
_LONG_LAPS = 3
_SHORT_LAPS = 15
_THREAD_COUNTS = {"one thread": 1, "two threads": 2}


def _tdoku(library: str, puzzles: Tensor, limit: int) -> Callable[[], float]:
    """A run of tdoku that returns its mean guesses. The loop is compiled, so it pays for no Python."""
    solve = ctypes.CDLL(str(Path(library).resolve())).TdokuSolverDpllTriadSimd
    size = ctypes.c_size_t
    solve.restype = size
    solve.argtypes = [size, size, ctypes.c_uint32, size, size]
    lines = np.frombuffer(grid_lines(puzzles.numpy()), np.uint8).reshape(len(puzzles), -1)

    @njit
    def run(lines: np.ndarray, solutions: np.ndarray, guesses: np.ndarray) -> float:
        for i in range(len(lines)):
            if not solve(lines[i].ctypes.data, limit, 0, solutions[i].ctypes.data, guesses[i:].ctypes.data):
                raise RuntimeError("tdoku found no solution")
        return guesses.mean()

    return partial(run, lines, np.zeros_like(lines), np.zeros(len(lines), np.uint64))


def _solve(puzzles: Tensor, thread_count: int, **options: object) -> float:
    with threads(thread_count):
        result = sudoku.solve(puzzles, **options)  # type: ignore[arg-type]
    if not result.solved.all() or result.guesses is None:
        raise RuntimeError("a benchmark puzzle was not solved")
    return int(result.guesses.sum()) / len(puzzles)


def _median_ratio(laps: list[dict[str, float]], slower: str, faster: str) -> float:
    """Runs of one lap follow each other, so their ratio is steadier than that of their best times."""
    return median(lap[slower] / lap[faster] for lap in laps)


def _fused_row(setting: Setting, name: str, puzzles: Tensor, laps_per_repeat: int, unique: bool) -> dict[str, Any]:
    guesses = _solve(puzzles, 1, backend="fused", check_unique=unique)
    solve = partial(sudoku.solve, puzzles, backend="fused", check_unique=unique)
    tdoku = _tdoku(setting.tdoku, puzzles, 2 if unique else 1) if setting.tdoku else None
    its_guesses = tdoku() if tdoku else None
    laps = []
    for _ in range(setting.repeats * laps_per_repeat):
        lap = {"tdoku": setting.seconds(tdoku)} if tdoku else {}
        for label, count in _THREAD_COUNTS.items():
            with threads(count):
                lap[label] = setting.seconds(solve)
        laps.append(lap)

    def best_microseconds(label: str) -> float:
        return 1e6 * min(lap[label] for lap in laps) / len(puzzles)

    row = {
        "set": name,
        "one thread": best_microseconds("one thread"),
        "two against one": _median_ratio(laps, "one thread", "two threads"),
        "guesses": guesses,
    }
    if tdoku:
        row["tdoku"] = best_microseconds("tdoku")
        row["times tdoku"] = _median_ratio(laps, "tdoku", "one thread")
        row["its guesses"] = its_guesses
    return row


def fused(setting: Setting) -> Rows:
    """Microseconds a puzzle for the fused backend, on one thread and two, beside tdoku on one."""
    for name, puzzles in setting.sudokus("17_clue", "top1465", "hardest").items():
        if name == "hardest":
            yield _fused_row(setting, name, puzzles, _LONG_LAPS, unique=False)
            yield _fused_row(setting, f"{name}, uniqueness", puzzles, _LONG_LAPS, unique=True)
        else:
            yield _fused_row(setting, name, puzzles, _SHORT_LAPS, unique=False)


def fused_avx2(setting: Setting) -> Rows:
    """The section `fused` again, with our kernel held to AVX2. tdoku is whichever build was given."""
    paths: list[object] = []
    if setting.data:
        paths += ["--data", setting.data]
    if setting.tdoku:
        paths += ["--tdoku", setting.tdoku]
    features = "+avx,+avx2,+bmi,+bmi2,+fma,+lzcnt,+popcnt"
    arguments: tuple[object, ...] = (
        "-m",
        "pgm_torch",
        "benchmark",
        "fused",
        "--json",
        "--repeats",
        setting.repeats,
        *paths,
    )
    arguments += ("--quick",) * setting.is_quick
    if torch.backends.cpu.get_cpu_capability().startswith("AVX"):
        output = run_python(*arguments, NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES=features)[0]
        yield from json.loads(output.splitlines()[-1])["sections"]["fused"]


def torch_backend(setting: Setting) -> Rows:
    """Microseconds a puzzle for the torch backend on the device, beside tdoku on one thread."""
    for name, whole in setting.sudokus("17_clue", "hardest").items():
        puzzles = whole[::3] if name == "hardest" and setting.device.type == "cpu" else whole
        on_device = puzzles.to(setting.device)
        runs: dict[str, Callable[[], float]] = {
            "torch": partial(_solve, on_device, torch.get_num_threads(), backend="torch")
        }
        if setting.tdoku:
            runs["tdoku"] = _tdoku(setting.tdoku, puzzles, 1)
        seconds = setting.race(runs)
        row = {"set": name, "puzzles": len(puzzles), "torch": 1e6 * seconds["torch"] / len(puzzles)}
        if setting.tdoku:
            row["tdoku is faster by"] = seconds["torch"] / seconds["tdoku"]
        yield row


def backends(setting: Setting) -> Rows:
    """Microseconds a puzzle: fused on the CPU's threads, and torch and (on CUDA) triton on the device."""
    for name, whole in setting.sudokus("17_clue", "hardest").items():
        places = {"fused": torch.device("cpu"), "torch": setting.device}
        if setting.device.type == "cuda":
            places["triton"] = setting.device
            puzzles = whole.repeat(ceil(_PUZZLES_FOR_GPU / len(whole)), 1, 1)
        else:
            puzzles = whole[:_FEW_PUZZLES]
        runs = {
            backend: partial(_solve, puzzles.to(device), torch.get_num_threads(), backend=backend)
            for backend, device in places.items()
        }
        yield {"set": name, "puzzles": len(puzzles)} | {
            key: 1e6 * seconds / len(puzzles) for key, seconds in setting.race(runs).items()
        }


def big_grids(setting: Setting) -> Rows:
    """The exact solver on 16x16 and 25x25 grids."""
    names = [f"{size}x{size}_{share}pct" for size in (16, 25) for share in (45, 55, 65)]
    if setting.data is None:
        return
    for name, puzzles in setting.sudokus(*names).items():
        sudoku.solve(puzzles[:1], device=setting.device)
        result, seconds = setting.result_and_seconds(partial(sudoku.solve, puzzles, device=setting.device))
        yield {
            "set": name,
            "grids": len(puzzles),
            "solved": int(result.solved.sum()),
            "ms each": 1e3 * seconds / len(puzzles),
        }


def _shares_solved(setting: Setting, sets: dict[str, Tensor], count: int, options: dict[str, Any]) -> dict[str, str]:
    """The share solved of each set, from `count` of its puzzles at even steps."""
    shares = {}
    for name, whole in sets.items():
        step = max(1, len(whole) // count)
        result = sudoku.solve(whole[::step][:count], device=setting.device, seed=setting.seed, **options)
        shares[name.removeprefix("graded_")] = f"{result.solved.float().mean():.1%}"
    return shares


def methods(setting: Setting) -> Rows:
    """The share that each probabilistic method solves: at its defaults, and as its paper has it."""
    sets = setting.sudokus(*_GRADED, "17_clue")
    big_sets = setting.sudokus("16x16_55pct", "16x16_65pct", "25x25_55pct", "25x25_65pct") if setting.data else {}
    for method in DEFAULTS:
        shares = _shares_solved(setting, sets, _SAMPLE, {"method": method})
        big_shares = _shares_solved(setting, big_sets, _BIG_SAMPLE, {"method": method})
        yield {"method": method, **shares, **big_shares}
    few_rounds = {"method": "sum-product", "rounds": 17}
    yield {"method": "sum-product, 17 rounds", **_shares_solved(setting, sets, _SAMPLE, few_rounds)}
    for preset in ("wu_sudoku", "ananthagopal_sequential", "ananthagopal_randomized"):
        options = read_preset(find_preset(preset))
        yield {"method": preset, **_shares_solved(setting, sets, _PRESET_SAMPLE, options)}


def message_passing(setting: Setting) -> Rows:
    """Puzzles a second at the defaults: the kernels on one thread and two, and for few puzzles torch on one."""

    def solve(puzzles: Tensor, method: str, backend: str, thread_count: int) -> Tensor:
        with threads(thread_count):
            return sudoku.solve(puzzles, method, backend=backend).solved

    batches = []
    for name, whole in setting.sudokus("17_clue", "graded_expert").items():
        batches.append((name, whole[:_FEW_PUZZLES]))
        if len(whole) > _FEW_PUZZLES:
            batches.append((name, whole))
    for (name, puzzles), method in product(batches, ("sum-product", "sinkhorn")):
        runs = {label: partial(solve, puzzles, method, "fused", count) for label, count in _THREAD_COUNTS.items()}
        is_small = len(puzzles) <= _FEW_PUZZLES
        seconds = setting.race(runs, laps=3 if is_small else 1)
        lead_over_torch = None
        if is_small:
            lead_over_torch = setting.seconds(partial(solve, puzzles, method, "torch", 1)) / seconds["one thread"]
        yield {
            "set": name,
            "puzzles": len(puzzles),
            "method": method,
            "solved": f"{runs['one thread']().float().mean():.1%}",
            "one thread": len(puzzles) / seconds["one thread"],
            "two against one": seconds["one thread"] / seconds["two threads"],
            "times the torch form": lead_over_torch,
        }


def easy_rate(setting: Setting) -> Rows:
    """sum-product on easy puzzles, with more and with less elimination before the messages."""
    (puzzles,) = (whole_set[:_SAMPLE].to(setting.device) for whole_set in setting.sudokus("graded_easy").values())
    for elimination, messages in (("locked", "auto"), ("naked", "bethe"), ("naked", "exact")):
        solve = partial(sudoku.solve, puzzles, "sum-product", elimination=elimination, messages=messages)
        result = solve()
        assert result.rounds is not None
        row = {
            "elimination": elimination,
            "messages": messages,
            "solved": f"{result.solved.float().mean():.1%}",
        }
        rate = len(puzzles) / min(setting.seconds(solve) for _ in range(setting.repeats))
        yield row | {"rounds": float(result.rounds.float().mean()), "puzzles a second": round(rate)}


def elimination(setting: Setting) -> Rows:
    """The share of 17-clue puzzles that sum-product solves, and that each of its two stages solves alone."""
    (puzzles,) = setting.sudokus("17_clue").values()
    solve = partial(sudoku.solve, puzzles, "sum-product", setting.device)
    after_elimination = solve(rounds=0, beliefs=True).beliefs
    assert after_elimination is not None
    stages = {
        "elimination, then messages (the default)": solve().solved,
        "elimination alone": (after_elimination.count_nonzero(3) == 1).flatten(1).all(1),
        "messages alone": solve(elimination="none").solved,
    }
    for name, solved in stages.items():
        yield {"stages": name, "puzzles": len(puzzles), "solved": f"{solved.float().mean():.1%}"}


def variants(setting: Setting) -> Rows:
    """Puzzles a second on one thread, for 400 minimal 9x9 puzzles of each kind, and for any published ones."""
    rows, cols = np.indices((9, 9))
    staircases = rows // 3 * 3 + (cols + rows % 3) % 9 // 3
    kinds: dict[str, dict[str, Any]] = {
        "minimal diagonal": {"extra_regions": "diagonals"},
        "minimal irregular": {"regions": staircases},
    }
    count = setting.size(_SAMPLE, 2)
    makers = {name: partial(sudoku.generate, count, seed=setting.seed, **rules) for name, rules in kinds.items()}
    cases = {name: (makers[name](), rules) for name, rules in kinds.items()}
    for name in ("irregular", "killer") if setting.data else ():
        cases[f"{name}.jsonl"] = sudoku.read(f"{setting.data}/sudoku/{name}.jsonl", with_rules=True)
    (clues,) = (whole_set[:_SAMPLE, ..., None] for whole_set in setting.sudokus("17_clue").values())
    cases["pencilmarks"] = (clues == torch.arange(1, 10)) | (clues == 0), {}
    for name, (puzzles, rules) in cases.items():
        row: dict[str, object] = {"kind": name}
        with threads(1):
            row["generated"] = round(count / setting.seconds(makers[name])) if name in makers else None
            for method in ("exact", "sum-product", "sinkhorn"):
                solve = partial(sudoku.solve, puzzles, method, setting.device, **rules)
                solved = solve().solved.float().mean()
                row[method] = round(len(puzzles) / setting.seconds(solve))
                if method != "exact":
                    row[f"solved by {method}"] = f"{solved:.1%}"
        yield row
