"""Sudokus with soft clues, the differentiable layer, and the tools for training and judging models."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgm_torch import sudoku
from pgm_torch.benchmarks.setting import Rows, Setting, run_python, threads

_PUZZLES = 2000
# The margins at which the recogniser reads about 98%, 95% and 85% of digits rightly.
_MARGIN_FOR_CLUES = 3.8
_MARGINS_FOR_WHOLE_GRIDS = (3.35, 2.65)
_LAYER_BATCH = 64
_LAYER_LAPS = 5
_GRADED = ("graded_simple", "graded_easy", "graded_intermediate", "graded_expert")


def simulate_recogniser(digits: Tensor, margin: float, seed: int) -> Tensor:
    """What a calibrated recogniser makes of digits [B, N, N]: the true posteriors [B, N, N, N], equal in a blank.

    Each digit gets a standard normal score, to which the true one adds `margin`.
    """
    size = digits.shape[1]
    noise = torch.from_numpy(np.random.default_rng(seed).standard_normal((*digits.shape, size), np.float32))
    scores = noise + margin * torch.nn.functional.one_hot(digits.long(), size + 1)[..., 1:]
    return torch.where(digits[..., None] > 0, (margin * scores).softmax(3), 1 / size)


def _likeliest_row(
    setting: Setting, name: str, shown: Tensor, truth: Tensor, margin: float, proper: bool
) -> dict[str, Any]:
    def share_right(result: sudoku.Result) -> str:
        return f"{(result.grids == truth).flatten(1).all(1).float().mean():.1%}"

    soft = simulate_recogniser(shown, margin, setting.seed)
    best_digits = torch.where(shown > 0, soft.argmax(3) + 1, 0)
    solve = partial(sudoku.solve, soft, proper=proper)
    with threads(1):
        seconds = setting.race({"ours": solve})["ours"]
    return {
        "input": name,
        "digits right": f"{(best_digits == shown)[shown > 0].float().mean():.1%}",
        "proper": proper,
        "right from best digits": share_right(sudoku.solve(best_digits)),
        "right from probabilities": share_right(solve()),
        "puzzles a second": len(soft) / seconds,
    }


def likeliest(setting: Setting) -> Rows:
    """Whole grids right from a simulated recogniser's probabilities, on one thread."""
    for name, puzzles in setting.sudokus("graded_easy", "graded_expert", "17_clue").items():
        sample = puzzles[torch.arange(setting.size(_PUZZLES, 8)) % len(puzzles)]
        truth = sudoku.solve(sample).grids
        for proper in (False, True):
            yield _likeliest_row(setting, name, sample, truth, _MARGIN_FOR_CLUES, proper)
    for margin in _MARGINS_FOR_WHOLE_GRIDS:
        yield _likeliest_row(setting, "all 81 cells", truth, truth, margin, proper=False)


def layer_step(batch: int) -> None:
    log_weights = torch.randn(batch, 9, 9, 9, generator=torch.Generator().manual_seed(0), requires_grad=True)
    sudoku.log_marginals(log_weights)[..., 0].sum().backward()


def layer(setting: Setting) -> Rows:
    """`sudoku.log_marginals` for 10 rounds, forward and backward, on one thread. Memory is beyond a batch of one."""

    def peak_gigabytes(batch: int) -> float:
        return run_python("-c", f"import {__name__} as job; job.layer_step({batch})")[2]

    with threads(1):
        seconds = setting.race({"ours": partial(layer_step, _LAYER_BATCH)}, _LAYER_LAPS)["ours"]
    yield {"puzzles": _LAYER_BATCH, "seconds": seconds, "MB": 1e3 * (peak_gigabytes(_LAYER_BATCH) - peak_gigabytes(1))}


def tools(setting: Setting) -> Rows:
    """Puzzles a second through the tools for training and judging models, on one thread."""
    puzzles = sudoku.generate(1000, seed=setting.seed).repeat(setting.size(1000, 1), 1, 1)
    solutions = sudoku.solve(puzzles).grids
    jobs: dict[str, tuple[int, partial[Any]]] = {
        "augment, with solutions": (len(puzzles), partial(sudoku.augment, puzzles, solutions)),
        "check": (len(puzzles), partial(sudoku.check, puzzles, solutions)),
        "rate": (10_000, partial(sudoku.rate, puzzles[:10_000])),
        "generate, 36 clues": (1000, partial(sudoku.generate, 1000, clues=36)),
        "generate, locked candidates": (1000, partial(sudoku.generate, 1000, difficulty="locked")),
    }
    for name, (count, run) in jobs.items():
        with threads(1):
            seconds = setting.race({name: run})[name]
        yield {"tool": name, "puzzles a second": count / seconds}


def ratings(setting: Setting) -> Rows:
    """How many puzzles of each of qqwing's grades `sudoku.rate` puts at each of its levels."""
    for name, puzzles in setting.sudokus(*_GRADED).items():
        counts = sudoku.rate(puzzles).difficulty.bincount(minlength=len(sudoku.Difficulty))
        yield {"set": name, **{level.name.lower(): int(counts[level]) for level in sudoku.Difficulty}}
