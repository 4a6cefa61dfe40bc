"""Which columns belong together, in a file that stores puzzles, solutions and ids as separate lists or arrays."""

from collections.abc import Mapping
from typing import NamedTuple

from pgm_torch.io.sudoku.fields.names import mentions_answers, rank_as_puzzle
from pgm_torch.io.sudoku.records import Grid
from pgm_torch.io.sudoku.text.labels import blur_numbers


class Column(NamedTuple):
    length: int
    first: Grid | None
    """None if it holds no grids."""

    @property
    def is_full(self) -> bool:
        return self.first is not None and self.first.is_full


def _may_answer(name: str, other: str, columns: Mapping[str, Column]) -> bool:
    answers, puzzles = columns[name], columns[other]
    if answers.length != puzzles.length or mentions_answers(other) or name == other:
        return False
    if answers.first is None or puzzles.first is None:
        return False
    if mentions_answers(name):
        return True
    # Among keys such as "p1" and "p2", a full grid is one more puzzle unless it has the other's clues.
    is_of_another_kind = blur_numbers(name) != blur_numbers(other) or answers.first.answers(puzzles.first)
    return answers.is_full and not puzzles.is_full and is_of_another_kind


def _fit(name: str, other: str, columns: Mapping[str, Column]) -> float:
    answer, puzzle = columns[name].first, columns[other].first
    assert answer is not None and puzzle is not None
    return answer.share_kept(puzzle)


def group_columns(columns: Mapping[str, Column], asked: str | None) -> dict[str, list[str]]:
    """The name of each column of puzzles, with those of its companions. `asked` names the only one to take."""
    of_grids = [name for name, column in columns.items() if column.first is not None]
    owners: dict[str, str | None] = {}
    for name in of_grids:
        if name != asked and (columns[name].is_full or mentions_answers(name)):
            options = [other for other in of_grids if _may_answer(name, other, columns)]
            if options:
                owners[name] = max(options, key=lambda other: (_fit(name, other, columns), other == asked))
            elif mentions_answers(name) and columns[name].is_full:
                owners[name] = None

    puzzles = [name for name in of_grids if name not in owners]
    ranks = {name: rank for name in puzzles if (rank := rank_as_puzzle(name)) is not None}
    if asked is not None:
        puzzles = [asked]
    elif ranks:
        puzzles = [min(ranks, key=ranks.__getitem__)]

    groups: dict[str, list[str]] = {name: [] for name in puzzles}
    by_length: dict[int, list[str]] = {}
    for name in puzzles:
        by_length.setdefault(columns[name].length, []).append(name)
    for name, column in columns.items():
        as_long = by_length.get(column.length, [])
        owner = owners.get(name)
        if owner is not None:
            if owner in groups:
                groups[owner].append(name)
        elif name not in groups and len(as_long) == 1:
            groups[as_long[0]].append(name)
    return groups
