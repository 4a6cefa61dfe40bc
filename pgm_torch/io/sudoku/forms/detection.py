"""Telling a file's form from its content, and never from its name. Forms that are not read are named in an error."""

import re
import zipfile
from collections.abc import Iterator
from itertools import chain
from typing import BinaryIO

from pgm_torch.common.errors import InputError
from pgm_torch.common.limits import MAX_DOCUMENT_BYTES
from pgm_torch.io.streams import Source, Unpacking, check_document_size, join_blocks, text_blocks
from pgm_torch.io.sudoku.forms.bundles import PRINTED_START, load_tensors, read_arrays, read_printed
from pgm_torch.io.sudoku.forms.delimited import read_delimited
from pgm_torch.io.sudoku.forms.documents import (
    JSON_START,
    OPENSUDOKU_START,
    fenced_json,
    is_json_lines,
    parse_opensudoku,
    read_json,
    starts_fenced_json,
)
from pgm_torch.io.sudoku.forms.layout import find_layout
from pgm_torch.io.sudoku.forms.npy import NPY_START, load_npy, read_npy
from pgm_torch.io.sudoku.forms.parquet import PARQUET_START, read_parquet
from pgm_torch.io.sudoku.forms.text import read_lines
from pgm_torch.io.sudoku.grids.symbols import Decoder
from pgm_torch.io.sudoku.records import PUZZLE, Hints, NoPuzzles
from pgm_torch.io.sudoku.tables import Origin, Table, in_tables

ZIP_STARTS = (b"PK\x03\x04", b"PK\x05\x06")
_HIDDEN = re.compile(r"(^|/)(__MACOSX|\.[^./])|/$")
_KINDS = {
    "workbook": r"xl/.*workbook.*\.xml",
    "torch": r"[^/]*/data\.pkl",
    "an OpenDocument file": r"META-INF/manifest\.xml",
    "an Office document other than an .xlsx workbook": r"\[Content_Types\]\.xml",
}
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
_OLD_TORCH_START = b"\x80\x02\x8a\x0a"


class Archive:
    def __init__(self, file: BinaryIO, name: str) -> None:
        try:
            self._zip = zipfile.ZipFile(file)
            self._name = name
        except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError) as error:
            raise InputError(f"{name}: a zip file or .xlsx workbook that is damaged or cut short ({error})") from None
        self._entries = [entry for entry in self._zip.infolist() if not _HIDDEN.search(entry.filename)]

    def kind(self) -> str:
        """ "workbook", "torch", "arrays" or "files"."""
        names = [entry.filename for entry in self._entries]
        for kind, telltale in _KINDS.items():
            if any(re.fullmatch(telltale, name) for name in names):
                if " " in kind:
                    raise NoPuzzles(f"{self._name}: {kind}, which is not read; save it as .xlsx, CSV or text")
                return kind
        return "arrays" if names and all(name.endswith(".npy") for name in names) else "files"

    def check_fits_whole(self) -> None:
        check_document_size(sum(entry.file_size for entry in self._zip.infolist()), self._name)

    def members(self) -> Iterator[tuple[str, Source]]:
        for entry in self._entries:
            name = f"{self._name}[{entry.filename}]"
            if entry.flag_bits & 1:
                raise InputError(f"{name}: it is locked with a password; unpack it first")
            # Python unpacks the other methods with no bound on memory.
            if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                method = zipfile.compressor_names.get(entry.compress_type, "an unknown method")  # type: ignore[attr-defined]
                raise InputError(f"{name}: it is packed with {method}, not the usual deflate; unpack it first")
            try:
                stream = self._zip.open(entry)
            except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError) as error:
                raise InputError(f"{name}: the zip data is damaged or cut short ({error})") from None
            yield entry.filename, Source(Unpacking(stream, name, "zip"), name)


def _refuse_foreign_binary(source: Source) -> None:
    for signature, kind, advice in _BINARY:
        if re.match(signature, source.head, re.DOTALL):
            raise NoPuzzles(f"{source.name}: {kind}: that binary form is not read; {advice}")


def _refuse_foreign_markup(head: str, source: str) -> None:
    """Unless it has one-line puzzles, which are found in any text."""
    for signature, kind in _MARKUP:
        if re.match(signature, head) and not re.search("[0-9.]{81}", head):
            raise NoPuzzles(f"{source}: {kind}: that form is not read, but for OpenSudoku's; {_AS_TEXT}")


def _check_no_column(source: str, hints: Hints) -> None:
    if hints.column is not None and str(hints.column).lower() not in (PUZZLE, "1"):
        raise NoPuzzles(f"{source}: no column or field {hints.column!r}; its puzzles have no names")


def read_characters(blocks: Iterator[str], source: str, hints: Hints) -> Iterator[Table]:
    head = next(blocks, "")
    whole = chain([head], blocks)
    if PRINTED_START.match(head):
        _check_no_column(source, hints)
        return read_printed(join_blocks(whole, source), source, hints)
    if starts_fenced_json(head):
        return read_json(fenced_json(join_blocks(whole, source)), iter(()), source, hints)
    if JSON_START.match(head) or is_json_lines(head):
        return read_json(head, blocks, source, hints)
    if OPENSUDOKU_START.match(head):
        return in_tables(Origin(source, hints), parse_opensudoku(whole, source, Decoder(hints, head)))
    _refuse_foreign_markup(head, source)
    if layout := find_layout(head, source, hints):
        return read_delimited(head, blocks, layout, source, hints)
    if hints.column is not None:
        raise NoPuzzles(f"{source}: --column {hints.column} needs a table with a column of puzzles, and found none")
    return read_lines(whole, source, hints)


def read_bundle(archive: Archive, file: BinaryIO, name: str, hints: Hints) -> Iterator[Table]:
    """A zip file of NumPy's or torch's."""
    if archive.kind() == "torch":
        return read_arrays(load_tensors(file, name), name, hints)
    arrays = {path.removesuffix(".npy"): load_npy(member) for path, member in archive.members()}
    return read_arrays(arrays, name, hints)


def read_form(source: Source, hints: Hints) -> Iterator[Table]:
    """Any but a zip file."""
    if source.head.startswith(NPY_START):
        _check_no_column(source.name, hints)
        return read_npy(source, hints)
    if source.head.startswith(_OLD_TORCH_START):
        return read_arrays(load_tensors(source.read_whole(), source.name), source.name, hints)
    if PARQUET_START.match(source.head):
        return read_parquet(source, hints)
    _refuse_foreign_binary(source)
    # JSON and XML are often one long line.
    head = source.head.decode("ascii", "ignore").replace("\0", "")
    is_document = JSON_START.match(head) or OPENSUDOKU_START.match(head)
    blocks = text_blocks(source, MAX_DOCUMENT_BYTES) if is_document else text_blocks(source)
    return read_characters(blocks, source.name, hints)
