"""The shortcut for JSON and Parquet: runs of records with 9x9 grids and no surprises are decoded a column at a time."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np

from pgm_torch.io.sudoku.batches import Batch
from pgm_torch.io.sudoku.bulk import as_grids, full_among_puzzles, long_runs
from pgm_torch.io.sudoku.fields.names import names_prompts, rank_as_puzzle
from pgm_torch.io.sudoku.fields.roles import Roles
from pgm_torch.io.sudoku.fields.variants import may_name_rules, unknown_rules
from pgm_torch.io.sudoku.pages import Page, column_of, keys_of
from pgm_torch.io.sudoku.records import Hints, Record

_NO_GRID = b"!" * 81
_AS_CHARACTERS = b"0123456789".ljust(256, b"!")


def _leaf_columns(objects: Sequence[dict[str, Any]], prefix: str = "") -> dict[str, list[Any]] | None:
    """None if some value is an object in one place and not in another."""
    columns: dict[str, list[Any]] = {}
    for key in keys_of(objects):
        column = column_of(objects, key)
        types = set(map(type, column))
        if dict not in types:
            columns[prefix + key] = column
        elif len(types) == 1 and (nested := _leaf_columns(column, f"{prefix}{key}.")) is not None:
            columns |= nested
        else:
            return None
    return columns


def _as_characters(value: Any) -> bytes:
    """A line of 81 cells, or whole numbers in a list, flat or by rows."""
    if isinstance(value, str):
        return value.encode() if len(value) == 81 and value.isascii() else _NO_GRID
    try:
        is_nested = len(value) == 9 and set(map(len, value)) == {9}
        cells = bytes(chain.from_iterable(value) if is_nested else list(value))
    except (TypeError, ValueError):
        return _NO_GRID
    return cells.translate(_AS_CHARACTERS) if len(cells) == 81 else _NO_GRID


def _column_grids(column: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    """The grids [L, 9, 9], and whether they are sound [L]."""
    characters = b""
    if set(map(type, column)) == {str} and set(map(len, column)) == {81}:
        characters = "".join(column).encode("ascii", "ignore")
    if len(characters) != 81 * len(column):
        characters = b"".join(map(_as_characters, column))
    return as_grids(np.frombuffer(characters, np.uint8).reshape(-1, 81))


def may_hold_rules(name: str, roles: Roles) -> bool:
    """Whether a field beside the grids must be looked at before its records take a shortcut."""
    if name == roles.puzzle or name in roles.answers:
        return False
    return may_name_rules(name) or names_prompts(name) or rank_as_puzzle(name) is not None


def has_unknown_rules(name: str, column: list[Any], hints: Hints) -> bool:
    values = column if list in set(map(type, column)) else set(column)
    return any(unknown_rules({name: value}, hints.given_rules) for value in values)


def regular_runs(page: Page, roles: Roles, source: str, hints: Hints) -> Iterator[Batch | Record]:
    """Batches for the runs among some records, and the other records as they are."""
    may_run = hints.in_bulk and hints.allow_plain_9x9 and not hints.as_older_run and roles.puzzle not in roles.answers
    columns = _leaf_columns(page.fields) if may_run else None
    if not columns or not columns.keys() >= {roles.puzzle, *roles.answers}:
        yield from page
        return
    puzzles, regular = _column_grids(columns[roles.puzzle])
    are_objects = np.array(page.are_objects)
    regular &= are_objects if are_objects.any() else ~full_among_puzzles(puzzles)
    answers = {}
    for name, column in columns.items():
        if name in roles.answers:
            answers[name], are_sound = _column_grids(column)
            regular &= are_sound
        elif name not in roles.known:
            regular &= np.array([value is None or value == "" for value in column])
        if may_hold_rules(name, roles) and has_unknown_rules(name, column, hints):
            regular[:] = False
    lines = np.array(page.lines)
    done = 0
    batch = Batch(source, lines, puzzles, answers=answers, records=page)
    for run in long_runs(regular):
        yield from page[done : run.start]
        yield batch[run]
        done = run.stop
    yield from page[done:]
