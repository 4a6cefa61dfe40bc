"""NumPy's .npy files, which stream."""

from collections.abc import Iterator
from math import prod
from typing import NamedTuple

import numpy as np

from pgm_torch.common.errors import InputError
from pgm_torch.common.quiet import ignoring_warnings
from pgm_torch.io.streams import Source, check_document_size
from pgm_torch.io.sudoku.containers.arrays import as_grids, as_records, find_form, with_digit_axis
from pgm_torch.io.sudoku.records import Batch, Hints, NoPuzzles, Record
from pgm_torch.io.sudoku.symbols import Decoder
from pgm_torch.io.sudoku.text.parser import TextParser

_BYTES_AT_ONCE = 1 << 20


class _Header(NamedTuple):
    shape: tuple[int, ...]
    column_major: bool
    dtype: np.dtype


def _header(source: Source) -> _Header:
    try:
        with ignoring_warnings("(numpy|pgm_torch)"):  # It remarks on headers that Python 2 wrote.
            is_first = np.lib.format.read_magic(source) == (1, 0)
            read = np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
            header = _Header(*read(source))
    except Exception as error:  # NumPy's parser raises whatever the damaged header makes Python raise.
        raise InputError(f"{source.name}: not a valid .npy file ({str(error)[:80]})") from None
    if header.dtype.hasobject:
        raise NoPuzzles(f"{source.name}: pickled Python objects, which could run code; save numbers or strings")
    if header.dtype.kind not in "biufSU" or not header.dtype.itemsize or min(header.shape, default=0) < 0:
        raise NoPuzzles(f"{source.name}: expected numbers or strings; got {header.dtype} {list(header.shape)}")
    return header


def _take(source: Source, count: int, dtype: np.dtype) -> np.ndarray:
    wanted = count * dtype.itemsize
    check_document_size(wanted, source.name)
    if len(raw := source.read(wanted)) < wanted:
        raise InputError(f"{source.name}: the array is cut short")
    return np.frombuffer(raw, dtype)


def _whole(source: Source, header: _Header) -> np.ndarray:
    return _take(source, prod(header.shape), header.dtype).reshape(
        header.shape, order="F" if header.column_major else "C"
    )


def load_npy(source: Source) -> np.ndarray:
    return _whole(source, _header(source))


def _blocks(source: Source, header: _Header, width: int) -> Iterator[np.ndarray]:
    """Whole numbers of puzzles, each of `width` items."""
    if header.column_major:
        yield _whole(source, header)
        return
    total, step = prod(header.shape), width * max(1, _BYTES_AT_ONCE // (width * header.dtype.itemsize))
    for start in range(0, total, step):
        yield _take(source, min(step, total - start), header.dtype)


def as_strings(array: np.ndarray) -> list[str]:
    """Whatever bytes it holds, which NumPy itself would not always decode."""
    codec = "latin-1" if array.dtype.kind == "S" else "utf-32-be" if array.dtype.byteorder == ">" else "utf-32-le"
    return [item.tobytes().decode(codec, "replace").rstrip("\0") for item in array.reshape(-1, 1)]


def parse_npy(source: Source, hints: Hints) -> Iterator[Record | Batch]:
    header = _header(source)
    if header.dtype.kind in "SU" and len(header.shape) == 1:
        texts = ("".join(line + "\n" for line in as_strings(block)) for block in _blocks(source, header, 1))
        yield from TextParser(source.name, hints, Decoder(hints)).parse(texts)
        return
    source = Source(source, source.name)
    sample = np.frombuffer(source.head, header.dtype, len(source.head) // header.dtype.itemsize)
    form, number = find_form(header.shape, sample, source.name, hints), 1
    for block in _blocks(source, header, form.numbers):
        form = with_digit_axis(form, block)
        yield from as_records(as_grids(block, form), None, number, source.name)
        number += block.size // form.numbers
