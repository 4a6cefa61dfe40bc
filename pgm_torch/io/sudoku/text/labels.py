"""What stands around the puzzles on a file's lines, by which a damaged line is told from a title or a comment."""

import re
from functools import lru_cache
from typing import NamedTuple

NOTE_ENDS = " \t,;:|\"'"
_CELLS = re.compile(r"[0-9.]*")
_WHOLE_PUZZLE = re.compile(r"[0-9.]{81}")
# More than a row of a 9x9 grid has.
_TELLING_LENGTH = 10
_MOST_KINDS_OF_LINE = 8


class Labelled(NamedTuple):
    """A line that holds a puzzle, or should."""

    before: str
    puzzle: str
    after: str


def blur_numbers(label: str) -> str:
    """The same for labels that differ only in their numbers."""
    return re.sub(r"\d+", "0", label.strip().lower())


@lru_cache(256)
def _line_like(label: str, has_space: bool) -> re.Pattern[str]:
    start = r"\s+".join(re.escape(word).replace("0", r"\d+") for word in label.split())
    gap = r"(?:\s+|$)" if has_space and label[-1].isalnum() else r"\s*"
    return re.compile(rf"(\s*{start}{gap})([0-9.]*)((?:\s.*)?)", re.IGNORECASE)


def _by_label(text: str, neighbour: Labelled) -> Labelled | None:
    label = blur_numbers(neighbour.before)
    match = _line_like(label, neighbour.before[-1].isspace()).fullmatch(text) if label else None
    if not match or len(match[3].split()) > max(len(neighbour.after.split()), 1):
        return None
    is_distinctive = re.search("[0:]", label) and re.search("[^0.]", label)
    return Labelled(*match.groups()) if is_distinctive or len(match[2]) >= _TELLING_LENGTH else None


def _by_position(text: str, neighbour: Labelled) -> Labelled | None:
    words = text.split()
    position = len(neighbour.before.split())
    words_of_neighbour = position + 1 + len(neighbour.after.split())
    is_comment = text.lstrip().startswith(("#", "/", "%"))
    if len(words) <= 1 or len(words) != words_of_neighbour or is_comment:
        return None
    is_cells = len(words[position]) >= _TELLING_LENGTH and _CELLS.fullmatch(words[position])
    return Labelled(*text.partition(words[position])) if is_cells else None


def first_labelled(lines: list[str]) -> list[Labelled]:
    """One example of each of the first few kinds of line with a 9x9 puzzle."""
    matches = [match for line in lines if (match := _WHOLE_PUZZLE.search(line))]
    found = [Labelled(*match.string.partition(match[0])) for match in matches]
    by_kind = {blur_numbers(labelled.before): labelled for labelled in found}
    return list(by_kind.values())[:_MOST_KINDS_OF_LINE]


def like_neighbours(text: str, neighbours: list[Labelled]) -> Labelled | None:
    """A line with no whole puzzle, split around the place where its neighbours have theirs."""
    splits = (rule(text, neighbour) for rule in (_by_label, _by_position) for neighbour in neighbours)
    return next(filter(None, splits), None)
