"""Judging answers by the rules."""

from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.devices import Device, in_chunks
from pgm_torch.common.errors import InputError
from pgm_torch.common.tensors import as_tensor, to_numpy
from pgm_torch.io.sudoku.grids.values import GridReader
from pgm_torch.io.sudoku.records import Grid, Hints
from pgm_torch.sudoku.arguments import as_puzzles, as_strings
from pgm_torch.sudoku.geometry import keeps_clues
from pgm_torch.sudoku.variants import Rules, read_rules

_CELLS_PER_CHUNK = 1 << 23


@dataclass(frozen=True)
class Verdict:
    """What `check` found in each of B answers.

    Attributes:
        valid: bool `[B]`. Whether the answer is a solution of its puzzle.
        kept_clues: bool `[B]`. Whether it has every clue in its place, or only digits that the pencilmarks allow.
        broken_units: bool `[B, U]`. The units that lack a digit. They are the N rows, the N columns, the N boxes row by
            row (or the regions, in the order of their first cells), and then any extra regions.
        broken_cages: bool `[B, N, N]`, with `cages`. The cells of the cages that repeat a digit or miss their sum.
    """

    valid: Tensor
    kept_clues: Tensor
    broken_units: Tensor
    broken_cages: Tensor | None = None


def _parse_replies(replies: list[str], clues: Tensor) -> Tensor:
    """uint8 [B, N, N]. A reply with no grid of the right size is all zeros."""
    size, reader = clues.shape[1], GridReader(Hints())
    digits = to_numpy(clues) if clues.ndim == 3 else np.zeros(clues.shape[:3], np.uint8)
    puzzles = cycle([Grid(each.tobytes()) for each in digits] or [Grid()])
    found = [reader.answer(reply, puzzle).cells for reply, puzzle in zip(replies, puzzles)]
    cells = bytearray(b"".join(each if len(each) == size**2 else bytes(size**2) for each in found))
    return torch.frombuffer(cells, dtype=torch.uint8).view(-1, size, size).to(clues.device)


def _as_answers(grids: Any, size: int, device: torch.device) -> Tensor:
    """uint8 [B, N, N], with 0 for whatever is no digit."""
    if isinstance(grids, list | tuple) and len(grids) and not isinstance(grids[0], Tensor):
        grids = _with_small_integers(grids, size)
    answers = as_tensor(grids, "grids").detach()
    received = list(answers.shape)
    if answers.shape[-2:] != (size, size) and answers.shape[-1:] != (size * size,) and received != [0]:
        raise InputError(f"grids must have shape [B, {size}, {size}] or [B, {size * size}]; got {received}")
    if answers.ndim > 3:
        raise InputError(f"grids must be digits [B, {size}, {size}]; got {received}. Take argmax(-1) + 1 of weights")
    if answers.dtype != torch.uint8:
        answers = answers.double() if answers.is_floating_point() else answers.long()
    is_digit = (answers >= 1) & (answers <= size) & (answers == answers.to(torch.uint8))
    return torch.where(is_digit, answers, 0).to(device, torch.uint8).reshape(-1, size, size)


def _with_small_integers(grids: Any, size: int) -> Any:
    """Nested lists may hold integers that no tensor can. Lists of anything else are left for `as_tensor` to refuse."""
    try:
        array = np.asarray(grids)
        return array.clip(0, size + 1).astype(float) if array.dtype == object else array
    except (TypeError, ValueError):
        return grids


def _judge(puzzles: Tensor, answers: Tensor, rules: Rules) -> list[Tensor]:
    """The fields of a `Verdict` after the first."""
    found = [keeps_clues(answers, puzzles), rules.broken_units(answers)]
    return [*found, rules.cages.broken(answers).view(answers.shape)] if rules.cages else found


def check(
    puzzles: Any,
    grids: Any,
    *,
    device: Device = None,
    box: tuple[int, int] | None = None,
    regions: Any = None,
    extra_regions: Any = None,
    cages: Any = None,
    cage_sums: Any = None,
) -> Verdict:
    """Judge answers by the rules. Any solution is valid, so a puzzle may have several right answers.

    The keywords are as for `solve`.

    Args:
        puzzles: Clues `[B, N, N]`, or pencilmarks `[B, N, N, N]`; or a string or a list of strings, such as prompts.
            One puzzle may take a whole batch of answers.
        grids: The answers, `[B, N, N]` or `[B, N * N]`. They may hold any numbers; one that is no digit breaks its
            units. They may also be strings, such as a model's replies, which are read as those in a file are.

    Example:
        >>> from pgm_torch import sudoku
        >>> puzzles = sudoku.generate(2)
        >>> answers = sudoku.solve(puzzles).grids
        >>> answers[1, 0, 0] = 0
        >>> sudoku.check(puzzles, answers).valid.tolist()
        [True, False]
    """
    clues = as_puzzles(puzzles, device)
    replies = as_strings(grids)
    answers = _parse_replies(replies, clues) if replies else _as_answers(grids, clues.shape[1], clues.device)
    if len(clues) not in (1, len(answers)):
        raise InputError(f"got {len(clues):,} puzzles and {len(answers):,} grids; give a grid for each puzzle")
    size = clues.shape[1]
    clues = clues.expand(len(answers), *clues.shape[1:])
    rules = read_rules(len(answers), size, box, regions, extra_regions, cages, cage_sums)
    parts = in_chunks(
        lambda part: _judge(clues[part], answers[part], rules[part]), len(answers), _CELLS_PER_CHUNK // size**2
    )
    kept, units, *broken_cages = map(torch.cat, zip(*parts))
    valid = kept & ~units.any(1)
    if not broken_cages:
        return Verdict(valid, kept, units)
    return Verdict(valid & ~broken_cages[0].flatten(1).any(1), kept, units, broken_cages[0])
