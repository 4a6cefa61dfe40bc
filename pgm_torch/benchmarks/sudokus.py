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
from pgm_torch.io.sudoku.output.texts import grid_lines
from pgm_torch.sudoku.probabilistic.methods import DEFAULTS

_GRADED = ("graded_simple", "graded_easy", "graded_intermediate", "graded_expert")
_SAMPLE = 400
_PRESET_SAMPLE = 100
_BIG_SAMPLE = 20
# Timed runs for each repeat, of a set that takes tenths of a second and of one that takes milliseconds.
_LONG_LAPS = 3
_SHORT_LAPS = 15


def _tdoku(library: str, puzzles: Tensor, limit: int) -> Callable[[], float]:
    """A run of tdoku that returns its mean guesses. The loop is compiled, so it pays for no Python."""
    solve = ctypes.CDLL(str(Path(library).resolve())).TdokuSolverDpllTriadSimd
    solve.restype = size = ctypes.c_size_t
    solve.argtypes = [size, size, ctypes.c_uint32, size, size]
    lines = np.frombuffer(grid_lines(puzzles.numpy()), np.uint8).reshape(-1, 82)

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


def fused(setting: Setting) -> Rows:
    """Microseconds a puzzle for the fused backend, on one thread and two, beside tdoku on one."""
    for name, puzzles in setting.sudokus("17_clue", "top1465", "hardest").items():
        for unique in (False, True) if name == "hardest" else (False,):
            guesses = _solve(puzzles, 1, backend="fused", check_unique=unique)
            solve = partial(sudoku.solve, puzzles, backend="fused", check_unique=unique)
            tdoku = _tdoku(setting.tdoku, puzzles, 2 if unique else 1) if setting.tdoku else None
            its_guesses = tdoku() if tdoku else None
            laps = []
            for _ in range(setting.repeats * (_LONG_LAPS if name == "hardest" else _SHORT_LAPS)):
                lap = {"tdoku": setting.seconds(tdoku)} if tdoku else {}
                for count in (1, 2):
                    with threads(count):
                        lap[str(count)] = setting.seconds(solve)
                laps.append(lap)
            best = {key: 1e6 * min(lap[key] for lap in laps) / len(puzzles) for key in laps[0]}
            row = {
                "set": f"{name}, uniqueness" if unique else name,
                "one thread": best["1"],
                "two against one": _median_ratio(laps, "1", "2"),
                "guesses": guesses,
            }
            if tdoku:
                row |= {
                    "tdoku": best["tdoku"],
                    "times tdoku": _median_ratio(laps, "tdoku", "1"),
                    "its guesses": its_guesses,
                }
            yield row


def fused_avx2(setting: Setting) -> Rows:
    """The section `fused` again, with our kernel held to AVX2. tdoku is whichever build was given."""
    paths = [
        item for flag, path in (("--data", setting.data), ("--tdoku", setting.tdoku)) if path for item in (flag, path)
    ]
    features = "+avx,+avx2,+bmi,+bmi2,+fma,+lzcnt,+popcnt"
    arguments = ("-m", "pgm_torch", "benchmark", "fused", "--json", "--repeats", setting.repeats, *paths)
    if torch.backends.cpu.get_cpu_capability().startswith("AVX"):
        output = run_python(*arguments, NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES=features)[0]
        yield from json.loads(output.splitlines()[-1])["sections"]["fused"]


def torch_backend(setting: Setting) -> Rows:
    """Microseconds a puzzle for the torch backend on the device, beside tdoku on one thread."""
    for name, whole in setting.sudokus("17_clue", "hardest").items():
        puzzles = whole[::3] if name == "hardest" and setting.device.type == "cpu" else whole
        runs = {"torch": partial(_solve, puzzles.to(setting.device), torch.get_num_threads(), backend="torch")}
        seconds = setting.race(runs | ({"tdoku": _tdoku(setting.tdoku, puzzles, 1)} if setting.tdoku else {}))
        row = {"set": name, "puzzles": len(puzzles), "torch": 1e6 * seconds["torch"] / len(puzzles)}
        yield row | ({"tdoku is faster by": seconds["torch"] / seconds["tdoku"]} if setting.tdoku else {})


def backends(setting: Setting) -> Rows:
    """Microseconds a puzzle: fused on the CPU's threads, and torch and (on CUDA) triton on the device."""
    on_cuda = setting.device.type == "cuda"
    for name, whole in setting.sudokus("17_clue", "hardest").items():
        # A GPU needs many puzzles to fill its lanes; the CPU's torch backend would take minutes over them.
        puzzles = whole.repeat(ceil(250_000 / len(whole)), 1, 1) if on_cuda else whole[:2000]
        places = {"fused": torch.device("cpu"), "torch": setting.device} | (
            {"triton": setting.device} if on_cuda else {}
        )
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
    for name, puzzles in setting.sudokus(*names).items() if setting.data else ():
        sudoku.solve(puzzles[:1], device=setting.device)
        results: list[sudoku.Result] = []
        seconds = setting.seconds(lambda: results.append(sudoku.solve(puzzles, device=setting.device)))  # noqa: B023
        yield {
            "set": name,
            "grids": len(puzzles),
            "solved": int(results[0].solved.sum()),
            "ms each": 1e3 * seconds / len(puzzles),
        }


def methods(setting: Setting) -> Rows:
    """The share that each probabilistic method solves: at its defaults, and as its paper has it."""
    sets = setting.sudokus(*_GRADED, "17_clue", "16x16_55pct", "16x16_65pct", "25x25_55pct", "25x25_65pct")
    choices = {method: {"method": method} for method in DEFAULTS} | {
        "sum-product, 17 rounds": {"method": "sum-product", "rounds": 17}
    }
    presets = ("wu_sudoku", "ananthagopal_sequential", "ananthagopal_randomized")
    for label, options in (choices | {name: read_preset(find_preset(name)) for name in presets}).items():
        row: dict[str, object] = {"method": label}
        for name, whole in sets.items():
            count = _SAMPLE if label in choices else _PRESET_SAMPLE
            if whole.shape[1] > 9:
                count = _BIG_SAMPLE
            if whole.shape[1] == 9 or label in DEFAULTS:
                puzzles = whole[:: max(1, len(whole) // count)][:count]
                result = sudoku.solve(puzzles, device=setting.device, seed=setting.seed, **options)
                row[name.removeprefix("graded_")] = f"{result.solved.float().mean():.1%}"
        yield row


def message_passing(setting: Setting) -> Rows:
    """Puzzles a second at the defaults: the kernels on one thread and two, and for few puzzles torch on one."""

    def solve(puzzles: Tensor, method: str, backend: str, thread_count: int) -> Tensor:
        with threads(thread_count):
            return sudoku.solve(puzzles, method, backend=backend).solved

    sets = setting.sudokus("17_clue", "graded_expert").items()
    batches = [(name, whole[:count]) for name, whole in sets for count in sorted({2000, max(2000, len(whole))})]
    for (name, puzzles), method in product(batches, ("sum-product", "sinkhorn")):
        runs = {f"{count}": partial(solve, puzzles, method, "fused", count) for count in (1, 2)}
        is_small = len(puzzles) <= 2000
        seconds = setting.race(runs, 3 if is_small else 1)
        in_torch = setting.seconds(partial(solve, puzzles, method, "torch", 1)) if is_small else None
        yield {
            "set": name,
            "puzzles": len(puzzles),
            "method": method,
            "solved": f"{runs['1']().float().mean():.1%}",
            "one thread": len(puzzles) / seconds["1"],
            "two against one": seconds["1"] / seconds["2"],
            "times the torch form": in_torch and in_torch / seconds["1"],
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


def _variant_puzzles(count: int, seed: int, **rules: Any) -> Tensor:
    """Relabellings of a few minimal 9x9 puzzles under these rules."""
    rng = np.random.default_rng(seed)
    starts = torch.zeros(8, 81, dtype=torch.uint8)
    starts[:, :9] = torch.from_numpy(rng.permuted(np.tile(np.arange(1, 10), (8, 1)), axis=1))
    puzzles = sudoku.solve(starts.view(-1, 9, 9), **rules).grids.flatten(1)
    for cell in rng.permutation(81):
        fewer = puzzles.index_fill(1, torch.tensor(cell), 0)
        puzzles = torch.where(sudoku.count_solutions(fewer.view(-1, 9, 9), **rules)[:, None] == 1, fewer, puzzles)
    names = np.pad(rng.permuted(np.tile(np.arange(1, 10), (count, 1)), axis=1), ((0, 0), (1, 0)))
    return torch.from_numpy(names).gather(1, puzzles.repeat(ceil(count / 8), 1)[:count].long()).view(-1, 9, 9)


def variants(setting: Setting) -> Rows:
    """Puzzles a second on 400 minimal 9x9 puzzles of each kind. The pencilmarks are those of 17-clue puzzles."""
    rows, cols = np.indices((9, 9))
    staircases = rows // 3 * 3 + (cols + rows % 3) % 9 // 3
    kinds: dict[str, dict[str, Any]] = {
        "diagonals": {"extra_regions": "diagonals"},
        "irregular": {"regions": staircases},
    }
    cases = {name: (_variant_puzzles(_SAMPLE, setting.seed, **rules), rules) for name, rules in kinds.items()}
    (clues,) = (whole_set[:_SAMPLE, ..., None] for whole_set in setting.sudokus("17_clue").values())
    cases["pencilmarks"] = (clues == torch.arange(1, 10)) | (clues == 0), {}
    for name, (puzzles, rules) in cases.items():
        row: dict[str, object] = {"kind": name}
        for method in ("exact", "sum-product", "sinkhorn"):
            solve = partial(sudoku.solve, puzzles, method, setting.device, **rules)
            solved = solve().solved.float().mean()
            row[method] = round(len(puzzles) / setting.seconds(solve))
            row |= {} if method == "exact" else {f"solved by {method}": f"{solved:.1%}"}
        yield row
