"""Reading sudoku files of any form. The form is told from the content, never from the file's name."""

import re
import warnings
from collections.abc import Iterator
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import InputError, check_choice, check_integer
from pgm_torch.common.limits import MAX_DOCUMENT_BYTES, MAX_GRID_SIZE
from pgm_torch.io.streams import PathLike, Source, join_blocks, open_source, readable, text_blocks, unpack_source
from pgm_torch.io.sudoku.batches import Batch, concatenate_puzzles
from pgm_torch.io.sudoku.containers.archives import ZIP_STARTS, Archive
from pgm_torch.io.sudoku.containers.bundles import read_arrays
from pgm_torch.io.sudoku.containers.documents import JSON_START, read_document
from pgm_torch.io.sudoku.containers.foreign import refuse_foreign_binary, refuse_foreign_markup
from pgm_torch.io.sudoku.containers.json_lines import fenced_json, is_json_lines, read_json_lines, starts_fenced_json
from pgm_torch.io.sudoku.containers.npy import NPY_START, load_npy, read_npy
from pgm_torch.io.sudoku.containers.opensudoku import OPENSUDOKU_START, parse_opensudoku
from pgm_torch.io.sudoku.containers.parquet import PARQUET_START, read_parquet
from pgm_torch.io.sudoku.containers.printed import PRINTED_START, read_printed
from pgm_torch.io.sudoku.containers.tensors import load_tensors
from pgm_torch.io.sudoku.fields.interpreter import interpret
from pgm_torch.io.sudoku.records import PUZZLE, Hints, NoPuzzles
from pgm_torch.io.sudoku.tables.layout import find_layout
from pgm_torch.io.sudoku.tables.rows import read_table
from pgm_torch.io.sudoku.text.reader import read_text
from pgm_torch.io.sudoku.values.symbols import OFFSETS, Decoder
from pgm_torch.io.workbooks import excel_sheets

_OLD_TORCH_START = b"\x80\x02\x8a\x0a"
_ABOUT_THE_DATA = re.compile(r"(?i)(^|/)(readme|licen[cs]e|copying|citation)[^/]*$|metadata\.json$|\.(md|py|ipynb)$")
_MOST_NESTED_ARCHIVES = 2
# What a sheet of damaged puzzles has, and a sheet of notes has not: a line of cells, a rounded one, or many digits.
_CELLS_OF_A_SHEET = re.compile(r"(?ms)[0-9.]{30}|\dE\+\d\d|(?:(?:^|,)\d(?=,|$).*?){12}")


def _check_no_column(source: str, hints: Hints) -> None:
    if hints.column is not None and str(hints.column).lower() not in (PUZZLE, "1"):
        raise NoPuzzles(f"{source}: no column or field {hints.column!r}; its puzzles have no names")


def _read_json(head: str, blocks: Iterator[str], source: str, hints: Hints) -> Iterator[Batch]:
    if not hints.as_older_run and is_json_lines(head):
        return read_json_lines(chain([head], blocks), source, hints)
    return read_document(readable(join_blocks(chain([head], blocks), source)), source, hints)


def _read_characters(blocks: Iterator[str], source: str, hints: Hints) -> Iterator[Batch]:
    head = next(blocks, "")
    whole = chain([head], blocks)
    if PRINTED_START.match(head):
        _check_no_column(source, hints)
        return read_printed(join_blocks(whole, source), source, hints)
    if not hints.as_older_run and starts_fenced_json(head):
        return _read_json(fenced_json(join_blocks(whole, source)), iter(()), source, hints)
    if JSON_START.match(head) or is_json_lines(head):
        return _read_json(head, blocks, source, hints)
    if OPENSUDOKU_START.match(head):
        return interpret(parse_opensudoku(whole, source, Decoder(hints, head)), source, hints)
    refuse_foreign_markup(head, source)
    if layout := find_layout(head, source, hints):
        return read_table(head, blocks, layout, source, hints)
    if hints.column is not None:
        raise NoPuzzles(f"{source}: --column {hints.column} needs a table with a column of puzzles, and found none")
    return read_text(whole, source, hints)


def _read_workbook(source: Source, hints: Hints) -> Iterator[Batch]:
    """A sheet of notes is no error, so long as another sheet has puzzles."""
    has_puzzles, fault = False, None
    for sheet in excel_sheets(source):
        name = f"{source.name}[{sheet.title}]"
        if sheet.is_hidden:
            hints.remarks.skip(name, "the sheet is hidden")
            continue
        skipped_lines = hints.remarks.skipped_lines
        try:
            batches = list(_read_characters(iter([sheet.text]), name, hints))
            if not any(batch.size for batch in batches) and not _CELLS_OF_A_SHEET.search(sheet.text):
                raise NoPuzzles(f"{name}: no puzzle found; expected lines of 81 cells, or grids")
        except NoPuzzles as error:
            fault = fault or error
            hints.remarks.skipped_lines = skipped_lines
            hints.remarks.skip(name)
        else:
            has_puzzles = True
            yield from batches
    if fault and not has_puzzles:
        raise fault


def _read_files(archive: Archive, name: str, hints: Hints, depth: int) -> Iterator[Batch]:
    """A member that holds no puzzles is no error, so long as another has some."""
    found = False
    fault = NoPuzzles(f"{name}: the zip file holds no puzzles")
    for path, member in archive.members():
        if _ABOUT_THE_DATA.search(path):
            hints.remarks.skip(member.name)
            continue
        try:
            yield from _read_source(unpack_source(member), hints, depth + 1)
            found = True
        except NoPuzzles as error:
            fault = error
            hints.remarks.skip(member.name)
    if not found:
        raise fault


def _read_zip(source: Source, hints: Hints, depth: int) -> Iterator[Batch]:
    if depth >= _MOST_NESTED_ARCHIVES:
        raise InputError(f"{source.name}: zip files nest too deeply; unpack them first")
    file = source.as_file()
    name = source.name
    archive = Archive(file, name)
    kind = archive.kind()
    if kind == "files":
        return _read_files(archive, name, hints, depth)
    archive.check_fits_whole()
    if kind == "arrays":
        arrays = {path.removesuffix(".npy"): load_npy(member) for path, member in archive.members()}
        return read_arrays(arrays, name, hints)
    file.seek(0)
    if kind == "workbook":
        return _read_workbook(Source(file, name), hints)
    return read_arrays(load_tensors(file, name), name, hints)


def _read_source(source: Source, hints: Hints, depth: int = 0) -> Iterator[Batch]:
    if source.head.startswith(ZIP_STARTS):
        return _read_zip(source, hints, depth)
    if source.head.startswith(NPY_START):
        _check_no_column(source.name, hints)
        return read_npy(source, hints)
    if source.head.startswith(_OLD_TORCH_START):
        return read_arrays(load_tensors(source.read_whole(), source.name), source.name, hints)
    if PARQUET_START.match(source.head):
        return read_parquet(source, hints)
    refuse_foreign_binary(source)
    # JSON and XML are often one long line.
    head = source.head.decode("ascii", "ignore").replace("\0", "")
    is_document = JSON_START.match(head) or OPENSUDOKU_START.match(head)
    blocks = text_blocks(source, MAX_DOCUMENT_BYTES) if is_document else text_blocks(source)
    return _read_characters(blocks, source.name, hints)


def read_batches(path: PathLike, hints: Hints) -> Iterator[Batch]:
    """Stream a file's records in order, the malformed ones among them."""
    if hints.size is not None:
        check_integer("size", hints.size, 4, MAX_GRID_SIZE)
    if hints.numbering is not None:
        check_choice("numbering", hints.numbering, OFFSETS)
    with open_source(path) as source:
        yield from filter(len, _read_source(source, hints))


def read(
    path: PathLike,
    *,
    column: str | int | None = None,
    alphabet: str | None = None,
    size: int | None = None,
    numbering: str | None = None,
) -> Tensor:
    """Read the puzzles in a file of any form. The keywords settle what a file may leave open.

    Args:
        path: A file of text, a table, JSON, Parquet or arrays, which may be compressed. "-" is standard input.
        column: The name of the column, key or array that holds the puzzles; or the column's number from 1.
        alphabet: The symbols of the digits in order, such as "0-9A-F".
        size: The side N of the grid.
        numbering: "standard"; "zero-based", for digits from 0 with -1 as the blank; or "plus-one", with 1 as the blank.

    Returns:
        uint8 `[B, N, N]`, with 0 for a blank. If any puzzle has pencilmarks, it is bool `[B, N, N, N]`. An array of
        probabilities gives soft clues, as floats `[B, N, N, N]`.

    Raises:
        InputError: A record is malformed, or the sizes are mixed. The message names the line.

    Example:
        >>> from pathlib import Path
        >>> from pgm_torch import sudoku
        >>> _ = Path("puzzles.csv").write_text("id,puzzle\\n7,1..4.41.2..3.32.")
        >>> sudoku.read("puzzles.csv")[0, 0].tolist()
        [1, 0, 0, 4]
    """
    parts: list[np.ndarray] = []
    # The caller may pass a record's regions or diagonals to `solve`.
    hints = Hints(column, alphabet, size, numbering, given_rules=frozenset(["diagonals", "regions"]))
    for batch in read_batches(path, hints):
        place = f"{batch.source}:{batch.lines[0]}"
        if not batch.size:
            raise InputError(f"{place}: {batch.problems[0]}")
        if parts and batch.size != parts[0].shape[1]:
            raise InputError(f"{place}: a puzzle of size {batch.size} after ones of size {parts[0].shape[1]}")
        parts.append(batch.puzzles)
    for doubt in hints.remarks.notes:
        warnings.warn(doubt, stacklevel=2)
    return torch.from_numpy(concatenate_puzzles(parts) if parts else np.zeros((0, size or 9, size or 9), np.uint8))
