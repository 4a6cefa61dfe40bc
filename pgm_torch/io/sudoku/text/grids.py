"""Assembling rows into grids, so that one damaged grid does not shift all that follow.

Rows gather into a *paragraph*, which a blank line, rule or comment ends. Paragraphs join up as long as
they can still make whole grids, since those lines may just as well stand between a grid's bands.
"""

from collections import Counter
from collections.abc import Iterator
from itertools import groupby
from math import isqrt

from pgm_torch.common.limits import MAX_GRID_SIZE
from pgm_torch.io.sudoku.records import GRID_SIZES, Hints, Record
from pgm_torch.io.sudoku.symbols import Decoder
from pgm_torch.io.sudoku.text.indexes import may_be_index_row, without_indexes
from pgm_torch.io.sudoku.text.lines import Row

# A paragraph this long is grids back to back, and is passed on in parts to keep memory bounded.
_LONG_PARAGRAPH = 10_000


def _usual_width(rows: list[Row]) -> int:
    return Counter(len(row.cells) for row in rows).most_common(1)[0][0]


def _is_empty(row: Row) -> bool:
    return row.delimited and not any(row.cells)


def _without_spacers(rows: list[Row], size: int) -> list[Row] | None:
    """Drop a table's empty rows between grids and keep those within them. None if that is not clear."""
    filled = [row for row in rows if not _is_empty(row)]
    runs = [len(list(run)) for empty, run in groupby(rows, _is_empty) if not empty]
    if len(filled) == size or all(length % size == 0 for length in runs):
        return filled
    readings = []
    for start in range(min(rows.index(filled[0]) + 1, size)):
        for stride in (size + 1, size + 2, size):
            grids = [rows[first : first + size] for first in range(start, len(rows), stride)]
            kept = [row for grid in grids if not all(map(_is_empty, grid)) for row in grid]
            if len(kept) % size == 0 and sum(not _is_empty(row) for row in kept) == len(filled):
                readings.append(kept)
                break
    return readings[0] if len(readings) == 1 else None


def _fit_table(rows: list[Row]) -> list[Row]:
    """Rows of a table without the empty rows and columns around its grids."""
    if all(map(_is_empty, rows)):
        return rows if len(rows) == len(rows[0].cells) else []
    width = _usual_width(rows)
    used = [column for row in rows for column, cell in enumerate(row.cells) if cell]
    for size in sorted(GRID_SIZES, reverse=True):
        starts = range(max(max(used) + 1 - size, 0), min(min(used), width - size) + 1)
        if len(starts) == 1 and (kept := _without_spacers(rows, size)) and len(kept) % size == 0:
            part = slice(starts[0], starts[0] + size)
            return [row._replace(cells=row.cells[part]) if len(row.cells) == width else row for row in kept]
    return rows


def _repeats_a_digit(row: Row) -> bool:
    clues = [cell for cell in row.cells if cell.isdigit() and cell != "0"]
    return len(set(clues)) < len(clues)


class GridAssembler:
    def __init__(self, decoder: Decoder, hints: Hints) -> None:
        self._decoder, self._size, self._skipped = decoder, hints.size, hints.skipped
        self.amid_lines = False
        """The file has one-line puzzles, so a row that belongs to no grid is one of those, cut short."""
        self._paragraph: list[Row] = []
        self._pending: list[Row] = []
        self._marks_in_use: set[str] = set()

    @property
    def is_idle(self) -> bool:
        return not self._paragraph and not self._pending

    def add(self, row: Row) -> Iterator[Record]:
        self._paragraph.append(row)
        length, width = len(self._paragraph), len(row.cells)
        # This length falls between two grids whether or not each has a spacer row or an index column.
        is_between_grids = length % ((width - 1) * width * (width + 1)) == 0
        if length >= _LONG_PARAGRAPH and is_between_grids and not may_be_index_row(self._paragraph[0]):
            yield from self.end_paragraph()

    def end_paragraph(self) -> Iterator[Record]:
        rows, self._paragraph = self._tidy(self._paragraph), []
        if not rows:
            return
        size = _usual_width(rows)
        if (size in (16, 36) or size == (self._size or 0) ** 2) and (
            small := self._as_small_puzzles(rows, size)
        ) is not None:
            yield from self._give_up()
            yield from small
            return
        pending = len(self._pending)
        overshoots = len(rows) < size < pending % size + len(rows)
        if pending and (len(rows) % size == 0 or overshoots or pending > _LONG_PARAGRAPH):
            yield from self._give_up()
        self._pending += rows
        if len(rows) < len(self._pending) <= MAX_GRID_SIZE + 1 and may_be_index_row(self._pending[0]):
            self._pending = without_indexes(self._pending)
        size = _usual_width(self._pending)
        if len(self._pending) % size == 0:
            whole, self._pending = self._pending, []
            yield from (self._grid(whole[first : first + size]) for first in range(0, len(whole), size))

    def end_section(self) -> Iterator[Record]:
        """A title, a one-line puzzle or the file's end: no grid goes on past these."""
        yield from self.end_paragraph()
        yield from self._give_up()

    def _tidy(self, rows: list[Row]) -> list[Row]:
        """`rows` without what only looks like a row: a count or id on top, rules of dashes, indexes, spacers."""
        drawn = [row for row in rows if set(row.cells) not in ({"-"}, {"_"}, {"*"})]
        if rows and rows[0] in drawn[:1] and not self._pending:
            top, below = rows[0].cells, len(drawn[1].cells) if len(drawn) > 1 else 0
            if isinstance(top, str) and top.isdigit() and len(top) < 8 and not 0 <= below - len(top) <= 1:
                rows, drawn = rows[1:], drawn[1:]
                self._skipped.lines += 1
        self._marks_in_use.update(*(row.cells for row in drawn))
        width = _usual_width(drawn or self._pending or rows) if rows else 0
        kept = set(map(id, drawn))
        rows = [r for r in rows if id(r) in kept or (len(r.cells) == width and r.cells[0] in self._marks_in_use)]
        if not rows or self._pending:
            return rows
        rows = without_indexes(rows)
        return _fit_table(rows) if all(row.delimited for row in rows) else rows

    def _as_small_puzzles(self, rows: list[Row], width: int) -> list[Record] | None:
        """Lines of 16 cells may each be a 4x4 puzzle, and lines of 36 a 6x6 one."""
        side = isqrt(width)
        if self._size == width:
            return None
        if self._size != side and 2 * sum(map(_repeats_a_digit, rows)) <= len(rows):
            clues = {cell for row in rows + self._pending for cell in row.cells if cell.isalnum()} - {
                "0",
                "x",
                "X",
            }
            fills_grids = len(rows + self._pending) % width == 0
            if not clues <= set("123456"[:side]) or (fills_grids and not clues):
                return None
            if fills_grids and not any(map(_repeats_a_digit, rows)):
                problem = f"these lines may be {side}x{side} puzzles or the rows of a {width}x{width} one; give --size"
                return [Record(rows[0].line, problem=problem)]
        return [self._decoder.decode(row.cells, row.line) for row in rows]

    def _grid(self, rows: list[Row]) -> Record:
        for row in rows:
            if len(row.cells) != len(rows):
                return Record(row.line, problem=f"a row of {len(row.cells)} cells in a grid of {len(rows)} rows")
        if all(isinstance(row.cells, str) for row in rows):
            return self._decoder.decode("".join(map(str, (row.cells for row in rows))), rows[0].line)
        return self._decoder.decode([cell for row in rows for cell in row.cells], rows[0].line)

    def _give_up(self) -> Iterator[Record]:
        """Report rows that make no whole grid, as the number of grids that they most likely were."""
        rows, self._pending = self._pending, []
        if not rows:
            return
        size = _usual_width(rows)
        if self.amid_lines and not (size in GRID_SIZES and size < 2 * len(rows)):
            yield from (self._decoder.wrong_length(len(row.cells), row.line) for row in rows)
            return
        problem = f"{len(rows)} row(s) of {size} cells do not make a whole grid"
        if any(map(_is_empty, rows)):
            problem += "; write blanks as 0 to show which empty rows belong to it"
        count = len(rows) if size not in GRID_SIZES and size > 12 else max(1, round(len(rows) / size))
        yield from (Record(rows[grid * len(rows) // count].line, problem=problem) for grid in range(count))
