"""Assembling rows into grids, so that one damaged grid does not shift all that follow.

Rows gather into a *paragraph*, which a blank line, rule or comment ends. Paragraphs join up as long as
they can still make whole grids, since those lines may just as well stand between a grid's bands.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, groupby
from math import isqrt
from typing import NamedTuple

from pgm_torch.common.limits import MAX_GRID_SIZE
from pgm_torch.io.sudoku.grids.lines import DOUBTFUL_WIDTHS, Row, usual_width
from pgm_torch.io.sudoku.grids.symbols import Cells, Decoder, joined_cells
from pgm_torch.io.sudoku.records import GRID_SIZES, Grid, Hints

_MOST_DIGITS = 9
_BULLETS = ({"-"}, {"*"})
# Grids may follow each other after one empty row, after two, or directly. The likeliest comes first.
_SPACER_ROWS = (1, 2, 0)
# A paragraph this long is grids back to back, and is passed on in parts to keep memory bounded.
_LONG_PARAGRAPH = 10_000
LONGEST_COUNT = 7
"""A number with no more digits than this may be a count of puzzles, or an id."""
# A stray line with more cells than this was a puzzle of its own, unless a grid has rows of its width.
_WIDEST_STRAY_ROW = 12


def _counts_up(labels: Sequence[str]) -> bool:
    if all(label.isdecimal() and len(label) <= _MOST_DIGITS for label in labels):
        numbers = list(map(int, labels))
    elif all(len(label) == 1 and label.isalpha() for label in labels):
        numbers = list(map(ord, labels))
    else:
        return False
    return numbers == list(range(numbers[0], numbers[0] + len(numbers)))


def _may_be_index_row(row: Row) -> bool:
    """Column numbers from 0 or 1, perhaps after the heading of an index column."""
    labels = row.cells if row.cells[0] in ("0", "1") else row.cells[1:]
    if isinstance(row.cells, str) or len(labels) not in GRID_SIZES:
        return False
    return labels[0] in ("0", "1") and _counts_up(labels)


def _has_index_column(rows: list[Row], size: int) -> bool:
    if size not in GRID_SIZES or len(rows) % size:
        return False
    labels = [row.cells[0] for row in rows]
    if set(labels) in _BULLETS:
        return True
    return all(_counts_up(labels[first : first + size]) for first in range(0, len(rows), size))


def _without_first_column(rows: list[Row]) -> list[Row]:
    return [row._replace(cells=row.cells[1:]) for row in rows]


def _without_padding(rows: list[Row]) -> list[Row]:
    """Less a table's empty rows and columns. With both indexes, none of those is the grid's own."""
    filled = [row for row in rows if any(row.cells)]
    if not filled or not all(row.delimited and len(row.cells) == len(filled[0].cells) for row in filled):
        return rows
    used = [column for column in range(len(filled[0].cells)) if any(row.cells[column] for row in filled)]
    return [row._replace(cells=[row.cells[column] for column in used]) for row in filled]


def _without_indexes(rows: list[Row]) -> list[Row]:
    """`rows` as whole grids, if it is indexes that prevent that."""
    top, *below = _without_padding(rows)
    # No sound grid has both: its first box would hold two 1s.
    if below and _may_be_index_row(top) and _has_index_column(below, len(below[0].cells) - 1):
        return _without_first_column(below)
    width = len(rows[-1].cells)
    if len(rows) > 1 and len(rows) % width == 1 and len(rows[0].cells) == width and _may_be_index_row(rows[0]):
        return rows[1:]
    may_be_one_grid = width in GRID_SIZES and len(rows) == width
    if not may_be_one_grid and _has_index_column(rows, width - 1):
        return _without_first_column(rows)
    return rows


def _is_empty_row(row: Row) -> bool:
    return row.delimited and not any(row.cells)


def _grids_from(rows: list[Row], start: int, size: int) -> list[Row] | None:
    """The rows of evenly spaced grids of which the first is at `start`, if those hold all that is not empty."""
    filled = sum(not _is_empty_row(row) for row in rows)
    for spacers in _SPACER_ROWS:
        grids = [rows[first : first + size] for first in range(start, len(rows), size + spacers)]
        kept = [row for grid in grids if not all(map(_is_empty_row, grid)) for row in grid]
        if len(kept) % size == 0 and sum(not _is_empty_row(row) for row in kept) == filled:
            return kept
    return None


def _without_spacers(rows: list[Row], size: int) -> list[Row] | None:
    """None if it is not clear which empty rows belong to a grid."""
    filled = [row for row in rows if not _is_empty_row(row)]
    run_lengths = [len(list(run)) for is_empty, run in groupby(rows, _is_empty_row) if not is_empty]
    if len(filled) == size or all(length % size == 0 for length in run_lengths):
        return filled
    latest_start = min(rows.index(filled[0]), size - 1)
    readings = [reading for start in range(latest_start + 1) if (reading := _grids_from(rows, start, size))]
    return readings[0] if len(readings) == 1 else None


def _without_margins(rows: list[Row]) -> list[Row]:
    """The rows of whole grids, at the largest size for which there is just one reading. Otherwise `rows`."""
    if all(map(_is_empty_row, rows)):
        is_blank_grid = len(rows) == len(rows[0].cells)
        return rows if is_blank_grid else []
    width = usual_width(rows)
    used = [column for row in rows for column, cell in enumerate(row.cells) if cell]
    for size in sorted(GRID_SIZES, reverse=True):
        earliest_column = max(max(used) + 1 - size, 0)
        latest_column = min(min(used), width - size)
        if earliest_column != latest_column:
            continue
        kept = _without_spacers(rows, size)
        if kept and len(kept) % size == 0:
            columns = slice(earliest_column, earliest_column + size)
            return [row._replace(cells=row.cells[columns]) if len(row.cells) == width else row for row in kept]
    return rows


def is_drawn_line(row: Row) -> bool:
    return set(row.cells) in ({"-"}, {"_"}, {"*"})


def _starts_with_count(rows: list[Row]) -> bool:
    """Whether the first row is a number that is not as wide as the row below, give or take a lost cell."""
    top = rows[0].cells
    if not isinstance(top, str) or not top.isdigit() or len(top) > LONGEST_COUNT:
        return False
    width_below = next((len(row.cells) for row in rows[1:] if not is_drawn_line(row)), 0)
    return width_below not in (len(top), len(top) + 1)


def _repeats_a_digit(row: Row) -> bool:
    clues = [cell for cell in row.cells if cell.isdigit() and cell != "0"]
    return len(set(clues)) < len(clues)


class Drawn(NamedTuple):
    """A grid's cells, or why some rows make none. With neither, `line` is a one-line puzzle that was cut short."""

    line: int
    cells: Cells = ""
    problem: str = ""
    length: int = 0
    """Of that one-line puzzle."""


class GridAssembler:
    def __init__(self, hints: Hints) -> None:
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

    def add(self, row: Row) -> Iterator[Drawn]:
        self._paragraph.append(row)
        length, width = len(self._paragraph), len(row.cells)
        # This length falls between two grids whether or not each has a spacer row or an index column.
        is_between_grids = length % ((width - 1) * width * (width + 1)) == 0
        if length >= _LONG_PARAGRAPH and is_between_grids and not _may_be_index_row(self._paragraph[0]):
            yield from self.end_paragraph()

    def end_paragraph(self) -> Iterator[Drawn]:
        rows = self._true_rows(self._paragraph)
        self._paragraph = []
        if not rows:
            return
        small_puzzles = self._as_small_puzzles(rows)
        if small_puzzles or not self._may_go_on_with(rows):
            if len(self._pending) == 1 and _may_be_index_row(self._pending[0]):  # The heading of a table.
                self._pending = []
            yield from self._give_up()
        if small_puzzles:
            yield from small_puzzles
            return
        self._pending += rows
        has_joined_up = len(rows) < len(self._pending) <= MAX_GRID_SIZE + 1
        if has_joined_up and _may_be_index_row(self._pending[0]):
            self._pending = _without_indexes(self._pending)
        size = usual_width(self._pending)
        if len(self._pending) % size == 0:
            whole = self._pending
            self._pending = []
            for first in range(0, len(whole), size):
                yield self._grid(whole[first : first + size])

    def end_section(self) -> Iterator[Drawn]:
        """A title, a one-line puzzle or the file's end: no grid goes on past these."""
        yield from self.end_paragraph()
        yield from self._give_up()

    def _may_go_on_with(self, rows: list[Row]) -> bool:
        """Whether a paragraph can be the next band of the pending grid."""
        size = usual_width(rows)
        pending = len(self._pending)
        has_heading = pending > 0 and _may_be_index_row(self._pending[0])
        is_whole_by_itself = len(rows) % size == 0
        overshoots = len(rows) < size < pending % size + len(rows) - has_heading
        return not is_whole_by_itself and not overshoots and pending <= _LONG_PARAGRAPH

    def _without_drawn_lines(self, rows: list[Row]) -> list[Row]:
        """A line of dashes is a row of blanks only if it is as wide as the others, and they have such blanks."""
        others = [row for row in rows if not is_drawn_line(row)]
        self._marks_in_use.update(*(row.cells for row in others))
        width = usual_width(others or self._pending or rows)
        return [
            row
            for row in rows
            if not is_drawn_line(row) or (len(row.cells) == width and row.cells[0] in self._marks_in_use)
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
        rows = _without_indexes(rows)
        return _without_margins(rows) if all(row.delimited for row in rows) else rows

    def _as_small_puzzles(self, rows: list[Row]) -> list[Drawn]:
        """A grid for each line, if each is a whole puzzle. Otherwise none."""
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
                return [Drawn(rows[0].line, problem=problem)]
        return [Drawn(row.line, row.cells) for row in rows]

    def _grid(self, rows: list[Row]) -> Drawn:
        for row in rows:
            if len(row.cells) != len(rows):
                problem = f"a row of {len(row.cells)} cells in a grid of {len(rows)} rows"
                return Drawn(row.line, problem=problem)
        return Drawn(rows[0].line, joined_cells([row.cells for row in rows]))

    def _give_up(self) -> Iterator[Drawn]:
        """Report rows that make no whole grid, as the number of grids that they most likely were."""
        rows = self._pending
        self._pending = []
        if not rows:
            return
        size = usual_width(rows)
        is_most_of_a_grid = size in GRID_SIZES and size < 2 * len(rows)
        if self.amid_lines and not is_most_of_a_grid:
            for row in rows:
                yield Drawn(row.line, length=len(row.cells))
            return
        problem = f"{len(rows)} row(s) of {size} cells do not make a whole grid"
        if any(map(_is_empty_row, rows)):
            problem += "; write blanks as 0 to show which empty rows belong to it"
        if size not in GRID_SIZES and size > _WIDEST_STRAY_ROW:
            count = len(rows)
        else:
            count = max(1, round(len(rows) / size))
        for number in range(count):
            yield Drawn(rows[number * len(rows) // count].line, problem=problem)


def assemble(rows: Iterable[Row], hints: Hints) -> list[Drawn]:
    """One paragraph."""
    assembler = GridAssembler(hints)
    return [*chain.from_iterable(map(assembler.add, rows)), *assembler.end_section()]


def decode_drawn(decoder: Decoder, drawn: Drawn) -> Grid:
    if drawn.problem:
        return Grid(problem=drawn.problem)
    return decoder.decode(drawn.cells) if drawn.cells else decoder.wrong_length(drawn.length)
