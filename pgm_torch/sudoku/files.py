"""Reading a file's puzzles as one tensor, and telling the shape of their boxes from their clues."""

import warnings
from collections.abc import Iterable
from itertools import chain
from typing import Any

import numpy as np
import torch

from pgm_torch.common.errors import InputError
from pgm_torch.common.tensors import to_numpy
from pgm_torch.io.streams import PathLike
from pgm_torch.io.sudoku.pipeline import read_batches
from pgm_torch.io.sudoku.records import Hints
from pgm_torch.io.sudoku.tables import Batch, concatenate_puzzles
from pgm_torch.sudoku.api import count_solutions, solve
from pgm_torch.sudoku.geometry import Box, box_shapes, choose_box, clashes, known_digits, unit_lists

_GUESSES_TO_TRY = 1000


def rank_boxes(puzzles: np.ndarray, **rules: Any) -> tuple[list[Box], bool]:
    """The usual boxes for puzzles [B, N, N], the best fit first; and whether the clues tell them apart."""
    shapes = box_shapes(puzzles.shape[1])
    if len(shapes) == 1:
        return shapes, True
    sample = torch.tensor(puzzles)
    wide, tall = (int((~clashes(known_digits(sample), box)).sum()) for box in shapes)
    if wide == tall:
        wide, tall = (int(solve(sample, box=box, max_guesses=_GUESSES_TO_TRY, **rules).solved.sum()) for box in shapes)
    if tall > wide:
        shapes.reverse()
    return shapes, wide != tall


def _settled(batch: Batch) -> Iterable[Batch]:
    if not batch.size or not batch.problems:
        return [batch]
    return batch.settled(to_numpy(count_solutions(batch.puzzles, device="cpu", **batch.rules) == 1))


def _rules_of_all(batches: list[Batch]) -> dict[str, Any]:
    """A record with no regions has boxes, and one with no cages has none."""
    names = dict.fromkeys(name for batch in batches for name in batch.rules)
    if "extra_regions" in names and not all("extra_regions" in batch.rules for batch in batches):
        raise InputError(f"{batches[0].source}: only some of its puzzles have diagonals, but a batch has one such rule")

    def maps(batch: Batch, name: str) -> np.ndarray:
        if name in batch.rules:
            return batch.rules[name]
        labels = np.full(batch.size**2, -1 if name == "cages" else 0, np.int16)
        if name == "regions":
            labels[unit_lists(choose_box(batch.size, None))[2 * batch.size :]] = np.arange(batch.size)[:, None]
        return np.broadcast_to(labels.reshape(batch.size, -1), batch.puzzles.shape[:3])

    return {
        name: "diagonals"
        if name == "extra_regions"
        else torch.from_numpy(np.concatenate([maps(each, name) for each in batches]))
        for name in names
    }


def read(
    path: PathLike,
    *,
    column: str | int | None = None,
    alphabet: str | None = None,
    size: int | None = None,
    numbering: str | None = None,
    ignore_rule_words: bool = False,
    cells_from: int | None = None,
    with_rules: bool = False,
) -> Any:
    """Read the puzzles in a file of any form. The keywords settle what a file may leave open.

    Args:
        path: A file of text, a table, JSON, Parquet or arrays, which may be compressed. "-" is standard input.
        column: The name of the column, key or array that holds the puzzles; or the column's number from 1.
        alphabet: The symbols of the digits in order, such as "0-9A-F".
        size: The side N of the grid.
        numbering: "standard"; "zero-based", for digits from 0 with -1 as the blank; or "plus-one", with 1 as the blank.
        ignore_rule_words: Take a record whose words suggest a variant, even if it has not just one ordinary solution.
        cells_from: 0 or 1: the number of the first row, column or cell in the lists of a record's cages.
        with_rules: Return a pair: the puzzles, and the keywords of `solve` for their regions, cages and diagonals.

    Returns:
        uint8 `[B, N, N]`, with 0 for a blank. If any puzzle has pencilmarks, it is bool `[B, N, N, N]`. An array of
        probabilities gives soft clues, as floats `[B, N, N, N]`.

    Raises:
        InputError: A record is malformed, or the sizes are mixed. The message names the line.

    Example:
        >>> from pathlib import Path
        >>> from pgm_torch import sudoku
        >>> _ = Path("puzzles.csv").write_text("id,puzzle\\n7,1..4.41.2..3.32.")
        >>> sudoku.read("puzzles.csv")[0, 0].tolist()
        [1, 0, 0, 4]
    """
    # Without `with_rules`, the caller may know the regions or the diagonals, and pass them to `solve`.
    known = frozenset([] if with_rules else ["diagonals", "regions"])
    hints = Hints(column, alphabet, size, numbering, (), ignore_rule_words, cells_from, given_rules=known)
    parts: list[np.ndarray] = []
    with_own_rules: list[Batch] = []
    for batch in chain.from_iterable(map(_settled, read_batches(path, hints))):
        for remark in batch.remarks:
            hints.remarks.note(f"{batch.source}: {remark}")
        place = f"{batch.source}:{batch.lines[0]}"
        if not batch.size:
            raise InputError(f"{place}: {batch.problems[0]}")
        if parts and batch.size != parts[0].shape[1]:
            raise InputError(f"{place}: a puzzle of size {batch.size} after ones of size {parts[0].shape[1]}")
        if with_rules:
            with_own_rules.append(batch)
        elif "cages" in batch.rules:
            raise InputError(f"{place}: it has killer cages; give with_rules=True to read them")
        elif batch.rules:
            hints.remarks.note(f"{batch.source}: its records have rules of their own, which with_rules=True returns")
        parts.append(batch.puzzles)
    for doubt in hints.remarks.notes:
        warnings.warn(doubt, stacklevel=2)
    puzzles = concatenate_puzzles(parts) if parts else np.zeros((0, size or 9, size or 9), np.uint8)
    return (torch.from_numpy(puzzles), _rules_of_all(with_own_rules)) if with_rules else torch.from_numpy(puzzles)
