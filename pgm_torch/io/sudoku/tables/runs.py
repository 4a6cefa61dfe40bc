"""Runs of regular rows with 9x9 puzzles, parsed in bulk. L is the number of lines, and F of fields."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pgm_torch.io.sudoku.bulk import IS_ALPHANUMERIC, SHORTEST_BLOCK, Lines, as_grids
from pgm_torch.io.sudoku.records import Batch, Hints
from pgm_torch.io.sudoku.tables.layout import Layout
from pgm_torch.io.sudoku.texts import Texts, byte_set

_LONGEST_ROW = 4096
# A field that starts otherwise may be trimmed when it is read, or be made inert when it is written.
_IS_PLAIN_START = IS_ALPHANUMERIC | byte_set(b"._*?#([")


class _Quoting(NamedTuple):
    breaks: np.ndarray
    """Those of the lines' breaks that are outside quotes."""
    sound: np.ndarray
    """[L]: each pair of quotes is around one whole field."""
    needless: np.ndarray
    """The places of quotes with no delimiter between them."""


def _quoting(lines: Lines, delimiter: str) -> _Quoting:
    if not len(quotes := lines.find('"')):
        return _Quoting(lines.breaks, np.ones(len(lines), bool), quotes)
    owners = lines.line_of(quotes)
    sound = np.bincount(owners, minlength=len(lines)) % 2 == 0
    quotes = quotes[sound[owners]]
    pairs, field_ends = quotes.reshape(-1, 2), [ord(delimiter), ord("\n")]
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
    return _Fields(starts + is_quoted, stops - starts - 2 * is_quoted, np.diff(last_breaks, prepend=-1) == width)


def _grids(lines: Lines, fields: _Fields, first: int, cells: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The grids [L, 9, 9] that start in column `first`, and whether they are sound [L]."""
    if not cells:
        grids, are_cells = lines.grids_at(fields.starts[:, first])
        return grids, are_cells & (fields.lengths[:, first] == 81)
    starts, lengths = (each.take(np.add(first, cells), 1) for each in (fields.starts, fields.lengths))
    grids, are_cells = as_grids(np.where(lengths == 0, np.uint8(ord("0")), lines.raw[starts]))
    return grids, are_cells & (lengths.max(1) == 1) & grids.any((1, 2))


def _rows(lines: Lines, needless_quotes: np.ndarray) -> Texts:
    if len(needless_quotes):
        return Texts.of_lines(np.delete(lines.raw, needless_quotes).tobytes())
    return Texts(lines.raw, lines.starts, lines.ends - lines.starts)


def find_runs(block: str, layout: Layout, source: str, hints: Hints) -> Iterator[Batch | str]:
    """The runs in whole lines of a table, with their lines counted from 0, and the text between them."""
    width, last_column = len(layout.table.header), max(layout.puzzle, layout.solution or 0)
    if (
        len(block) < SHORTEST_BLOCK
        or not hints.in_bulk
        or not hints.allow_plain_9x9
        or len(layout.cells) > 81
        or last_column >= width
    ):
        yield block
        return
    lines = Lines(block, layout.table.delimiter)
    if len(lines) * max(width, 81) > len(block) * 4:  # Mostly short lines, whose fields would outgrow the text.
        yield block
        return
    quoting = _quoting(lines, layout.table.delimiter)
    fields = _fields(lines, quoting.breaks, width)
    puzzles, regular = _grids(lines, fields, layout.puzzle, layout.cells)
    regular &= quoting.sound & fields.sound & (lines.ends - lines.starts <= _LONGEST_ROW)
    expected = None
    if layout.solution is not None:
        expected, is_given = _grids(lines, fields, layout.solution, layout.cells)
        regular &= is_given
    if hints.keep_text:
        regular &= (_IS_PLAIN_START[lines.raw[fields.starts]] | (fields.lengths == 0)).all(1)
    # A run's first line is left to the text before it, where it shows up any quote that was never closed.
    regular &= np.concatenate([[False], regular[:-1]])
    rows = _rows(lines, quoting.needless) if hints.keep_text else None
    for run in lines.split(regular):
        if isinstance(run, str):
            yield run
            continue
        given = None if expected is None else expected[run]
        yield Batch(
            source, np.arange(run.stop - run.start), puzzles[run], "", layout.table, (), given, rows and rows[run]
        )
