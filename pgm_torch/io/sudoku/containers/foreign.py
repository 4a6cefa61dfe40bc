"""Forms that are not read, so that an error can name them."""

import re

from pgm_torch.io.streams import Source
from pgm_torch.io.sudoku.records import NoPuzzles

_AS_CSV = "save it as CSV or .npy"
_UNPACK = "unpack it first"
_AS_TEXT = "type or copy its puzzles as text"
_BINARY = (
    (rb"\xd0\xcf\x11\xe0", "an old .xls or a locked workbook", "save it as .xlsx or CSV"),
    (rb"ARROW1\0|FEA1\0|\xff{4}", "an Arrow or Feather file", _AS_CSV),
    (rb"\x89HDF", "an HDF5 file", _AS_CSV),
    (rb"MATLAB \d", "a MATLAB file", _AS_CSV),
    (rb"SQLite format 3", "an SQLite database", _AS_CSV),
    (rb"\x80[\2-\5]", "a Python pickle, which could run code", _AS_CSV),
    (rb'.{4}\0{4}\{"', "a safetensors file", _AS_CSV),
    (rb"7z\xbc\xaf", "a 7z archive", _UNPACK),
    (rb"Rar!\x1a", "a RAR archive", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "Zstandard (.zst) data", _UNPACK),
    (rb"\x04\x22\x4d\x18", "LZ4 data", _UNPACK),
    (rb".{257}ustar", "a tar archive", _UNPACK),
    (rb"\x1f\x8b|\xfd7zXZ|BZh[1-9]1AY", "data that is compressed twice", _UNPACK),
    (rb"%PDF-", "a PDF document", _AS_TEXT),
    (rb"\x89PNG", "a PNG picture", _AS_TEXT),
    (rb"\xff\xd8\xff", "a JPEG picture", _AS_TEXT),
    (rb"GIF8[79]a|RIFF.{4}WEBP|II\*\0|MM\0\*|BM.{4}\0{4}|.{4}ftyp", "a picture", _AS_TEXT),
)
_MARKUP = ((r"(?i)\s*<(!doctype html|html)", "an HTML page"), (r"\s*<\?xml", "XML"), (r"\{\\rtf", "an RTF document"))


def refuse_foreign_binary(source: Source) -> None:
    for signature, kind, advice in _BINARY:
        if re.match(signature, source.head, re.DOTALL):
            raise NoPuzzles(f"{source.name}: {kind}: that binary form is not read; {advice}")


def refuse_foreign_markup(head: str, source: str) -> None:
    """Unless it has one-line puzzles, which are found in any text."""
    for signature, kind in _MARKUP:
        if re.match(signature, head) and not re.search("[0-9.]{81}", head):
            raise NoPuzzles(f"{source}: {kind}: that form is not read, but for OpenSudoku's; {_AS_TEXT}")
