"""Delimited text as people save it, and Excel workbooks as such text."""

import csv
import io
import zipfile
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, BinaryIO, NamedTuple

from pgm_torch.common.errors import InputError, ignoring_warnings
from pgm_torch.common.limits import MAX_FIELD_LENGTH, MAX_WORKBOOK_CELLS
from pgm_torch.io.output import inert
from pgm_torch.io.streams import Source, check_document_size

_Cells = dict[tuple[int, int], str]
"""The text of each cell that has any, by its row and column from 0."""


class Sheet(NamedTuple):
    title: str
    text: str
    is_hidden: bool


def _worksheets(file: BinaryIO, with_formulas: bool) -> list[Any]:
    from openpyxl import load_workbook

    sheets = load_workbook(file, read_only=True, data_only=not with_formulas).worksheets
    for sheet in sheets:
        sheet.reset_dimensions()  # Some writers record a wrong extent.
    return sheets


def _cells_of(sheet: Any, room: int, name: str) -> tuple[_Cells, int, int]:
    """The cells, with formulas as they were typed, and the sheet's height and width. It may have `room` cells."""
    cells: _Cells = {}
    height = width = 0
    for height, row in enumerate(sheet.values, 1):
        width = max(width, len(row))
        if height * max(width, 1) > room:
            raise InputError(
                f"{name}[{sheet.title}]: it reaches at least to row {height:,} and to column {width:,}, "
                f"but the limit is {MAX_WORKBOOK_CELLS:,} cells in a workbook, the empty ones among them"
            )
        for column, value in enumerate(row):
            if value is not None:
                is_formula = hasattr(value, "ref")  # Those of arrays and data tables are objects.
                cells[height - 1, column] = "=formula" if is_formula else str(value)
    return cells, height, width


def _put_stored_values(cells: _Cells, sheet: Any) -> None:
    """A formula with no stored value stays as it is, so that it is not taken for an empty cell."""
    for row, values in enumerate(sheet.rows):
        for column, cell in enumerate(values):
            has_stored_value = cell.value is not None or cell.data_type == "str"
            if has_stored_value and (row, column) in cells:
                cells[row, column] = "" if cell.value is None else str(cell.value)


def _as_csv(cells: _Cells, height: int, width: int) -> str:
    text = io.StringIO()
    rows = ([cells.get((row, column), "") for column in range(width)] for row in range(height))
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _read_sheets(file: BinaryIO, name: str) -> list[Sheet]:
    sheets = []
    room = MAX_WORKBOOK_CELLS
    with_values: list[Any] = []
    for number, sheet in enumerate(_worksheets(file, with_formulas=True)):
        if sheet.sheet_state != "visible":
            sheets.append(Sheet(sheet.title, "", is_hidden=True))
            continue
        cells, height, width = _cells_of(sheet, room, name)
        room -= height * width
        if any(text.startswith("=") for text in cells.values()):
            with_values = with_values or _worksheets(file, with_formulas=False)
            _put_stored_values(cells, with_values[number])
        if any(cells.values()):
            sheets.append(Sheet(sheet.title, _as_csv(cells, height, width), is_hidden=False))
    return sheets


def excel_sheets(source: Source) -> list[Sheet]:
    """Those that are not empty. A hidden one is not read."""
    file = source.read_whole()
    try:
        check_document_size(sum(entry.file_size for entry in zipfile.ZipFile(file).infolist()), source.name)
        with ignoring_warnings("openpyxl"):
            return _read_sheets(file, source.name)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on the errors of zip, XML and its own checks alike.
        raise InputError(f"{source.name}: not a readable .xlsx workbook ({str(error)[:80]})") from None


def _csv_rows(
    lines: Iterable[str], delimiter: str, is_strict: bool = False, skips_spaces: bool = True
) -> Iterator[list[str]]:
    """As the csv module reads them, but with our limit on a field. Its own is global, so it is always put back."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=skips_spaces, strict=is_strict)
    while True:
        usual_limit = csv.field_size_limit(MAX_FIELD_LENGTH)
        try:
            fields = next(reader, None)
        finally:
            csv.field_size_limit(usual_limit)
        if fields is None:
            return
        yield fields


def closes_its_quotes(lines: list[str], delimiter: str) -> bool:
    """Whether every quoted field of a row ends where a field should."""
    try:
        list(_csv_rows(lines, delimiter, is_strict=True))
    except csv.Error:
        return False
    return True


def _with_leading_spaces(fields: list[str], lines: list[str], delimiter: str) -> list[str]:
    """Spaces stay, unless some stand before a quote, which then would not count as one."""
    if not lines[0].startswith(" ") and not any(f"{delimiter} " in line for line in lines):
        return fields
    kept = next(_csv_rows(lines, delimiter, skips_spaces=False))
    return kept if [field.lstrip(" ") for field in kept] == [field.lstrip(" ") for field in fields] else fields


def table_rows(
    lines: Iterator[str], delimiter: str, is_runaway: Callable[[list[str], list[str]], bool], keeps_spaces: bool = False
) -> Iterator[tuple[list[str], int, bool]]:
    """Each row's fields, its number of lines, and whether it is sound.

    A quoted field may span lines. `is_runaway(fields, lines)` says if its quote was in fact never closed. The row is
    then only its first line, and the others are read again.
    """
    taken: list[str] = []
    unread: deque[str] = deque()

    def feed() -> Iterator[str]:
        while line := unread.popleft() if unread else next(lines, ""):
            taken.append(line)
            yield line

    while True:
        try:
            for fields in _csv_rows(feed(), delimiter):
                if len(taken) > 1 and is_runaway(fields, taken):
                    break
                yield _with_leading_spaces(fields, taken, delimiter) if keeps_spaces else fields, len(taken), True
                taken.clear()
            else:
                return
        except csv.Error:  # The field has outgrown the limit.
            pass
        yield taken[0].rstrip("\n").split(delimiter), 1, False
        unread.extendleft(reversed(taken[1:]))
        taken.clear()


def strip_text_marks(field: str) -> str:
    """A field without the marks that keep it as text in a spreadsheet."""
    return field.strip().strip("='\"")


def beside_headings(header: Sequence[str], added: list[str]) -> list[str]:
    """The `added` headings, with a prefix on any that the header already has."""
    taken = {heading.strip().lower() for heading in header}
    while taken & set(added):
        added = [f"pgm_{name}" if name in taken else name for name in added]
    return added


def beside_fields(fields: Sequence[str], width: int, added: Iterable[str]) -> list[str]:
    """A row's own fields, made safe for spreadsheets, and then the `added` ones."""
    theirs = [*map(inert, fields), *[""] * (width - len(fields))]
    # Fields past the header's end go last, so that our columns stay under their headings.
    return [*theirs[:width], *added, *(theirs[width:] if any(theirs[width:]) else ())]
