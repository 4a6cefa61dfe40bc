"""The forms that sudokus are written in, which follow from the output's name; and grids and other values as text."""

import gzip
import io
import json
import shutil
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from dataclasses import replace
from math import isfinite
from pathlib import PurePath
from string import ascii_uppercase, digits
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from pgm_torch.io.parquet import import_pyarrow, parts_as_parquet, plain_text
from pgm_torch.io.sudoku.records import Grid
from pgm_torch.io.sudoku.texts import Texts

_ENCODER = json.JSONEncoder(default=plain_text, allow_nan=False)
_ENCODER_FOR_CELLS = json.JSONEncoder(default=plain_text, ensure_ascii=False)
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


def grid_lines(grids: np.ndarray, alphabet: str = "") -> bytes:
    """Grids [B, N, N], a line each: one character a cell, or spaced numbers above 9x9. Blanks are dots."""
    size = grids.shape[1]
    cells = grids.reshape(len(grids), size * size)
    if size > 9 and not alphabet:
        names = [".", *map(str, range(1, size + 1))]
        return "".join(" ".join(names[cell] for cell in row) + "\n" for row in cells.tolist()).encode()
    lines = np.empty((len(grids), size * size + 1), np.uint8)
    if not alphabet and cells.min(initial=1):  # Adding is several times as fast as a table.
        np.add(cells, np.uint8(ord("0")), out=lines[:, :-1])
        lines[:, -1] = ord("\n")
        return lines.tobytes()
    lines[:, :-1], lines[:, -1] = cells, 255
    return lines.tobytes().translate(("." + (alphabet or "123456789")).ljust(256, "\n").encode())


def answer_lines(grids: np.ndarray, alphabet: str, replaced: Mapping[int, str], marked: Mapping[int, str]) -> bytes:
    """`grid_lines`, with a word in the place of some lines and a word after others."""
    text = grid_lines(grids, alphabet)
    if not replaced and not marked:
        return text
    lines = text.split(b"\n")
    for index, word in replaced.items():
        lines[index] = word.encode()
    for index, word in marked.items():
        lines[index] += b" " + word.encode()
    return b"\n".join(lines)


def puzzle_texts(puzzles: np.ndarray, alphabet: str) -> Texts:
    """A line for each of digits [B, N, N], or of pencilmarks or soft clues [B, N, N, N]."""
    if puzzles.ndim == 3:
        lines = grid_lines(puzzles, alphabet)
        if not len(puzzles) or (puzzles.shape[1] > 9 and not alphabet):
            return Texts.of_lines(lines)
        texts = Texts.of_rows(np.frombuffer(lines, np.uint8).reshape(len(puzzles), -1))
        return replace(texts, lengths=texts.lengths - 1)
    if puzzles.dtype.kind == "f":
        is_clue = puzzles.max(3) > puzzles.min(3)
        return Texts.of_lines(grid_lines(np.where(is_clue, puzzles.argmax(3) + 1, 0)))
    symbols = np.frombuffer((digits[1:] + ascii_uppercase + "0")[: puzzles.shape[1]].encode(), np.uint8)
    return Texts.of([marks.tobytes().decode() for marks in np.where(puzzles, symbols, np.uint8(ord(".")))])


def cell_names(marked: np.ndarray) -> Texts:
    """For each of bool [B, N, N], its marked cells in words such as "r1c5 r7c2"."""
    return Texts.of([" ".join(f"r{row}c{column}" for row, column in np.argwhere(cells) + 1) for cells in marked])


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(member) for key, member in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not isfinite(value) else value


def as_json(value: Any) -> str:
    """JSON has no NaN and no infinity, so those become null."""
    try:
        return _ENCODER.encode(value)
    except ValueError:
        return _ENCODER.encode(_finite(value))


def as_text(value: Any) -> str:
    """A field's value, for one cell of a table."""
    if value is None:
        return ""
    if isinstance(value, Grid):
        cells = np.frombuffer(value.cells, np.uint8).reshape(1, value.size, value.size)
        return grid_lines(cells, value.alphabet).decode().strip()
    if isinstance(value, list | dict | bool):
        return _ENCODER_FOR_CELLS.encode(value)
    return plain_text(value)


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
