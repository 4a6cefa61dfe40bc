"""Reading sudoku files of any form. The form is told from the content, never from the file's name."""

import re
from collections.abc import Iterator
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import InputError, check_integer
from pgm_torch.common.limits import MAX_DOCUMENT_BYTES, MAX_GRID_SIZE
from pgm_torch.io.streams import PathLike, join_blocks, open_source, readable, text_blocks
from pgm_torch.io.sudoku.containers import parse_json, parse_npy
from pgm_torch.io.sudoku.records import Batch, Hints, Record, batched
from pgm_torch.io.sudoku.tables import find_layout, parse_table
from pgm_torch.io.sudoku.text import TextParser
from pgm_torch.io.tables import excel_sheets

_JSON_START = re.compile(r'\s*(\{\s*"|\[\s*(["\[{\]]|(-?[\d.]+|null)\s*,))')


def _parse_text(blocks: Iterator[str], source: str, hints: Hints) -> Iterator[Record | Batch]:
    head = next(blocks, "")
    blocks = chain([head], blocks) if head else iter(())
    if _JSON_START.match(head):
        return parse_json(readable(join_blocks(blocks, source)), source, hints)
    if layout := find_layout(head, source, hints):
        return parse_table(blocks, layout, hints)
    if hints.column is not None:
        raise InputError(f"{source}: --column needs a table with a column of one-line puzzles, and found none")
    return TextParser(source, hints).parse(blocks)


def read_batches(path: PathLike, hints: Hints) -> Iterator[Batch]:
    """Stream a file's records in order, the malformed ones among them."""
    if hints.size is not None:
        check_integer("size", hints.size, 4, MAX_GRID_SIZE)
    with open_source(path) as source:
        if source.head.startswith(b"\x93NUMPY"):
            yield from batched(parse_npy(source, hints), source.name)
        elif source.head.startswith(b"PK\x03\x04"):
            sheets = excel_sheets(source)
            # A sheet of notes is no error, so long as another sheet has puzzles.
            sheets = [(title, text) for title, text in sheets if re.search(r"\d.*\d.*\d|\d,.*\n.*\d", text)] or sheets
            for title, text in sheets:
                name = f"{source.name}[{title}]"
                yield from batched(_parse_text(iter([text]), name, hints), name)
        elif source.head.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{source.name}: an old .xls or a locked workbook; save it as .xlsx or CSV")
        else:
            # JSON is often one long line.
            is_json = _JSON_START.match(source.head.decode("ascii", "ignore").replace("\0", ""))
            blocks = text_blocks(source, MAX_DOCUMENT_BYTES) if is_json else text_blocks(source)
            yield from batched(_parse_text(blocks, source.name, hints), source.name)


def read(
    path: PathLike, *, column: str | int | None = None, alphabet: str | None = None, size: int | None = None
) -> Tensor:
    """The puzzles in a file, as uint8 [B, N, N] with 0 for a blank.

    The options settle what a file may leave open: the `column` of a table (its name, or its number from
    1), the `alphabet` (such as "0-9A-F") and the grid's `size`. A malformed record raises `InputError`.
    """
    parts: list[np.ndarray] = []
    for batch in read_batches(path, Hints(column, alphabet, size)):
        place = f"{batch.source}:{batch.lines[0]}"
        if not batch.size:
            raise InputError(f"{place}: {batch.records[0].problem}")
        if parts and batch.size != parts[0].shape[1]:
            raise InputError(f"{place}: a puzzle of size {batch.size} after ones of size {parts[0].shape[1]}")
        parts.append(batch.puzzles)
    return torch.from_numpy(np.concatenate(parts) if parts else np.zeros((0, size or 9, size or 9), np.uint8))
