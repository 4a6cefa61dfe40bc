"""Judging the answers that a file gives beside its puzzles."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pgm_torch import sudoku
from pgm_torch.common.tensors import to_numpy
from pgm_torch.io.sudoku.batches import NOT_GIVEN, Batch, rules_of
from pgm_torch.io.sudoku.fields.names import names_replies
from pgm_torch.io.sudoku.texts import Texts

# From the best to the worst, after the first. "Same" means the same as our solution.
_VERDICTS = ("", "same", "also valid", "wrong")
_UNCHECKED, _SAME, _ALSO_VALID, _WRONG = range(4)
# In a run's tally, these stand before the name of a field.
_CHECKED_IN = "checked in "
_WRONG_IN = "wrong in "
_EMPTY_IN = "empty in "

Verdicts = Mapping[str, np.ndarray]
"""For each field that holds answers, an index into `_VERDICTS` for each record."""


def _given_answers(batches: Sequence[Batch], name: str, shape: tuple[int, ...]) -> np.ndarray:
    absent = np.broadcast_to(np.uint8(NOT_GIVEN), shape)
    return np.concatenate([batch.answers.get(name, absent[: len(batch)]) for batch in batches])


def _are_valid(grids: np.ndarray, puzzles: np.ndarray, rules: dict[str, Any], chosen: np.ndarray) -> np.ndarray:
    """Whether the `chosen` grids solve their puzzles."""
    if not len(chosen):
        return np.zeros(0, bool)
    clues = puzzles[chosen]
    if clues.ndim == 4:  # Soft clues allow every digit that they give any probability.
        clues = clues > 0
    return to_numpy(sudoku.check(clues, grids[chosen], **rules_of(rules, chosen)).valid)


def judge(
    batches: Sequence[Batch], puzzles: np.ndarray, ours: np.ndarray, is_solved: np.ndarray, rules: dict[str, Any]
) -> Verdicts:
    """An answer that differs from `ours` [B, N, N] is judged by the rules."""
    verdicts = {}
    for name in dict.fromkeys(name for batch in batches for name in batch.answers):
        given = _given_answers(batches, name, ours.shape)
        found = np.where(is_solved, _SAME, _UNCHECKED)
        found[np.flatnonzero(given != ours) // ours[0].size] = _UNCHECKED
        others = np.flatnonzero((given[:, 0, 0] != NOT_GIVEN) & (found != _SAME))
        found[others] = np.where(_are_valid(given, puzzles, rules, others), _ALSO_VALID, _WRONG)
        verdicts[name] = found
    return verdicts


def _worst(verdicts: Verdicts, count: int) -> np.ndarray:
    return np.max([np.full(count, _UNCHECKED), *verdicts.values()], 0)


def count_verdicts(verdicts: Verdicts, batch: Batch, tally: Counter[str], warnings: list[str]) -> None:
    worst = _worst(verdicts, len(batch))
    tally.update(checked=int(np.count_nonzero(worst)), mismatched=int((worst == _WRONG).sum()))
    tally.update(same=int((worst == _SAME).sum()))
    for name in batch.expected_answers if batch.size else ():
        tally[_EMPTY_IN + name] += len(batch) - int(np.count_nonzero(verdicts.get(name, 0)))
        tally[_EMPTY_IN + name] += batch.earlier_empty.get(name, 0)
    for name, found in verdicts.items():
        wrong_lines = batch.lines[found == _WRONG].tolist()
        tally.update({_CHECKED_IN + name: int(np.count_nonzero(found)), _WRONG_IN + name: len(wrong_lines)})
        warnings += [f"{batch.source}:{line}: mismatch: {name!r} does not solve the puzzle" for line in wrong_lines]


def check_columns(verdicts: Verdicts, fields: Sequence[str], count: int) -> dict[str, Texts]:
    """`check` has a record's worst verdict. Where several `fields` hold answers, each has a column of its own too."""
    columns = {"check": _worst(verdicts, count)}
    if len(fields) > 1:
        columns |= {f"check_{name}": verdicts.get(name, np.full(count, _UNCHECKED)) for name in fields}
    return {name: Texts.of(_VERDICTS)[found] for name, found in columns.items()}


def shares_right(tally: Counter[str]) -> dict[str, dict[str, float]]:
    """For each field of answers, how many there are, and how many of those are right and how many empty.

    A field that is empty throughout counts only if it is named for replies. Otherwise it is a place for our solution.
    """
    shares = {}
    starts = (_CHECKED_IN, _EMPTY_IN)
    for name in dict.fromkeys(key.removeprefix(start) for key in tally for start in starts if key.startswith(start)):
        given, empty = tally[_CHECKED_IN + name], tally[_EMPTY_IN + name]
        if given or (empty and names_replies(name)):
            right = given - tally[_WRONG_IN + name]
            shares[name] = {"checked": given + empty, "right": right, "share_right": right / (given + empty)}
            shares[name] |= {"empty": empty} if empty else {}
    return shares
