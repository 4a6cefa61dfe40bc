"""Delimited text as people save it."""

import csv
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence

from pgm_torch.common.limits import MAX_FIELD_LENGTH
from pgm_torch.io.output import inert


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
