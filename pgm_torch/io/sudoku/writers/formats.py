"""The forms that sudokus are written in, which follow from the output's name."""

import gzip
import io
import shutil
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import PurePath
from typing import BinaryIO, NamedTuple

import numpy as np

from pgm_torch.io.parquet import import_pyarrow, parts_as_parquet

_BY_SUFFIX = {
    ".csv": "csv",
    ".json": "json",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".npy": "npy",
    ".parquet": "parquet",
}
_NOT_WRITTEN = (
    ".xlsx .xls .ods .tsv .npz .pt .pth .pkl .pickle .feather .arrow .h5 .hdf5 .mat .db .sqlite .xml "
    ".opensudoku .html .yaml .yml .toml .pdf .docx .png .jpg .jpeg .zip .xz .bz2 .zst .7z .tar .tgz .gz"
)


def _as_json_list(lines: BinaryIO, target: BinaryIO) -> None:
    target.write(b"[\n" + lines.readline().rstrip())
    while some := lines.readlines(1 << 20):
        target.write(b",\n" + b",\n".join(map(bytes.rstrip, some)))
    target.write(b"\n]\n")


def _arrays(file: BinaryIO) -> Iterator[np.ndarray]:
    end = file.seek(0, 2)
    file.seek(0)
    while file.tell() < end:
        yield np.lib.format.read_array(file)


def _as_one_array(parts: BinaryIO, target: BinaryIO) -> None:
    """Arrays [B, N, N], one after another. Smaller grids are padded with zeros."""
    shapes = [part.shape for part in _arrays(parts)]
    size = max((shape[1] for shape in shapes), default=0) or 9
    header = {"descr": "|u1", "fortran_order": False, "shape": (sum(shape[0] for shape in shapes), size, size)}
    np.lib.format.write_array_header_1_0(target, header)
    for part in _arrays(parts):
        target.write(np.pad(part, [(0, 0), *[(0, size - part.shape[1])] * 2]).tobytes())


_JOINS = {"json": _as_json_list, "npy": _as_one_array, "parquet": parts_as_parquet}


class Format(NamedTuple):
    kind: str
    """ "lines", "csv", "json", "jsonl", "npy" or "parquet"."""
    gzipped: bool = False

    @property
    def keeps_text(self) -> bool:
        return self.kind in ("csv", "json", "jsonl", "parquet")

    @property
    def needs_finishing(self) -> bool:
        return self.gzipped or self.kind in ("json", "npy", "parquet")

    def finish(self, parts: BinaryIO, target: BinaryIO) -> None:
        """From what was written chunk by chunk to the file itself."""
        join = _JOINS.get(self.kind, shutil.copyfileobj)
        # Digits gain little from a slower level. With no name and no time, the same answers give the same bytes.
        with gzip.GzipFile("", "wb", 1, target, mtime=0) if self.gzipped else nullcontext(target) as file:
            join(parts, file)  # type: ignore[operator, arg-type]


def choose_format(path: str | None, asked: str | None) -> tuple[Format, str | None]:
    """Also a warning, if the name promises something else."""
    name = PurePath((path or "").lower())
    gzipped = name.suffix == ".gz" and asked != "lines"
    suffix = PurePath(name.stem).suffix if gzipped else name.suffix
    chosen = Format(asked or _BY_SUFFIX.get(suffix, "lines"), gzipped)
    if chosen.kind == "parquet":
        import_pyarrow(path or "the output")
    if suffix not in _NOT_WRITTEN.split() or (asked and suffix != ".gz"):
        return chosen, None
    others = (
        "--format lines is never compressed"
        if asked
        else "the forms are .txt, .csv, .json, .jsonl, .npy and .parquet, each also as .gz"
    )
    content = "lines of text" if gzipped else "plain lines of text"
    return chosen, f"{path}: this will hold {content}, not {suffix}; {others}"


def array_bytes(grids: np.ndarray) -> bytes:
    file = io.BytesIO()
    np.save(file, grids)
    return file.getvalue()
