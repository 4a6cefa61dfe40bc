"""Arrays as records. Several in one file, as in NumPy's .npz and torch's .pt, are the columns of a data set."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pgm_torch.io.sudoku.batches import Batch
from pgm_torch.io.sudoku.containers.arrays import (
    Grids,
    array_numbering,
    as_answers,
    as_grids,
    find_form,
    with_digit_axis,
    with_offset,
)
from pgm_torch.io.sudoku.containers.documents import read_value
from pgm_torch.io.sudoku.fields.columns import Column, group_columns
from pgm_torch.io.sudoku.fields.interpreter import SAMPLED_RECORDS, Interpreter
from pgm_torch.io.sudoku.fields.names import mentions_answers
from pgm_torch.io.sudoku.records import PUZZLE, Grid, Hints, NoPuzzles, Record

_SAMPLED_NUMBERS = 4096


def as_strings(array: np.ndarray) -> list[str]:
    """Whatever bytes it holds, which NumPy itself would not always decode."""
    codec = "utf-32-be" if array.dtype.byteorder == ">" else "utf-32-le"
    if array.dtype.kind == "S":
        codec = "latin-1"
    return [item.tobytes().decode(codec, "replace").rstrip("\0") for item in array.reshape(-1, 1)]


def array_grids(array: np.ndarray, name: str, hints: Hints, are_answers: bool = False) -> Grids:
    form = with_digit_axis(find_form(array.shape, array.flat[:_SAMPLED_NUMBERS], name, hints), array)
    form = with_offset(form, array_numbering(hints, form, array, name))
    return as_answers(array, form) if are_answers else as_grids(array, form)


def read_columns(columns: Mapping[str, Grids | np.ndarray], first: int, source: str, hints: Hints) -> Iterator[Batch]:
    """Records numbered from `first`, with the puzzles' column under the name `PUZZLE`."""
    puzzles = columns[PUZZLE]
    assert isinstance(puzzles, Grids)

    def value(column: Grids | np.ndarray, index: int) -> Any:
        if isinstance(column, Grids):
            return column.one(index)
        return as_strings(column[index : index + 1])[0] if column.dtype.kind in "SU" else column[index].tolist()

    def record(index: int) -> Record:
        return Record(first + index, {name: value(column, index) for name, column in columns.items()})

    count = len(puzzles.digits)
    sampled = SAMPLED_RECORDS if len(columns) > 1 else 1
    interpreter = Interpreter(source, replace(hints, column=None), list(map(record, range(min(count, sampled)))))
    answers = {name: columns[name] for name in interpreter.roles.answers}
    digits = {name: grids.digits for name, grids in answers.items() if isinstance(grids, Grids)}
    are_alike = len(digits) == len(answers) and all(grids.shape == puzzles.digits.shape for grids in digits.values())
    keeps_fields = hints.keep_text and len(columns) > 1 and not hints.as_older_run
    if puzzles.whole is not None and are_alike and not keeps_fields:
        return iter([Batch(source, first + np.arange(count), puzzles.whole, answers=digits)])
    return interpreter.batches(map(record, range(count)))


def _all_grids(arrays: Mapping[str, np.ndarray], source: str, hints: Hints) -> dict[str, Grids]:
    """Of the arrays that hold grids. Full grids may not show a numbering, so they take that of the puzzles."""
    found = dict[str, Grids]()
    fault = NoPuzzles(f"{source}: it holds no array")

    def has_minus_one(name: str) -> bool:
        return arrays[name].dtype.kind in "if" and bool((arrays[name] == -1).any())

    for name in sorted(arrays, key=has_minus_one, reverse=True):
        array = arrays[name]
        place = f"{source}[{name}]" if name else source
        try:
            form = find_form(array.shape, array.flat[:_SAMPLED_NUMBERS], place, hints)
        except NoPuzzles as error:
            fault = error
            continue
        if array.ndim > 1:
            hints = array_numbering(hints, form, array, source)
        are_answers = mentions_answers(name) and len(arrays) > 1 and name != hints.column
        found[name] = array_grids(array, place, replace(hints, numbering=hints.numbering or "standard"), are_answers)
    if not found and not any(array.dtype.kind in "SU" for array in arrays.values()):
        raise fault
    # A list of as many ids as a grid has cells is no puzzle.
    return {name: grids for name, grids in found.items() if arrays[name].ndim > 1} or found


def read_arrays(arrays: Mapping[str, np.ndarray], source: str, hints: Hints) -> Iterator[Batch]:
    """An array that belongs to no puzzles is skipped, with a note."""
    grids = _all_grids(arrays, source, hints)
    if not grids:
        lists = {
            name: as_strings(array) if array.dtype.kind in "SU" else array.tolist() for name, array in arrays.items()
        }
        yield from read_value(lists, source, hints)
        return
    asked = None if hints.column is None else str(hints.column)
    if asked is not None and asked not in grids:
        raise NoPuzzles(f"{source}: no array of grids is named {asked!r}; expected {', '.join(grids)}")
    columns = {}
    for name, array in arrays.items():
        if name in grids:
            count = len(grids[name].digits)
            columns[name] = Column(count, grids[name].one(0) if count else Grid())
        elif array.ndim:
            columns[name] = Column(len(array), None)
    groups = group_columns(columns, asked)
    if not groups:
        raise NoPuzzles(f"{source}: it holds solutions, but no puzzles; --column can name an array all the same")
    for name in arrays:
        if name not in groups and not any(name in companions for companions in groups.values()):
            hints.remarks.skip(f"{source}[{name}]")
    first = 1
    for name, companions in groups.items():
        others = {f"{other}_2" if other == PUZZLE else other: grids.get(other, arrays[other]) for other in companions}
        yield from read_columns({PUZZLE: grids[name], **others}, first, source, hints)
        first += columns[name].length
