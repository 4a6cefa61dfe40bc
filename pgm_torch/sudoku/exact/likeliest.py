"""The exact method for soft clues: the likeliest valid grid, or the likeliest reading that has just one solution.

A cell whose digits are all equally probable is a blank, and any other is a clue. A *reading* gives each clue one
digit. A digit's *cost* is how many nats less probable it is than its cell's best. The search runs on the CPU.
"""

import warnings
from collections.abc import Callable
from itertools import count
from math import inf
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.devices import in_chunks
from pgm_torch.common.progress import task
from pgm_torch.common.tensors import to_numpy
from pgm_torch.sudoku.exact.backends import find_solutions
from pgm_torch.sudoku.geometry import known_digits
from pgm_torch.sudoku.result import Result, Status
from pgm_torch.sudoku.variants import Rules

# Probabilities count as equal within this share of the larger, which allows for the rounding of float32.
_ROUNDING = 1e-6
# A cell whose digits all lie within this many nats was probably meant as a blank.
_NEARLY_BLANK = 0.25
# The default budgets for one puzzle. Readings of large grids and of variants are far slower to solve.
_MOST_GUESSES = 1 << 16
_MOST_READINGS = 1 << 16
_MOST_SLOW_READINGS = 1 << 9
# The list of readings grows by this factor. At this length it pauses, for a try with the likeliest grid's reading.
_GROWTH_OF_LIST = 4
_READINGS_BEFORE_SEARCH = 256
_CELLS_PER_LIST = 1 << 24


class _Answers(NamedTuple):
    """Filled in as puzzles are decided. Until then, a puzzle's status is GAVE_UP."""

    grids: np.ndarray
    """uint8 [B, N * N]."""
    status: np.ndarray
    guesses: np.ndarray

    @classmethod
    def undecided(cls, costs: np.ndarray) -> "_Answers":
        status = np.full(len(costs), Status.GAVE_UP, np.uint8)
        return cls(np.zeros(costs.shape[:2], np.uint8), status, np.zeros(len(costs), np.int64))

    def open_puzzles(self) -> np.ndarray:
        return np.flatnonzero(self.status == Status.GAVE_UP)


def overruled_clues(probabilities: Tensor, result: Result) -> Tensor:
    """bool [B, N, N]: where a solution's digit is less probable than another of its cell."""
    chosen = probabilities.gather(3, (result.grids.long() - 1).clamp(min=0)[..., None])[..., 0]
    return (chosen < probabilities.amax(3) * (1 - _ROUNDING)) & result.solved[:, None, None]


def _costs(probabilities: Tensor) -> np.ndarray:
    """float64 [B, N * N, N]."""
    with np.errstate(divide="ignore"):
        logs = np.log(to_numpy(probabilities.flatten(1, 2)), dtype=np.float64)
    costs = logs.max(2, keepdims=True) - logs
    costs[costs.max(2) <= _ROUNDING] = 0
    return costs


def _search(costs: np.ndarray, rules: Rules, most_guesses: int) -> _Answers:
    """The likeliest grids."""
    from pgm_torch.kernels.cpu.sudoku.groups import digit_sets
    from pgm_torch.kernels.cpu.sudoku.likeliest import search_cheapest
    from pgm_torch.kernels.cpu.threads import until_interrupted

    answers = _Answers.undecided(costs)
    numbers = count()
    shared, regions, labels, sums = rules.arrays(len(costs))
    sets = digit_sets(rules.size)

    def solve_some(stop: np.ndarray) -> None:
        while (index := next(numbers)) < len(costs) and not stop[0]:
            own, grid = (shared, regions[index], labels[index], sums[index]), answers.grids[index]
            answers.guesses[index], ended = search_cheapest(costs[index], own, sets, most_guesses, grid, stop)
            if ended:
                answers.status[index] = Status.SOLVED if grid[0] else Status.UNSOLVABLE
            progress.done = index

    with task("likeliest grids", len(costs)) as progress:
        until_interrupted(solve_some, min(torch.get_num_threads(), len(costs)))
    return answers


def _solve_readings(readings: np.ndarray, rules: Rules) -> tuple[np.ndarray, np.ndarray]:
    """For readings [R, N * N]: a solution of each, and whether it is the only one."""
    found = find_solutions(torch.from_numpy(readings).view(-1, rules.size, rules.size), rules, "auto", 2, None)
    return found.grids.flatten(1).numpy(), found.counts.numpy() == 1


def _is_proper(costs: np.ndarray, answers: _Answers, rules: Rules) -> np.ndarray:
    """bool [B]: whether the reading that each solution makes of the clues has no other."""
    is_proper = answers.status == Status.SOLVED
    readings = np.where(costs[is_proper].any(2), answers.grids[is_proper], 0)
    is_proper[is_proper.copy()] = _solve_readings(readings, rules[is_proper])[1]
    return is_proper


def _reading_lister(costs: np.ndarray) -> Callable[[int, np.ndarray], int]:
    """A function that fills an array [R, N * N] with a puzzle's likeliest readings, and says how many there were."""
    from pgm_torch.kernels.cpu.sudoku.likeliest import list_readings

    digits = (costs.argsort(2) + 1).astype(np.uint8)
    ranked = np.sort(costs, 2)
    is_blank = ranked[..., -1] == 0
    ranked[is_blank] = inf  # So no reading changes it.
    cheapest = np.where(is_blank, 0, digits[..., 0])
    order = ranked[..., 1].argsort(1)
    return lambda index, into: list_readings(cheapest[index], order[index], digits[index], ranked[index], into)


def _try_readings(
    lister: Callable[[int, np.ndarray], int], start: int, stop: int, rules: Rules, answers: _Answers
) -> None:
    """Solve each open puzzle's readings from `start` to `stop`, and take the first that has one solution."""
    puzzles = answers.open_puzzles()
    area = rules.size**2

    def work(part: slice) -> None:
        readings = np.zeros((len(puzzles[part]), stop, area), np.uint8)
        lengths = np.array([lister(index, into) for index, into in zip(puzzles[part], readings)], int)
        rows, ranks = np.nonzero(np.arange(start, stop) < lengths[:, None])
        grids, is_proper = _solve_readings(readings[rows, start + ranks], rules[puzzles[part][rows]])
        answers.guesses[puzzles[part]] = lengths - 1
        answers.status[puzzles[part][lengths < stop]] = Status.UNSOLVABLE
        proper = np.flatnonzero(is_proper)
        first = proper[np.unique(rows[proper], return_index=True)[1]]
        solved = puzzles[part][rows[first]]
        answers.grids[solved] = grids[first]
        answers.status[solved] = Status.SOLVED
        answers.guesses[solved] = start + ranks[first]

    list(in_chunks(work, len(puzzles), _CELLS_PER_LIST // (stop * area)))


def _try_likeliest_grids(costs: np.ndarray, rules: Rules, most_guesses: int, answers: _Answers) -> None:
    """No solvable reading is likelier than the likeliest grid's. With many clues, it is far down the list."""
    puzzles = answers.open_puzzles()
    likeliest = _search(costs[puzzles], rules[puzzles], most_guesses)
    is_proper = _is_proper(costs[puzzles], likeliest, rules[puzzles])
    answers.grids[puzzles[is_proper]] = likeliest.grids[is_proper]
    answers.status[puzzles[is_proper]] = Status.SOLVED
    answers.status[puzzles[likeliest.status == Status.UNSOLVABLE]] = Status.UNSOLVABLE


def _warn_of_inexact_blanks(costs: np.ndarray) -> None:
    flattest = costs.max(2).min(1)
    if ((flattest > 0) & (flattest < _NEARLY_BLANK)).any():
        warnings.warn(
            "some puzzles have cells with nearly equal probabilities, but no blank, so proper changes nothing for "
            "them. Give each blank cell exactly equal probabilities",
            stacklevel=2,
        )


def _likeliest_proper(costs: np.ndarray, rules: Rules, most_guesses: int, most_readings: int) -> _Answers:
    answers = _Answers.undecided(costs)
    lister = _reading_lister(costs)
    start, has_searched = 0, False
    with task("readings of the clues", len(costs)) as progress:
        while start < most_readings and progress.done < len(costs):
            stop = min(max(start * _GROWTH_OF_LIST, 1), most_readings)
            _try_readings(lister, start, stop, rules, answers)
            if not has_searched and stop >= min(_READINGS_BEFORE_SEARCH, most_readings):
                _try_likeliest_grids(costs, rules, most_guesses, answers)
                has_searched = True
            start = stop
            progress.done = len(costs) - len(answers.open_puzzles())
    return answers


def solve_likeliest(
    probabilities: Tensor, rules: Rules, proper: bool, max_guesses: int | None, check_unique: bool
) -> Result:
    """For probabilities [B, N, N, N]. With `proper`, each reading after the first counts as a guess."""
    costs = _costs(probabilities)
    if max_guesses is not None:
        most_guesses = int(max_guesses)
        most_readings = min(int(max_guesses) + 1, _CELLS_PER_LIST // rules.size**2)
    elif rules.are_plain and rules.size <= 9:
        most_guesses, most_readings = _MOST_GUESSES, _MOST_READINGS
    else:
        most_guesses, most_readings = _MOST_GUESSES, _MOST_SLOW_READINGS
    if proper:
        _warn_of_inexact_blanks(costs)
        answers = _likeliest_proper(costs, rules, most_guesses, most_readings)
    else:
        answers = _search(costs, rules, most_guesses)

    grids, status, guesses = (torch.from_numpy(array).to(probabilities.device) for array in answers)
    grids = grids.view(probabilities.shape[:3])
    failed = (status != Status.SOLVED).nonzero()[:, 0]
    grids[failed] = known_digits(probabilities[failed])
    status[failed[rules[failed].clashes(grids[failed])]] = Status.INVALID
    unique = torch.from_numpy(_is_proper(costs, answers, rules)).to(grids.device) if check_unique else None
    return Result(grids, status, guesses=guesses, unique=unique)
