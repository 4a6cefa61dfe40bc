"""Assembling rows into grids, so that one damaged grid does not shift all that follow.

Rows gather into a *paragraph*, which a blank line, rule or comment ends. Paragraphs join up as long as
they can still make whole grids, since those lines may just as well stand between a grid's bands.
"""

from collections.abc import Iterator
from math import isqrt

from pgm_torch.common.limits import MAX_GRID_SIZE
from pgm_torch.io.sudoku.records import GRID_SIZES, Grid, Hints, Record, record_of
from pgm_torch.io.sudoku.text.indexes import may_be_index_row, without_indexes
from pgm_torch.io.sudoku.text.lines import DOUBTFUL_WIDTHS, Row, usual_width
from pgm_torch.io.sudoku.text.margins import is_empty_row, without_margins
from pgm_torch.io.sudoku.values.symbols import Decoder, joined_cells

# A paragraph this long is grids back to back, and is passed on in parts to keep memory bounded.
_LONG_PARAGRAPH = 10_000
LONGEST_COUNT = 7
"""A number with no more digits than this may be a count of puzzles, or an id."""
# A stray line with more cells than this was a puzzle of its own, unless a grid has rows of its width.
_WIDEST_STRAY_ROW = 12


def _is_drawn_line(row: Row) -> bool:
    return set(row.cells) in ({"-"}, {"_"}, {"*"})


def _starts_with_count(rows: list[Row]) -> bool:
    """Whether the first row is a number that is not as wide as the row below, give or take a lost cell."""
    top = rows[0].cells
    if not isinstance(top, str) or not top.isdigit() or len(top) > LONGEST_COUNT:
        return False
    width_below = next((len(row.cells) for row in rows[1:] if not _is_drawn_line(row)), 0)
    return width_below not in (len(top), len(top) + 1)


def _repeats_a_digit(row: Row) -> bool:
    clues = [cell for cell in row.cells if cell.isdigit() and cell != "0"]
    return len(set(clues)) < len(clues)


class GridAssembler:
    def __init__(self, decoder: Decoder, hints: Hints) -> None:
        self._decoder = decoder
        self._size = hints.size
        self._remarks = hints.remarks
        self.amid_lines = False
        """The file has one-line puzzles, so a row that belongs to no grid is one of those, cut short."""
        self._paragraph: list[Row] = []
        self._pending: list[Row] = []
        """The rows of earlier paragraphs, which do not make a whole grid yet."""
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
        rows = self._true_rows(self._paragraph)
        self._paragraph = []
        if not rows:
            return
        small_puzzles = self._as_small_puzzles(rows)
        if small_puzzles or not self._may_go_on_with(rows):
            yield from self._give_up()
        if small_puzzles:
            yield from small_puzzles
            return
        self._pending += rows
        has_joined_up = len(rows) < len(self._pending) <= MAX_GRID_SIZE + 1
        if has_joined_up and may_be_index_row(self._pending[0]):
            self._pending = without_indexes(self._pending)
        size = usual_width(self._pending)
        if len(self._pending) % size == 0:
            whole = self._pending
            self._pending = []
            for first in range(0, len(whole), size):
                yield self._grid(whole[first : first + size])

    def end_section(self) -> Iterator[Record]:
        """A title, a one-line puzzle or the file's end: no grid goes on past these."""
        yield from self.end_paragraph()
        yield from self._give_up()

    def _may_go_on_with(self, rows: list[Row]) -> bool:
        """Whether a paragraph can be the next band of the pending grid."""
        size = usual_width(rows)
        pending = len(self._pending)
        is_whole_by_itself = len(rows) % size == 0
        overshoots = len(rows) < size < pending % size + len(rows)
        return not is_whole_by_itself and not overshoots and pending <= _LONG_PARAGRAPH

    def _without_drawn_lines(self, rows: list[Row]) -> list[Row]:
        """A line of dashes is a row of blanks only if it is as wide as the others, and they have such blanks."""
        others = [row for row in rows if not _is_drawn_line(row)]
        self._marks_in_use.update(*(row.cells for row in others))
        width = usual_width(others or self._pending or rows)
        return [
            row
            for row in rows
            if not _is_drawn_line(row) or (len(row.cells) == width and row.cells[0] in self._marks_in_use)
        ]

    def _true_rows(self, rows: list[Row]) -> list[Row]:
        """`rows` without what only looks like a row: a count or id on top, rules of dashes, indexes and margins."""
        starts_a_grid = not self._pending
        if rows and starts_a_grid and _starts_with_count(rows):
            rows = rows[1:]
            self._remarks.skipped_lines += 1
        if rows:
            rows = self._without_drawn_lines(rows)
        if not rows or not starts_a_grid:
            return rows
        rows = without_indexes(rows)
        return without_margins(rows) if all(row.delimited for row in rows) else rows

    def _as_small_puzzles(self, rows: list[Row]) -> list[Record]:
        """A record for each line, if each is a whole puzzle. Otherwise none."""
        width = usual_width(rows)
        side = isqrt(width)
        is_as_told = self._size is not None and width == self._size**2
        if not is_as_told and (width not in DOUBTFUL_WIDTHS or self._size == width):
            return []
        most_repeat_a_digit = 2 * sum(map(_repeats_a_digit, rows)) > len(rows)
        if not is_as_told and not most_repeat_a_digit:
            all_rows = rows + self._pending
            clues = {cell for row in all_rows for cell in row.cells if cell.isalnum()} - set("0xX")
            fills_large_grids = len(all_rows) % width == 0
            if not clues <= set("123456"[:side]) or (fills_large_grids and not clues):
                return []
            if fills_large_grids and not any(map(_repeats_a_digit, rows)):
                problem = f"these lines may be {side}x{side} puzzles or the rows of a {width}x{width} one; give --size"
                return [record_of(Grid(problem=problem), rows[0].line)]
        return [record_of(self._decoder.decode(row.cells), row.line) for row in rows]

    def _grid(self, rows: list[Row]) -> Record:
        for row in rows:
            if len(row.cells) != len(rows):
                problem = f"a row of {len(row.cells)} cells in a grid of {len(rows)} rows"
                return record_of(Grid(problem=problem), row.line)
        return record_of(self._decoder.decode(joined_cells([row.cells for row in rows])), rows[0].line)

    def _give_up(self) -> Iterator[Record]:
        """Report rows that make no whole grid, as the number of grids that they most likely were."""
        rows = self._pending
        self._pending = []
        if not rows:
            return
        size = usual_width(rows)
        is_most_of_a_grid = size in GRID_SIZES and size < 2 * len(rows)
        if self.amid_lines and not is_most_of_a_grid:
            for row in rows:
                yield record_of(self._decoder.wrong_length(len(row.cells)), row.line)
            return
        problem = f"{len(rows)} row(s) of {size} cells do not make a whole grid"
        if any(map(is_empty_row, rows)):
            problem += "; write blanks as 0 to show which empty rows belong to it"
        if size not in GRID_SIZES and size > _WIDEST_STRAY_ROW:
            count = len(rows)
        else:
            count = max(1, round(len(rows) / size))
        for number in range(count):
            yield record_of(Grid(problem=problem), rows[number * len(rows) // count].line)
