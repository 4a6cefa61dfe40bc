"""The one way from a file to batches. A workbook or a zip file sends each of its members along it."""

import re
from collections.abc import Iterator

from pgm_torch.common.errors import InputError, check_choice, check_integer
from pgm_torch.common.limits import MAX_GRID_SIZE
from pgm_torch.io.streams import PathLike, Source, open_source, unpack_source
from pgm_torch.io.sudoku.forms.detection import ZIP_STARTS, Archive, read_bundle, read_characters, read_form
from pgm_torch.io.sudoku.grids.symbols import OFFSETS
from pgm_torch.io.sudoku.reading import read_tables
from pgm_torch.io.sudoku.records import Hints, NoPuzzles
from pgm_torch.io.sudoku.tables import Batch
from pgm_torch.io.tables import excel_sheets

_ABOUT_THE_DATA = re.compile(r"(?i)(^|/)(readme|licen[cs]e|copying|citation)[^/]*$|metadata\.json$|\.(md|py|ipynb)$")
_MOST_NESTED_ARCHIVES = 2
# What a sheet of damaged puzzles has, and a sheet of notes has not: a line of cells, a rounded one, or many digits.
_CELLS_OF_A_SHEET = re.compile(r"(?ms)[0-9.]{30}|\dE\+\d\d|(?:(?:^|,)\d(?=,|$).*?){12}")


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
            batches = list(read_tables(read_characters(iter([sheet.text]), name, hints)))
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


def _read_files(archive: Archive, name: str, hints: Hints, defers: bool, depth: int) -> Iterator[Batch]:
    """A member that holds no puzzles is no error, so long as another has some."""
    found = False
    fault = NoPuzzles(f"{name}: the zip file holds no puzzles")
    for path, member in archive.members():
        if _ABOUT_THE_DATA.search(path):
            hints.remarks.skip(member.name)
            continue
        try:
            yield from _read_source(unpack_source(member), hints, defers, depth + 1)
            found = True
        except NoPuzzles as error:
            fault = error
            hints.remarks.skip(member.name)
    if not found:
        raise fault


def _read_source(source: Source, hints: Hints, defers: bool, depth: int = 0) -> Iterator[Batch]:
    if not source.head.startswith(ZIP_STARTS):
        return read_tables(read_form(source, hints), defers)
    if depth >= _MOST_NESTED_ARCHIVES:
        raise InputError(f"{source.name}: zip files nest too deeply; unpack them first")
    file = source.as_file()
    archive = Archive(file, source.name)
    if archive.kind() == "files":
        return _read_files(archive, source.name, hints, defers, depth)
    archive.check_fits_whole()
    file.seek(0)
    if archive.kind() == "workbook":
        return _read_workbook(Source(file, source.name), hints)
    return read_tables(read_bundle(archive, file, source.name, hints))


def read_batches(path: PathLike, hints: Hints, defers: bool = False) -> Iterator[Batch]:
    """Stream a file's records in order, the malformed ones among them. `defers` is as for `read_tables`."""
    if hints.size is not None:
        check_integer("size", hints.size, 4, MAX_GRID_SIZE)
    if hints.cells_from is not None:
        check_integer("cells_from", hints.cells_from, 0, 1)
    if hints.numbering is not None:
        check_choice("numbering", hints.numbering, OFFSETS)
    with open_source(path) as source:
        yield from _read_source(source, hints, defers)
