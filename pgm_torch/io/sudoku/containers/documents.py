"""Puzzles in JSON, NumPy and Excel files."""

import json
from collections.abc import Iterator
from math import isqrt, prod
from typing import Any

import numpy as np

from pgm_torch.common.errors import InputError
from pgm_torch.common.quiet import ignoring_warnings
from pgm_torch.io.streams import Source, check_document_size
from pgm_torch.io.sudoku.records import GRID_AREAS, GRID_SIZES, Batch, Hints, Record
from pgm_torch.io.sudoku.tables import PUZZLE_NAMES, plain_name
from pgm_torch.io.sudoku.text import TextParser

_CELLS_AT_ONCE = 1 << 20


def _is_cell(value: Any) -> bool:
    return value is None or isinstance(value, int | float) or (isinstance(value, str) and len(value) <= 2)


def _is_row(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(map(_is_cell, value))


def _json_items(value: Any) -> Iterator[list[str]]:
    """Each puzzle in a JSON value, as lines of text."""
    if isinstance(value, dict):
        members = {plain_name(key): member for key, member in value.items()}
        named = [members[name] for name in PUZZLE_NAMES if isinstance(members.get(name), str | list | dict)]
        inner = [m for m in value.values() if isinstance(m, list | dict) or (isinstance(m, str) and len(m) > 36)]
        for member in named[:1] or inner or [None]:
            yield from _json_items(member)
    elif _is_row(value):
        yield [",".join("." if cell in (None, "") else str(cell) for cell in value)]
    elif isinstance(value, list):
        rows = all(
            len(row) <= 36 and (_is_row(row) or isinstance(row, str)) for row in value if isinstance(row, list | str)
        )
        if value and rows and all(isinstance(row, list | str) for row in value):
            yield [line for row in value for item in _json_items(row) for line in item]
        else:
            for member in value:
                yield from _json_items(member)
    else:
        yield str(value).splitlines()


def parse_json(text: str, source: str, hints: Hints) -> Iterator[Record]:
    """A JSON value, or one a line. A puzzle's number in the file stands for its line."""
    values, decoder, position = [], json.JSONDecoder(), len(text) - len(text.lstrip())
    try:
        while position < len(text):
            value, position = decoder.raw_decode(text, position)
            values.append(value)
            position = json.decoder.WHITESPACE.match(text, position).end()  # type: ignore[attr-defined]
        items = list(_json_items(values if len(values) > 1 else values[0]))
    except json.JSONDecodeError as error:
        raise InputError(f"{source}:{error.lineno}: not valid JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{source}: the JSON nests too deeply, or holds a number that is too long") from None
    for number, lines in enumerate(items, 1):
        parser = TextParser(source, hints)
        records = [record for line in lines for record in parser.parse_line(line, number)]
        records += parser.end_section()
        yield from records or [Record(number, problem=f"expected a puzzle; got {' '.join(lines)[:40]!r}")]


def _npy_header(source: Source) -> tuple[tuple[int, ...], bool, np.dtype]:
    try:
        with ignoring_warnings("(numpy|pgm_torch)"):  # It remarks on headers that Python 2 wrote.
            first = np.lib.format.read_magic(source) == (1, 0)
            return (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(source)
    except Exception as error:  # NumPy's parser raises whatever the damaged header makes Python raise.
        raise InputError(f"{source.name}: not a valid .npy file ({str(error)[:80]})") from None


def _npy_blocks(source: Source, count: int, width: int, dtype: np.dtype) -> Iterator[np.ndarray]:
    step = max(1, _CELLS_AT_ONCE // (width * dtype.itemsize))
    for start in range(0, count, step):
        wanted = min(step, count - start) * width * dtype.itemsize
        check_document_size(wanted, source.name)
        if len(raw := source.read(wanted)) < wanted:
            raise InputError(f"{source.name}: the array is cut short")
        yield np.frombuffer(raw, dtype).reshape(-1, width)


def parse_npy(source: Source, hints: Hints) -> Iterator[Record | Batch]:
    """Numbers [B, N, N], [B, N * N], [N, N] or [N * N], or strings [B]."""
    shape, column_major, dtype = _npy_header(source)
    if dtype.kind in "SU" and len(shape) == 1 and dtype.itemsize:
        blocks = _npy_blocks(source, shape[0], 1, dtype)
        codec = "latin-1" if dtype.kind == "S" else "utf-32-be" if dtype.byteorder == ">" else "utf-32-le"
        texts = ("".join(row.tobytes().decode(codec, "replace").rstrip("\0") + "\n" for row in b) for b in blocks)
        yield from TextParser(source.name, hints).parse(texts)
        return
    square = len(shape) in (2, 3) and shape[-1] == shape[-2] and shape[-1] in GRID_SIZES
    flat = len(shape) in (1, 2) and shape[-1] in GRID_AREAS
    if dtype.kind not in "iuf" or not (square or flat) or min(shape) < 0:
        raise InputError(f"{source.name}: expected numbers of shape [B, N, N] or [B, N * N]; got {dtype} {list(shape)}")
    size = shape[-1] if square and not (flat and hints.size == isqrt(shape[-1])) else isqrt(shape[-1])
    count = prod(shape) // size**2
    if column_major and count:
        whole = next(_npy_blocks(source, 1, prod(shape), dtype))
        blocks = iter([whole.reshape(shape, order="F").reshape(count, -1)])
    else:
        blocks = _npy_blocks(source, count, size**2, dtype)
    number = 1
    for block in blocks:
        sound = np.isin(block, np.arange(-1, size + 1))
        cells = np.where(sound, block, 0).clip(0).astype(np.uint8).reshape(-1, size, size)
        if sound.all():
            yield Batch(source.name, np.arange(number, number + len(block)), cells)
        else:
            for index, good in enumerate(sound):
                problem = "" if good.all() else f"a cell holds {block[index, ~good][0]}; expected 0 to {size}"
                yield Record(number + index, b"" if problem else cells[index].tobytes(), problem=problem)
        number += len(block)
