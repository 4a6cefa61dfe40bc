"""Telling puzzles from their solutions, by the names of columns, keys and arrays, and by content."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from pgm_torch.io.sudoku.text.labels import blurred

# Best first: a table may have both a "puzzle" and a count of "clues".
PUZZLE_NAMES = ("puzzle", "quiz", "quizze", "question", "sudoku", "problem", "board", "grid", "input", "given", "clue")
SOLUTION_NAMES = ("solution", "answer", "solved", "target", "output")
_OF_SOLUTIONS = re.compile(rf"(?<!un)({'|'.join(SOLUTION_NAMES)})|^labels?$", re.IGNORECASE)


def plain_name(heading: str) -> str:
    return heading.strip().lower().removesuffix("s")


def names_solutions(name: str) -> bool:
    return bool(_OF_SOLUTIONS.search(name))


class Member(NamedTuple):
    """One of several things in a file that hold grids."""

    grids: int
    first: bytes
    """The cells of the first, or nothing if it is malformed."""

    @property
    def is_full(self) -> bool:
        return bool(self.first) and 0 not in self.first


def _agrees(puzzle: Member, solution: Member) -> bool:
    """Most clues are kept, as they are even by a wrong solution."""
    kept = [clue == digit for clue, digit in zip(puzzle.first, solution.first) if clue]
    return len(puzzle.first) == len(solution.first) and 2 * sum(kept) > len(kept)


def match_solutions(members: Mapping[str, Member]) -> dict[str, str | None]:
    """The names of the members that hold puzzles, each with the name of its solutions if there are any."""

    def solves(name: str, other: str) -> bool:
        solution, puzzle = members[name], members[other]
        if solution.grids != puzzle.grids or names_solutions(other) or name == other:
            return False
        is_of_another_kind = blurred(name) != blurred(other) or _agrees(puzzle, solution)
        return names_solutions(name) or (solution.is_full and not puzzle.is_full and is_of_another_kind)

    suspects = [name for name, member in members.items() if member.is_full or names_solutions(name)]
    solutions = [
        name
        for name in suspects
        if (names_solutions(name) and members[name].is_full) or any(solves(name, other) for other in members)
    ]
    matches: dict[str, str | None] = {}
    for name in (name for name in members if name not in solutions):
        free = [each for each in solutions if solves(each, name) and each not in matches.values()]
        matches[name] = max(free, key=lambda each: _agrees(members[name], members[each]), default=None)
    return matches
