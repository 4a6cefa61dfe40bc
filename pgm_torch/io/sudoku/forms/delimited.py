"""Delimited text. Where each line is surely one row, the lines are split only when their columns are asked for."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, groupby
from typing import Any, NamedTuple

import numpy as np

from pgm_torch.common.limits import MAX_FIELD_LENGTH
from pgm_torch.io.output import encode
from pgm_torch.io.sudoku.fields.names import blur_numbers
from pgm_torch.io.sudoku.forms.layout import Layout, distinct_keys
from pgm_torch.io.sudoku.grids.lines import as_cells, looks_like_a_puzzle
from pgm_torch.io.sudoku.records import PUZZLE, Hints, Record, Remarks, answer_name, check_run_without_puzzles
from pgm_torch.io.sudoku.tables import Column, Header, Origin, Table, in_tables, split_runs
from pgm_torch.io.sudoku.texts import IS_ALPHANUMERIC, Texts, byte_set, decode_text
from pgm_torch.io.tables import closes_its_quotes, strip_text_marks, table_rows

_SOME_CELLS = re.compile(r"[0-9.]{10}")
# A field that starts otherwise may have to be made inert when it is written.
_IS_PLAIN_START = IS_ALPHANUMERIC | byte_set(b"._*?#([")
_MAY_START_A_COMMENT = byte_set(b" /`")


class _Place(NamedTuple):
    """Where in a row a field's grid is."""

    first: int
    cells: tuple[int, ...] = ()
    """If each cell has a column of its own: which, counted from `first`."""


def _grid_places(layout: Layout) -> dict[str, _Place]:
    """The fields that a table with a column for each cell has in the place of those columns."""
    found = layout.cell_columns
    if found is None:
        return {}
    places = {PUZZLE: _Place(found.puzzle, found.cells)}
    if found.solution is not None:
        places[answer_name(0)] = _Place(found.solution, found.cells)
    return places


def _lines(blocks: Iterable[Any]) -> Iterator[str]:
    return (line + "\n" for block in blocks for line in block.split("\n")[:-1])


class _Rows:
    def __init__(self, layout: Layout, source: str, remarks: Remarks) -> None:
        self._layout = layout
        self._source = source
        self._remarks = remarks
        self._header, self._delimiter, _ = layout.header
        self.line = layout.skipped_lines + 1
        """The number of the next line."""
        self.keys = distinct_keys(self._header, len(self._header))
        self.grids = _grid_places(layout)
        of_cells = {place.first + cell for place in self.grids.values() for cell in place.cells}
        self.other_columns = [column for column in range(len(self.keys)) if column not in of_cells]

    def _is_runaway(self, _: list[str], lines: list[str]) -> bool:
        """Whether a field that spans these lines has swallowed other rows, since its quote was never closed."""
        later_rows = [line.split(self._delimiter) for line in lines[1:]]
        if not closes_its_quotes(lines, self._delimiter):
            return any(len(row) > 1 and self._holds_a_grid(row) for row in later_rows)
        # It may have been closed by chance, by a quote in another row.
        return any(len(row) == len(self._header) > 1 and self._holds_a_grid(row) for row in later_rows[:-1])

    def _holds_a_grid(self, row: list[str]) -> bool:
        return bool(self.grids) or any(map(looks_like_a_puzzle, row))

    def _is_comment(self, row: list[str]) -> bool:
        """Not if it looks like the other rows, in its id or in what it has in the place of a puzzle."""
        if not row[0].lstrip().startswith(("#", "//", "```")):
            return False
        if any(_SOME_CELLS.match(strip_text_marks(field)) or looks_like_a_puzzle(field) for field in row[1:]):
            return False
        is_as_wide = len(row) == len(self._header)
        is_numbered = re.fullmatch(r"#\d+", row[0].strip())
        return blur_numbers(row[0]) not in self._layout.ids and not (is_as_wide and (is_numbered or self.grids))

    def _cells(self, row: list[str], place: _Place) -> list[str] | None:
        cells = [row[place.first + cell].strip() for cell in place.cells]
        return (as_cells(cells) or cells) if set(cells) - {"", "-"} else None

    def record(self, row: list[str], line: int) -> Record:
        if not self.grids:
            keys = self.keys if len(row) <= len(self.keys) else distinct_keys(self._header, len(row))
            return Record(line, dict(zip(keys, row)), row=row)
        if len(row) != len(self._header):
            problem = f"a row of {len(row)} fields, but the table has {len(self._header)}"
            return Record(line, {}, row=row, problem=problem)
        fields: dict[str, Any] = {self.keys[column]: row[column] for column in self.other_columns}
        fields |= {name: self._cells(row, place) for name, place in self.grids.items()}
        return Record(line, fields, row=row)

    def records(self, lines: Iterator[str]) -> Iterator[Record]:
        skipped = 0
        for row, length, is_sound in table_rows(lines, self._delimiter, self._is_runaway, keeps_spaces=True):
            skipped += 1
            if not is_sound:
                yield Record(self.line, {}, row=row, problem="a quote is never closed, or a field is far too long")
            elif any(map(str.strip, row)) and tuple(field.lstrip(" ") for field in row) != self._header:
                if self._is_comment(row):
                    self._remarks.skipped_lines += 1
                else:
                    skipped = 0
                    yield self.record(row, self.line)
            if skipped:
                check_run_without_puzzles(skipped, self._source, self.line)
            self.line += length


class _Split(NamedTuple):
    """L lines of F fields."""

    starts: np.ndarray
    """[L, F], within any quotes."""
    lengths: np.ndarray
    is_sound: np.ndarray
    """[L]: the line has F fields, and each pair of quotes is around one of them."""
    needless_quotes: np.ndarray
    """The places of those with no delimiter between them."""


def _split(lines: Texts, header: Header) -> _Split:
    """Each line must have an even number of quotes."""
    raw, first, ends = lines.raw, lines.starts[0], lines.starts + lines.lengths
    own = raw[first : ends[-1] + 1]
    breaks = first + np.flatnonzero((own == ord("\n")) | (own == ord(header.delimiter)))
    is_sound = np.ones(len(lines), bool)
    quotes = needless = first + np.flatnonzero(own == ord('"'))
    if len(quotes):
        pairs = quotes.reshape(-1, 2)
        is_around_field = np.isin(raw[pairs + np.array([-1, 1])], [ord(header.delimiter), ord("\n")]).all(1)
        is_sound[ends.searchsorted(pairs[~is_around_field, 0])] = False
        needless = pairs[np.diff(breaks.searchsorted(pairs))[:, 0] == 0].ravel()
        breaks = breaks[quotes.searchsorted(breaks) % 2 == 0]
    width = len(header.names)
    if len(breaks) == width * len(lines) and (breaks[width - 1 :: width] == ends).all():
        stops = breaks.reshape(-1, width)
    else:
        last_breaks = breaks.searchsorted(ends)
        stops = breaks.take(last_breaks[:, None] + np.arange(1 - width, 1), mode="clip")
        is_sound &= np.diff(last_breaks, prepend=-1) == width
    starts = np.column_stack([lines.starts, stops[:, :-1] + 1]).clip(max=len(raw) - 1)
    if len(quotes):
        is_quoted = raw[starts] == ord('"')
        starts, stops = starts + is_quoted, stops - is_quoted
    return _Split(starts, (stops - starts) * is_sound[:, None], is_sound, needless)


@dataclass(frozen=True)
class _LineTable(Table):
    """It stores the `Texts` of consecutive lines."""

    rows: _Rows

    def _sliced(self, part: slice) -> Texts:
        return self.stored[part]

    @cached_property
    def _fields(self) -> _Split:
        assert self.origin.header
        return _split(self.stored, self.origin.header)

    def _cells(self, place: _Place) -> Texts:
        starts, lengths = (each.take(np.add(place.first, place.cells), 1) for each in self._fields[:2])
        characters = np.where(lengths == 0, np.uint8(ord("0")), self.stored.raw[starts])
        return Texts.of_rows(characters).only((lengths.max(1) == 1) & (characters > ord("0")).any(1))

    @cached_property
    def columns(self) -> dict[str, Column]:
        starts, lengths, *_ = self._fields
        others = {
            self.rows.keys[at]: Texts(self.stored.raw, starts[:, at], lengths[:, at]) for at in self.rows.other_columns
        }
        return others | {name: self._cells(place) for name, place in self.rows.grids.items()}

    @property
    def is_unparsed(self) -> bool:
        return True

    def are_sound(self) -> np.ndarray:
        return self._fields.is_sound

    def records(self) -> list[Record]:
        assert self.origin.header
        lines = (text + "\n" for text in self.stored.tolist())
        rows = table_rows(lines, self.origin.header.delimiter, lambda *_: True, keeps_spaces=True)
        return [self.rows.record(row, line) for (row, *_), line in zip(rows, self.lines.tolist())]

    def spelled(self) -> tuple[Texts, np.ndarray]:
        starts, lengths, is_sound, quotes = self._fields
        lines = self.stored
        is_fit = is_sound & (_IS_PLAIN_START[lines.raw[starts]] | (lengths == 0)).all(1)
        if len(quotes):
            lines = Texts.of_lines(np.delete(lines.span(), quotes - lines.starts[0]).tobytes() + b"\n")
        return lines, is_fit

    def contents(self) -> Iterator[Any]:
        yield self.stored.span()


def _are_whole_rows(lines: Texts, header: Header, has_quotes: bool) -> np.ndarray:
    """bool [L]: the lines that are surely one record each, and no comment, empty row or repeated header."""
    spelled, first_bytes = encode(header.delimiter.join(header.names)), lines.first_bytes()
    is_regular = (lines.lengths > max(81, len(header.names))) & ~_MAY_START_A_COMMENT[first_bytes]
    is_like_header = np.isin(lines.lengths - len(spelled), (0, 2 * len(header.names)))
    is_regular &= ~(is_like_header & np.isin(first_bytes, list(spelled[:1] + b'"')))
    has_hash = first_bytes == ord("#")
    if is_regular.sum() >= len(lines) / 2 and (has_quotes or has_hash.any()):
        is_numbered = byte_set(b"0123456789")[lines.raw.take(lines.starts + 1, mode="clip")]
        is_regular &= _split(lines, header).is_sound & (~has_hash | is_numbered)
    elif has_quotes or has_hash.any():  # With mostly short lines, the places of the fields would outgrow the text.
        is_regular[:] = False
    # A run's first line is left to the text before it, where it shows up any quote that was never closed.
    return is_regular & np.concatenate([[False], is_regular[:-1]])


def _runs_and_text(blocks: Iterable[str], header: Header, hints: Hints) -> Iterator[Texts | str]:
    since_open_quote = None
    for block in blocks:
        lines = Texts.of_lines(encode(block))
        quotes = np.flatnonzero(lines.raw == ord('"')) if '"' in block else np.zeros(0, int)
        has_open_quote = (np.bincount(lines.starts.searchsorted(quotes, "right")) % 2).any()
        is_within_field = since_open_quote is not None and since_open_quote < MAX_FIELD_LENGTH
        if len(quotes) % 2:
            since_open_quote = None if is_within_field else 0
        elif since_open_quote is not None:
            since_open_quote += len(block)
        if has_open_quote or is_within_field or not len(lines) or not hints.allow_plain_9x9:
            yield block
            continue
        for part, is_run in split_runs(_are_whole_rows(lines, header, bool(len(quotes)))):
            yield lines[part] if is_run else decode_text(lines[part].span().tobytes()) + "\n"


def read_delimited(head: str, blocks: Iterable[str], layout: Layout, source: str, hints: Hints) -> Iterator[Table]:
    """`head` is the first block of lines, and `blocks` are the others."""
    hints.remarks.skipped_lines += layout.titles
    origin, rows = Origin(source, hints, layout.header), _Rows(layout, source, hints.remarks)
    parts = _runs_and_text(chain([head.split("\n", layout.skipped_lines)[-1]], blocks), layout.header, hints)
    # Text is joined across blocks, since a quoted field may go on in the next.
    for is_text, group in groupby(parts, lambda part: isinstance(part, str)):
        if is_text:
            yield from in_tables(origin, rows.records(_lines(group)))
            continue
        for lines in group:
            yield _LineTable(origin, np.arange(rows.line, rows.line + len(lines)), lines, rows)
            rows.line += len(lines)
