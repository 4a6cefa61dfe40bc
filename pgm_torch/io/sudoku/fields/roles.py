"""The one place that chooses the puzzle's field, and the fields that hold answers, from a file's first records."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from pgm_torch.common.errors import InputError, nearest_hint
from pgm_torch.io.streams import readable
from pgm_torch.io.sudoku.fields import names
from pgm_torch.io.sudoku.fields.names import blur_numbers, mentions_answers, rank_as_puzzle
from pgm_torch.io.sudoku.fields.rules import rules_named
from pgm_torch.io.sudoku.grids.lines import looks_like_a_puzzle
from pgm_torch.io.sudoku.grids.values import GridReader, has_many_cells, has_words, is_empty
from pgm_torch.io.sudoku.records import PUZZLE, Grid, Hints, NoPuzzles

Leaves = dict[str, Any]

# With no grid in sight, only a field with one of the first few names is taken for puzzles that are all damaged.
_SURE_NAMES = 4
_SHARE_OF_REPLIES_WITH_GRIDS = 1 / 2


class Roles(NamedTuple):
    puzzle: str
    answers: list[str]
    """The puzzle's own field is among them if a solution follows the puzzle there."""
    known: set[str]
    """The fields whose role is settled. One that has only been empty is not."""


class _Field:
    """What the sample shows of one field."""

    def __init__(self, name: str, sample: Sequence[Leaves], hints: Hints) -> None:
        reader = GridReader(hints)
        self.name = name
        self.values = [leaves.get(name) for leaves in sample]
        self.grids = [reader.puzzle(value, name) for value in self.values]
        self.sound = [grid for grid in self.grids if grid.cells]
        self.size = max((grid.size for grid in self.sound), default=0)
        self.has_blanks = any(grid.has_blanks for grid in self.sound)
        self.has_words = any(map(has_words, self.values))
        self.rank = names.rank_as_puzzle(name)

    @property
    def is_mostly_open(self) -> bool:
        return 2 * sum(grid.has_blanks for grid in self.sound) > len(self.sound)

    @property
    def keeps_the_rules(self) -> bool:
        """A mask of ones and zeros has the size of a grid too."""
        return not all(grid.repeats_in_a_row for grid in self.sound)

    def starts(self, other: "_Field") -> bool:
        """Whether the other field holds the same puzzles, or later states of them."""
        pairs = [(ours, theirs) for ours, theirs in zip(self.grids, other.grids) if ours.cells and theirs.cells]
        return all(ours.cells == theirs.cells or theirs.share_kept(ours) == 1 for ours, theirs in pairs)


def _asked_for(column: str | int, headings: list[str], leaf_names: list[str], source: str) -> list[str]:
    """The leaves that `--column` means: a field by its name or number, or all that is nested in one."""
    wanted = str(column).strip().lower()
    by_name = {readable(name).strip().lower(): name for name in [*headings, *leaf_names]}
    if wanted not in by_name and wanted.isdecimal() and 1 <= int(wanted) <= len(headings):
        by_name[wanted] = headings[int(wanted) - 1]
    if wanted in by_name:
        chosen = by_name[wanted]
        return [name for name in leaf_names if name == chosen or name.startswith(f"{chosen}.")] or [chosen]
    if nested := [name for name in leaf_names if name.lower().endswith(f".{wanted}")]:
        return nested
    expected = f"{', '.join(by_name)}, or 1 to {len(headings)}"
    raise NoPuzzles(f"{source}: no column or field {column!r}{nearest_hint(wanted, by_name)}; expected {expected}")


def _best_named(fields: list[_Field]) -> _Field | None:
    named = [field for field in fields if field.rank is not None]
    return min(named, key=lambda field: (field.has_words, field.name.count("."), field.rank or 0), default=None)


def _only_one(fields: list[_Field], source: str) -> _Field:
    """Among fields of puzzles that no name tells apart."""
    fields = [field for field in fields if not names.names_examples(field.name)] or fields
    without_words = [field for field in fields if not field.has_words] or fields
    for rivals in (fields, without_words):
        for field in sorted(rivals, key=lambda field: field.has_words):
            if all(field.starts(other) for other in rivals):
                return field
    fields = without_words
    listed = " and ".join(repr(field.name) for field in fields)
    raise InputError(f"{source}: the fields {listed} all hold puzzles; choose one with --column")


def _puzzle_field(fields: list[_Field], source: str, may_take_solutions: bool) -> _Field:
    """The first of these that there is: a field with blanks, one that is named for puzzles, or one with any grids."""
    # Ids and hashes can pass for small puzzles, so only the largest grids count.
    size = max((field.size for field in fields if not field.has_words), default=0)
    with_grids = [field for field in fields if field.sound and field.size >= size]
    questions = [field for field in with_grids if field.rank is not None or not names.mentions_answers(field.name)]
    with_blanks = [field for field in questions if field.has_blanks]
    # A model's answer may have a blank now and then.
    with_blanks = [field for field in with_blanks if field.rank is not None or field.is_mostly_open] or with_blanks
    if named := _best_named(with_blanks):
        return named
    if proper := [field for field in with_blanks if field.keeps_the_rules]:
        return _only_one(proper, source)

    damaged = [
        field
        for field in fields
        if not field.sound and not names.mentions_answers(field.name) and any(map(has_many_cells, field.values))
    ]
    surely_named = [field for field in fields if field.rank is not None and field.rank < _SURE_NAMES]
    if named := _best_named(questions) or _best_named(damaged) or _best_named(surely_named):
        return named
    damaged_lines = [field for field in damaged if any(map(_is_damaged_line, field.values))]
    if others := with_blanks or damaged_lines or questions:
        return others[0]
    if not with_grids:
        raise NoPuzzles(f"{source}: no field holds a puzzle; --column can name one")
    if may_take_solutions or (with_grids[0].has_blanks and not with_grids[0].has_words):
        return with_grids[0]
    raise NoPuzzles(f"{source}: it holds solutions, but no puzzles; --column can name their field all the same")


def _is_damaged_line(value: Any) -> bool:
    return isinstance(value, str) and looks_like_a_puzzle(value)


def holds_answer(name: str, value: Any, puzzle: Grid, reader: GridReader) -> bool:
    """Whether one value shows that its field holds answers."""
    if is_empty(value) or names.names_prompts(name) or names.names_examples(name) or rules_named(name):
        return False
    is_reply = has_words(value) or isinstance(value, Grid) or (isinstance(value, str) and names.names_replies(name))
    if names.names_answers(name) and is_reply and not names.is_within_prompt(name):
        return True
    if has_words(value):
        return any(grid.answers(puzzle) for grid in reader.grids(value))
    answer = reader.answer(value, puzzle)
    if answer.answers(puzzle):
        return True
    if names.mentions_answers(name):
        return answer.size == puzzle.size > 0 or _is_damaged_line(value)
    return answer.is_full and answer.size == puzzle.size and not answer.repeats_in_a_row


def _are_mostly_grids(field: _Field) -> bool:
    """A remark may quote a solution now and then, but a model's replies show a grid as a rule."""
    wordy = [grid for value, grid in zip(field.values, field.grids) if has_words(value)]
    return sum(bool(grid.cells) for grid in wordy) >= _SHARE_OF_REPLIES_WITH_GRIDS * len(wordy)


def _answer_fields(puzzles: _Field, fields: list[_Field], source: str, hints: Hints) -> list[str]:
    found = []
    reader = GridReader(hints)
    for field in fields:
        pairs = list(zip(field.values, puzzles.grids))
        if field is puzzles:
            if any(grid.answers(puzzle) for value, puzzle in pairs for grid in reader.grids(value)):
                found.append(field.name)
        elif any(holds_answer(field.name, value, puzzle, reader) for value, puzzle in pairs):
            if names.mentions_answers(field.name) or _are_mostly_grids(field):
                found.append(field.name)
            elif not hints.answers:
                hints.remarks.note(f"{source}: few values of {field.name!r} are answers; --answers has it judged")
    has_replies = any(map(names.names_replies, found))
    return [name for name in found if not (has_replies and names.names_thoughts(name))]


def choose_roles(sample: Sequence[Leaves], headings: list[str], source: str, hints: Hints, is_table: bool) -> Roles:
    """`headings` are the names of the records' own fields, in order."""
    leaf_names = list(dict.fromkeys(name for leaves in sample for name in leaves))
    fields = [_Field(name, sample, hints) for name in leaf_names]
    if hints.column is not None:
        asked = _asked_for(hints.column, headings, leaf_names, source)
        options = [_Field(name, sample, hints) for name in asked]
        puzzles = options[0] if len(options) == 1 else _puzzle_field(options, source, may_take_solutions=True)
        fields = [puzzles if field.name == puzzles.name else field for field in fields]
    elif all(isinstance(leaves.get(PUZZLE), Grid) for leaves in sample):
        puzzles = fields[leaf_names.index(PUZZLE)]
    else:
        puzzles = _puzzle_field(fields, source, may_take_solutions=is_table)
    named = [leaf for name in hints.answers for leaf in _asked_for(name, headings, leaf_names, source)]
    answers = list(dict.fromkeys(_answer_fields(puzzles, fields, source, hints) + named))
    known = {field.name for field in fields if not all(map(is_empty, field.values))}
    return Roles(puzzles.name, answers, known | {puzzles.name, *answers})


class Shape(NamedTuple):
    length: int
    first: Grid | None
    """None if it holds no grids."""

    @property
    def is_full(self) -> bool:
        return self.first is not None and self.first.is_full


def _may_answer(name: str, other: str, columns: Mapping[str, Shape]) -> bool:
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


def _fit(name: str, other: str, columns: Mapping[str, Shape]) -> float:
    answer, puzzle = columns[name].first, columns[other].first
    assert answer is not None and puzzle is not None
    return answer.share_kept(puzzle)


def group_columns(columns: Mapping[str, Shape], asked: str | None) -> dict[str, list[str]]:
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
