"""Excel workbooks, as comma-separated text."""

import csv
import io
import zipfile
from typing import Any, BinaryIO, NamedTuple

from pgm_torch.common.errors import InputError
from pgm_torch.common.limits import MAX_WORKBOOK_CELLS
from pgm_torch.common.quiet import ignoring_warnings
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
