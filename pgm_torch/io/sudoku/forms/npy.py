"""NumPy's .npy files, which stream."""

from collections.abc import Iterator
from math import prod
from typing import NamedTuple

import numpy as np

from pgm_torch.common.errors import InputError, ignoring_warnings
from pgm_torch.io.streams import Source, check_document_size
from pgm_torch.io.sudoku.forms.arrays import array_numbering, as_grids, find_form, with_digit_axis, with_offset
from pgm_torch.io.sudoku.forms.bundles import array_origin, array_table, as_strings
from pgm_torch.io.sudoku.forms.text import read_lines
from pgm_torch.io.sudoku.grids.bulk import Decoded
from pgm_torch.io.sudoku.records import PUZZLE, Hints, NoPuzzles, answer_name
from pgm_torch.io.sudoku.tables import Origin, Table

NPY_START = b"\x93NUMPY"
# An array of up to this size is held until the next one in its file shows whether that holds its solutions.
_MOST_BYTES_HELD = 1 << 26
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
    raw = source.read(wanted)
    if len(raw) < wanted:
        raise InputError(f"{source.name}: the array is cut short")
    return np.frombuffer(raw, dtype)


def _whole(source: Source, header: _Header) -> np.ndarray:
    numbers = _take(source, prod(header.shape), header.dtype)
    return numbers.reshape(header.shape, order="F" if header.column_major else "C")


def load_npy(source: Source) -> np.ndarray:
    return _whole(source, _header(source))


def _blocks(source: Source, header: _Header, width: int) -> Iterator[np.ndarray]:
    """Whole numbers of puzzles, each of `width` items."""
    if header.column_major:
        yield _whole(source, header)
        return
    total = prod(header.shape)
    step = width * max(1, _BYTES_AT_ONCE // (width * header.dtype.itemsize))
    for start in range(0, total, step):
        yield _take(source, min(step, total - start), header.dtype)


class _Appended:
    """The arrays that were saved to one file, one after another."""

    def __init__(self, source: Source, hints: Hints) -> None:
        self._source = source
        self._hints = hints
        self._first = 1
        self._origin: Origin | None = None
        self._names: list[str] = []
        self._held: list[Decoded] = []

    def _tables(self, puzzles: Decoded, answers: Decoded | None = None) -> Iterator[Table]:
        columns = {PUZZLE: puzzles} if answers is None else {PUZZLE: puzzles, answer_name(0): answers}
        if self._origin is None or self._names != list(columns):
            self._origin, self._names = array_origin(self._source.name, self._hints), list(columns)
        yield array_table(columns, self._first, self._origin)
        self._first += len(puzzles.digits)

    def _release(self) -> Iterator[Table]:
        held = self._held
        self._held = []
        for grids in held:
            yield from self._tables(grids)

    def _blocks(self, header: _Header) -> Iterator[Decoded]:
        source = self._source
        sample = np.frombuffer(source.peek(), header.dtype, len(source.peek()) // header.dtype.itemsize)
        form = find_form(header.shape, sample[: prod(header.shape)], source.name, self._hints)
        for number, block in enumerate(_blocks(source, header, form.numbers)):
            if number == 0:
                self._hints = array_numbering(self._hints, form, block, source.name)
                form = with_offset(with_digit_axis(form, block), self._hints)
            yield as_grids(block, form)

    def _answers_the_held(self, blocks: list[Decoded]) -> bool:
        counts = [sum(len(grids.digits) for grids in array) for array in (self._held, blocks)]
        return counts[0] == counts[1] > 0 and blocks[0].one(0).answers(self._held[0].one(0))

    def _pair_or_hold(self, blocks: list[Decoded]) -> Iterator[Table]:
        """An array is the answers to the one that is held, or else it is held in its turn."""
        if not self._hints.joins_solutions or not self._answers_the_held(blocks):
            yield from self._release()
            self._held = blocks
            return
        answers = np.concatenate([grids.digits for grids in blocks])
        start = 0
        for grids in self._held:
            yield from self._tables(grids, Decoded(answers[start : start + len(grids.digits)]))
            start += len(grids.digits)
        self._held = []

    def _of_array(self, header: _Header) -> Iterator[Table]:
        if header.dtype.kind in "SU" and len(header.shape) == 1:
            yield from self._release()
            texts = ("".join(line + "\n" for line in as_strings(block)) for block in _blocks(self._source, header, 1))
            yield from read_lines(texts, self._source.name, self._hints)
        elif prod(header.shape) * header.dtype.itemsize > _MOST_BYTES_HELD:
            yield from self._release()
            for grids in self._blocks(header):
                yield from self._tables(grids)
        else:
            yield from self._pair_or_hold(list(self._blocks(header)))

    def tables(self) -> Iterator[Table]:
        while self._source.peek().startswith(NPY_START):
            yield from self._of_array(_header(self._source))
        yield from self._release()
        if self._source.peek().strip():
            raise InputError(f"{self._source.name}: what follows the array is no array")


def read_npy(source: Source, hints: Hints) -> Iterator[Table]:
    return _Appended(source, hints).tables()
