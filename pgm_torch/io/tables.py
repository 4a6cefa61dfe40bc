"""Tables as people save them: delimited text with its quirks, and workbooks."""

import csv
import io
import zipfile
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence

from pgm_torch.common.errors import InputError
from pgm_torch.common.quiet import ignoring_warnings
from pgm_torch.io.output import inert
from pgm_torch.io.streams import Source, check_document_size


def table_rows(
    lines: Iterator[str], delimiter: str, is_runaway: Callable[[str], bool]
) -> Iterator[tuple[list[str], int, bool]]:
    """Each row's fields, its number of lines, and whether it is sound.

    A quoted field may span lines, but one that `is_runaway` was never closed. Its row is then only its
    first line, and the others are read again.
    """
    taken: list[str] = []
    unread: deque[str] = deque()

    def feed() -> Iterator[str]:
        while line := unread.popleft() if unread else next(lines, ""):
            taken.append(line)
            yield line

    while True:
        try:
            for fields in csv.reader(feed(), delimiter=delimiter, skipinitialspace=True):
                if len(taken) > 1 and any(map(is_runaway, fields)):
                    break
                yield fields, len(taken), True
                taken.clear()
            else:
                return
        except csv.Error:  # The field has outgrown the csv module's limit.
            pass
        yield taken[0].rstrip("\n").split(delimiter), 1, False
        unread.extendleft(reversed(taken[1:]))
        taken.clear()


def unmarked(field: str) -> str:
    """A field without the marks that keep it as text in a spreadsheet."""
    return field.strip().strip("='\"")


def excel_sheets(source: Source) -> list[tuple[str, str]]:
    """The name of each sheet, and its cells as comma-separated text."""
    from openpyxl import load_workbook

    file, sheets = source.read_whole(), []
    try:
        check_document_size(sum(entry.file_size for entry in zipfile.ZipFile(file).infolist()), source.name)
        with ignoring_warnings("openpyxl"):
            for sheet in load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # Some writers record a wrong extent.
                rows = [["" if cell is None else str(cell) for cell in row] for row in sheet.values]
                sheets.append((sheet.title, rows))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on the errors of zip, XML and its own checks alike.
        raise InputError(f"{source.name}: not a readable .xlsx workbook ({str(error)[:80]})") from None
    return [(title, _as_csv(rows, source.name)) for title, rows in sheets if any(map(any, rows))]


def _as_csv(rows: list[list[str]], name: str) -> str:
    width, text = max(map(len, rows)), io.StringIO()
    check_document_size(width * len(rows), name)
    csv.writer(text, lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in rows)
    return text.getvalue()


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
