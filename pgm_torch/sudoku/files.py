"""Reading a file's puzzles as one tensor."""

import warnings
from collections.abc import Iterable
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import InputError
from pgm_torch.common.tensors import to_numpy
from pgm_torch.io.streams import PathLike
from pgm_torch.io.sudoku.batches import Batch, concatenate_puzzles
from pgm_torch.io.sudoku.pipeline import read_batches
from pgm_torch.io.sudoku.records import Hints
from pgm_torch.sudoku.api import count_solutions


def _settled(batch: Batch) -> Iterable[Batch]:
    if not batch.size or not batch.problems:
        return [batch]
    return batch.settled(to_numpy(count_solutions(batch.puzzles, device="cpu") == 1))


def read(
    path: PathLike,
    *,
    column: str | int | None = None,
    alphabet: str | None = None,
    size: int | None = None,
    numbering: str | None = None,
    ignore_rule_words: bool = False,
) -> Tensor:
    """Read the puzzles in a file of any form. The keywords settle what a file may leave open.

    Args:
        path: A file of text, a table, JSON, Parquet or arrays, which may be compressed. "-" is standard input.
        column: The name of the column, key or array that holds the puzzles; or the column's number from 1.
        alphabet: The symbols of the digits in order, such as "0-9A-F".
        size: The side N of the grid.
        numbering: "standard"; "zero-based", for digits from 0 with -1 as the blank; or "plus-one", with 1 as the blank.
        ignore_rule_words: Take a record whose words suggest a variant, even if it has not just one ordinary solution.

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
    parts: list[np.ndarray] = []
    # The caller may pass a record's regions or diagonals to `solve`.
    hints = Hints(
        column, alphabet, size, numbering, (), ignore_rule_words, given_rules=frozenset(["diagonals", "regions"])
    )
    for batch in chain.from_iterable(map(_settled, read_batches(path, hints))):
        for remark in batch.remarks:
            hints.remarks.note(f"{batch.source}: {remark}")
        place = f"{batch.source}:{batch.lines[0]}"
        if not batch.size:
            raise InputError(f"{place}: {batch.problems[0]}")
        if parts and batch.size != parts[0].shape[1]:
            raise InputError(f"{place}: a puzzle of size {batch.size} after ones of size {parts[0].shape[1]}")
        parts.append(batch.puzzles)
    for doubt in hints.remarks.notes:
        warnings.warn(doubt, stacklevel=2)
    return torch.from_numpy(concatenate_puzzles(parts) if parts else np.zeros((0, size or 9, size or 9), np.uint8))
