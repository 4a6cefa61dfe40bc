"""A table's rows as records."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, groupby, islice
from typing import Any

from pgm_torch.io.sudoku.batches import Batch
from pgm_torch.io.sudoku.fields.interpreter import SAMPLED_RECORDS, Interpreter
from pgm_torch.io.sudoku.records import Hints, Record, Remarks, check_run_without_puzzles
from pgm_torch.io.sudoku.tables.layout import Layout, distinct_keys
from pgm_torch.io.sudoku.tables.runs import Place, find_runs, grid_places
from pgm_torch.io.sudoku.text.labels import blur_numbers
from pgm_torch.io.sudoku.text.lines import as_cells, looks_like_a_puzzle
from pgm_torch.io.tables import closes_its_quotes, strip_text_marks, table_rows

_SOME_CELLS = re.compile(r"[0-9.]{10}")


def _lines(blocks: Iterable[Any]) -> Iterator[str]:
    return (line + "\n" for block in blocks for line in block.split("\n")[:-1])


class _Rows:
    def __init__(self, layout: Layout, source: str, remarks: Remarks) -> None:
        self._layout = layout
        self._source = source
        self._remarks = remarks
        self._header, self._delimiter = layout.table
        self.line = layout.skipped_lines + 1
        """The number of the next line."""
        self._keys = distinct_keys(self._header, len(self._header))
        self._grids = grid_places(layout)
        of_cells = {place.first + cell for place in self._grids.values() for cell in place.cells}
        self._other_columns = [column for column in range(len(self._keys)) if column not in of_cells]

    def _is_runaway(self, _: list[str], lines: list[str]) -> bool:
        """Whether a field that spans these lines has swallowed other rows, since its quote was never closed."""
        later_rows = [line.split(self._delimiter) for line in lines[1:]]
        if not closes_its_quotes(lines, self._delimiter):
            return any(len(row) > 1 and self._holds_a_grid(row) for row in later_rows)
        # It may have been closed by chance, by a quote in another row.
        return any(len(row) == len(self._header) > 1 and self._holds_a_grid(row) for row in later_rows[:-1])

    def _holds_a_grid(self, row: list[str]) -> bool:
        return bool(self._grids) or any(map(looks_like_a_puzzle, row))

    def _is_comment(self, row: list[str]) -> bool:
        """Not if it looks like the other rows, in its id or in what it has in the place of a puzzle."""
        if not row[0].lstrip().startswith(("#", "//", "```")):
            return False
        if any(_SOME_CELLS.match(strip_text_marks(field)) or looks_like_a_puzzle(field) for field in row[1:]):
            return False
        is_as_wide = len(row) == len(self._header)
        is_numbered = re.fullmatch(r"#\d+", row[0].strip())
        return blur_numbers(row[0]) not in self._layout.ids and not (is_as_wide and (is_numbered or self._grids))

    def _cells(self, row: list[str], place: Place) -> list[str] | None:
        cells = [row[place.first + cell].strip() for cell in place.cells]
        return (as_cells(cells) or cells) if set(cells) - {"", "-"} else None

    def _record(self, row: list[str]) -> Record:
        if not self._grids:
            keys = self._keys if len(row) <= len(self._keys) else distinct_keys(self._header, len(row))
            return Record(self.line, dict(zip(keys, row)), row=row)
        if len(row) != len(self._header):
            problem = f"a row of {len(row)} fields, but the table has {len(self._header)}"
            return Record(self.line, {}, row=row, problem=problem)
        fields: dict[str, Any] = {self._keys[column]: row[column] for column in self._other_columns}
        fields |= {name: self._cells(row, place) for name, place in self._grids.items()}
        return Record(self.line, fields, row=row)

    def records(self, lines: Iterator[str]) -> Iterator[Record]:
        skipped = 0
        for row, length, is_sound in table_rows(lines, self._delimiter, self._is_runaway):
            skipped += 1
            if not is_sound:
                yield Record(self.line, {}, row=row, problem="a quote is never closed, or a field is far too long")
            elif any(map(str.strip, row)) and tuple(row) != self._header:
                if self._is_comment(row):
                    self._remarks.skipped_lines += 1
                else:
                    skipped = 0
                    yield self._record(row)
            if skipped:
                check_run_without_puzzles(skipped, self._source, self.line)
            self.line += length


def read_table(head: str, blocks: Iterable[str], layout: Layout, source: str, hints: Hints) -> Iterator[Batch]:
    """`head` is the first block of lines, and `blocks` are the others."""
    hints.remarks.skipped_lines += layout.titles
    head = head.split("\n", layout.skipped_lines)[-1]
    first = list(islice(_Rows(layout, source, Remarks()).records(_lines([head])), SAMPLED_RECORDS))
    interpreter = Interpreter(source, hints, first, layout.table)
    rows = _Rows(layout, source, hints.remarks)

    def items() -> Iterator[Record | Batch]:
        parts = (part for block in chain([head], blocks) for part in find_runs(block, layout, interpreter))
        # Text is joined across blocks, since a quoted field may go on in the next.
        for is_text, group in groupby(parts, lambda part: isinstance(part, str)):
            if is_text:
                yield from rows.records(_lines(group))
                continue
            for batch in group:
                assert isinstance(batch, Batch)
                yield replace(batch, lines=rows.line + batch.lines)
                rows.line += len(batch)

    return interpreter.batches(items())
