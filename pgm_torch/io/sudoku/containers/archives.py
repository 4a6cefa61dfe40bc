"""Zip files, and the forms that are built on them."""

import re
import zipfile
from collections.abc import Iterator
from typing import BinaryIO

from pgm_torch.common.errors import InputError
from pgm_torch.io.streams import Source, Unpacking, check_document_size
from pgm_torch.io.sudoku.records import NoPuzzles

ZIP_STARTS = (b"PK\x03\x04", b"PK\x05\x06")
_HIDDEN = re.compile(r"(^|/)(__MACOSX|\.[^./])|/$")
_KINDS = {
    "workbook": r"xl/.*workbook.*\.xml",
    "torch": r"[^/]*/data\.pkl",
    "an OpenDocument file": r"META-INF/manifest\.xml",
    "an Office document other than an .xlsx workbook": r"\[Content_Types\]\.xml",
}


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
