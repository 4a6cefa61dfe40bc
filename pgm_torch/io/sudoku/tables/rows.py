"""A table's rows as records."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, groupby

from pgm_torch.io.streams import readable
from pgm_torch.io.sudoku.records import GRID_AREAS, Batch, Hints, Record
from pgm_torch.io.sudoku.symbols import Decoder
from pgm_torch.io.sudoku.tables.layout import Layout, is_puzzle
from pgm_torch.io.sudoku.tables.runs import find_runs
from pgm_torch.io.sudoku.text.labels import blurred
from pgm_torch.io.sudoku.text.lines import as_cells, decode_word
from pgm_torch.io.tables import table_rows, unmarked

_SOME_CELLS = re.compile(r"[0-9.]{10}")


def _holds_puzzle_after_break(field: str) -> bool:
    later = re.split(r"[,;\t\n]", field.partition("\n")[2])
    return any(map(is_puzzle, later)) or sum(len(each) == 1 for each in later) >= 81


def _is_comment(fields: list[str], layout: Layout) -> bool:
    """Not if it looks like the other rows, in its id or in what it has in the place of a puzzle."""
    if not fields[0].lstrip().startswith(("#", "//", "```")):
        return False
    has_cells = 0 < layout.puzzle < len(fields) and _SOME_CELLS.match(unmarked(fields[layout.puzzle]))
    is_as_wide = len(fields) == len(layout.table.header)
    is_numbered = re.fullmatch(r"#\d+", fields[0].strip()) and is_as_wide
    looks_like_a_row = has_cells or is_numbered or blurred(fields[0]) in layout.ids or (is_as_wide and layout.cells)
    return not looks_like_a_row and not any(map(is_puzzle, fields[1:]))


def _decode(fields: list[str], first: int, line: int, layout: Layout, decoder: Decoder) -> Record | None:
    """The grid that starts in column `first`, or None if that is empty."""
    if layout.cells:
        if len(fields) != len(layout.table.header):
            return Record(line, problem=f"a row of {len(fields)} fields, but the table has {len(layout.table.header)}")
        cells = [fields[first + cell].strip() for cell in layout.cells]
        return decoder.decode(as_cells(cells) or cells, line) if set(cells) - {"", "-"} else None
    word = unmarked(fields[first]) if first < len(fields) else ""
    # Large grids are often written as numbers with spaces between.
    if " " in word and len(tokens := word.split()) in GRID_AREAS:
        return decoder.decode(tokens, line)
    return decode_word(decoder, word if word.isascii() else readable(word), line) if word else None


def _parse_row(fields: list[str], line: int, layout: Layout, decoder: Decoder) -> Record:
    record = _decode(fields, layout.puzzle, line, layout, decoder)
    record = record or Record(line, problem=f"column {layout.puzzle + 1} holds no puzzle")
    if layout.solution is not None and (solution := _decode(fields, layout.solution, line, layout, decoder)):
        record = record.with_solution(solution)
    return record._replace(table=layout.table, fields=fields)


def parse_table(
    head: str, blocks: Iterable[str], layout: Layout, source: str, hints: Hints
) -> Iterator[Record | Batch]:
    """`head` is the first block of lines, and `blocks` are the others."""
    decoder, line = Decoder(hints, head), layout.skipped_lines + 1
    hints.skipped.lines += layout.titles
    blocks = chain([head.split("\n", layout.skipped_lines)[-1]], blocks)
    parts = (part for block in blocks for part in find_runs(block, layout, source, hints))
    # Text is joined across blocks, since a quoted field may go on in the next.
    for is_text, group in groupby(parts, lambda part: isinstance(part, str)):
        if not is_text:
            for batch in (part for part in group if isinstance(part, Batch)):
                yield replace(batch, lines=line + batch.lines)
                line += len(batch)
            continue
        lines = (text + "\n" for part in group for text in str(part).split("\n")[:-1])
        for fields, length, sound in table_rows(lines, layout.table.delimiter, _holds_puzzle_after_break):
            if not sound:
                problem = "a quote is never closed, or a field is far too long"
                yield Record(line, problem=problem, table=layout.table, fields=fields)
            elif any(map(str.strip, fields)) and tuple(fields) != layout.table.header:
                if _is_comment(fields, layout):
                    hints.skipped.lines += 1
                else:
                    yield _parse_row(fields, line, layout, decoder)
            line += length
