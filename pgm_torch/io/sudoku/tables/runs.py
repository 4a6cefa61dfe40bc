"""Runs of regular rows with 9x9 puzzles, parsed in bulk. L is the number of lines, and F of fields."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pgm_torch.io.sudoku.batches import Batch
from pgm_torch.io.sudoku.bulk import IS_ALPHANUMERIC, SHORTEST_BLOCK, Lines, as_grids
from pgm_torch.io.sudoku.fields.interpreter import Interpreter
from pgm_torch.io.sudoku.fields.shortcut import has_unknown_rules, may_hold_rules
from pgm_torch.io.sudoku.fields.variants import may_name_rules
from pgm_torch.io.sudoku.records import PUZZLE, answer_name
from pgm_torch.io.sudoku.tables.layout import Layout, distinct_keys
from pgm_torch.io.sudoku.texts import Texts, as_lines, byte_set, decode_text

_LONGEST_ROW = 4096
_SHORTEST_PROMPT = 16
# A field that starts otherwise may be trimmed when it is read, or be made inert when it is written.
_IS_PLAIN_START = IS_ALPHANUMERIC | byte_set(b"._*?#([")


class Place(NamedTuple):
    """Where in a row a field's grid is."""

    first: int
    cells: tuple[int, ...] = ()
    """If each cell has a column of its own: which, counted from `first`."""


def grid_places(layout: Layout) -> dict[str, Place]:
    """The fields that a table with a column for each cell has in the place of those columns."""
    found = layout.cell_columns
    if found is None:
        return {}
    places = {PUZZLE: Place(found.puzzle, found.cells)}
    if found.solution is not None:
        places[answer_name(0)] = Place(found.solution, found.cells)
    return places


class _Quoting(NamedTuple):
    breaks: np.ndarray
    """Those of the lines' breaks that are outside quotes."""
    sound: np.ndarray
    """[L]: each pair of quotes is around one whole field."""
    needless: np.ndarray
    """The places of quotes with no delimiter between them."""


def _quoting(lines: Lines, delimiter: str) -> _Quoting:
    quotes = lines.find('"')
    if not len(quotes):
        return _Quoting(lines.breaks, np.ones(len(lines), bool), quotes)
    owners = lines.line_of(quotes)
    sound = np.bincount(owners, minlength=len(lines)) % 2 == 0
    quotes = quotes[sound[owners]]
    pairs = quotes.reshape(-1, 2)
    field_ends = [ord(delimiter), ord("\n")]
    is_around_field = np.isin(lines.raw[pairs + np.array([-1, 1])], field_ends).all(1)
    sound[lines.line_of(pairs[~is_around_field, 0])] = False
    breaks_before = np.searchsorted(lines.breaks, pairs)
    outside = lines.breaks[np.searchsorted(quotes, lines.breaks) % 2 == 0]
    return _Quoting(outside, sound, pairs[breaks_before[:, 0] == breaks_before[:, 1]].ravel())


class _Fields(NamedTuple):
    starts: np.ndarray
    """[L, F], within any quotes."""
    lengths: np.ndarray
    sound: np.ndarray
    """[L]: the line has F fields."""


def _fields(lines: Lines, breaks: np.ndarray, width: int) -> _Fields:
    last_breaks = np.searchsorted(breaks, lines.ends)
    stops = breaks.take(last_breaks[:, None] + np.arange(1 - width, 1), mode="clip")
    starts = np.column_stack([lines.starts, stops[:, :-1] + 1]).clip(max=len(lines.raw) - 1)
    is_quoted = lines.raw[starts] == ord('"')
    quotes_at_each_end = is_quoted.astype(starts.dtype)
    lengths = stops - starts - 2 * quotes_at_each_end
    has_all_fields = np.diff(last_breaks, prepend=-1) == width
    return _Fields(starts + quotes_at_each_end, lengths, has_all_fields)


def _grids(lines: Lines, fields: _Fields, place: Place) -> tuple[np.ndarray, np.ndarray]:
    """The grids [L, 9, 9], and whether they are sound [L]."""
    first, cells = place
    if not cells:
        grids, are_cells = lines.grids_at(fields.starts[:, first])
        return grids, are_cells & (fields.lengths[:, first] == 81)
    starts = fields.starts.take(np.add(first, cells), 1)
    lengths = fields.lengths.take(np.add(first, cells), 1)
    grids, are_cells = as_grids(np.where(lengths == 0, np.uint8(ord("0")), lines.raw[starts]))
    return grids, are_cells & (lengths.max(1) == 1) & grids.any((1, 2))


def _rows(lines: Lines, needless_quotes: np.ndarray) -> Texts:
    if len(needless_quotes):
        return Texts.of_lines(np.delete(lines.raw, needless_quotes).tobytes())
    return Texts(lines.raw, lines.starts, lines.ends - lines.starts)


def _distinct(texts: Texts) -> list[str]:
    """Such a column mostly has one value throughout, which is quick to see."""
    lines = as_lines([texts])
    first = lines[: texts.lengths[0] + 1]
    return decode_text(first if lines == first * len(texts) else lines).split("\n")[:-1]


def _have_no_surprises(lines: Lines, fields: _Fields, keys: dict[int, str], interpreter: Interpreter) -> np.ndarray:
    """[L]: nothing stands in a column that has been empty so far, and no column names a rule."""
    roles = interpreter.roles
    hints = interpreter.hints
    regular = fields.sound.copy()
    for column, name in keys.items():
        if name not in roles.known:
            regular &= fields.lengths[:, column] == 0
        if may_hold_rules(name, roles) and not hints.as_older_run:
            lengths = fields.lengths[:, column]
            looked_at = regular & (lengths >= (1 if may_name_rules(name) else _SHORTEST_PROMPT))
            texts = Texts(lines.raw, fields.starts[looked_at, column], lengths[looked_at])
            if len(texts) and has_unknown_rules(name, _distinct(texts), hints):
                regular[:] = False
    return regular


def find_runs(block: str, layout: Layout, interpreter: Interpreter) -> Iterator[Batch | str]:
    """The runs in whole lines of a table, with their lines counted from 0, and the text between them."""
    roles = interpreter.roles
    hints = interpreter.hints
    width = len(layout.table.header)
    keys = distinct_keys(layout.table.header, width)
    places = {key: Place(column) for column, key in enumerate(keys)} | grid_places(layout)
    are_9x9 = all(name in places and len(places[name].cells) <= 81 for name in (roles.puzzle, *roles.answers))
    may_run = hints.in_bulk and hints.allow_plain_9x9 and are_9x9 and roles.puzzle not in roles.answers
    if not may_run or len(block) < SHORTEST_BLOCK:
        yield block
        return
    lines = Lines(block, layout.table.delimiter)
    if len(lines) * max(width, 81) > len(block) * 4:  # Mostly short lines, whose fields would outgrow the text.
        yield block
        return
    quoting = _quoting(lines, layout.table.delimiter)
    fields = _fields(lines, quoting.breaks, width)
    puzzles, regular = _grids(lines, fields, places[roles.puzzle])
    regular &= quoting.sound & fields.sound & (lines.ends - lines.starts <= _LONGEST_ROW)
    answers = {}
    for name in roles.answers:
        answers[name], are_sound = _grids(lines, fields, places[name])
        regular &= are_sound
    of_cells = {place.first + cell for place in places.values() for cell in place.cells}
    other_keys = {column: key for column, key in enumerate(keys) if column not in of_cells}
    regular &= _have_no_surprises(lines, fields, other_keys, interpreter)
    if hints.keep_text:
        regular &= (_IS_PLAIN_START[lines.raw[fields.starts]] | (fields.lengths == 0)).all(1)
    # A run's first line is left to the text before it, where it shows up any quote that was never closed.
    regular &= np.concatenate([[False], regular[:-1]])
    whole = Batch(
        interpreter.source,
        np.arange(len(lines)),
        puzzles,
        answers=answers,
        checked_fields=interpreter.checked_fields,
        table=layout.table,
        rows=_rows(lines, quoting.needless) if hints.keep_text else None,
    )
    for run in lines.split(regular):
        yield run if isinstance(run, str) else replace(whole[run], lines=np.arange(run.stop - run.start))
