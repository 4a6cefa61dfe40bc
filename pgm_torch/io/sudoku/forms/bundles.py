"""Arrays as tables. Several in one file, as in NumPy's .npz and torch's .pt, are the columns of a data set."""

import pickle
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from math import isqrt
from typing import Any, BinaryIO

import numpy as np
import torch

from pgm_torch.common.errors import InputError, ignoring_warnings
from pgm_torch.io.streams import check_document_size
from pgm_torch.io.sudoku.fields.names import mentions_answers
from pgm_torch.io.sudoku.fields.roles import Shape, group_columns
from pgm_torch.io.sudoku.fields.rules import kind_of_rule, may_name_rules
from pgm_torch.io.sudoku.forms.arrays import (
    array_numbering,
    as_answers,
    as_grids,
    find_form,
    with_digit_axis,
    with_offset,
)
from pgm_torch.io.sudoku.forms.documents import read_value
from pgm_torch.io.sudoku.grids.bulk import Decoded
from pgm_torch.io.sudoku.records import GRID_AREAS, PUZZLE, Grid, Hints, NoPuzzles
from pgm_torch.io.sudoku.tables import Origin, Table

_DEEPEST = 2
# The newest pickle protocol that torch can load without running code.
_NEWEST_SAFE_PROTOCOL = 3
_SAMPLED_NUMBERS = 4096
_CALL = r"[\w.]{0,12}(?:array|tensor)\("
_VALUE = r"(?:-?\d[\d.e+]*|True|False)"
# A call; or rows with no commas, within a second bracket or running over the end of a line.
PRINTED_START = re.compile(
    rf"\s*(\[?{_CALL}\s*\[|\[\s*\[[\[\s]*{_VALUE} +{_VALUE}|\[ *({_VALUE} +){{4,}}{_VALUE}\r?\n)"
)
_TOKEN = re.compile(rf"(?P<aside>{_CALL}|\w{{1,12}}=(?:\([^)]*\)|[^,)]*)|[,)]|#.*)|(?P<value>{_VALUE})|\.\.\.|\S")


def _is_one_grid(value: Any) -> bool:
    """In digits, flat or by rows; or with a flag for each digit."""
    if not isinstance(value, torch.Tensor) or not 1 <= value.ndim <= 3:
        return False
    sides = [side for side in value.shape if side > 1]
    is_square = len(sides) > 1 and len(set(sides)) == 1 and sides[0] ** 2 in GRID_AREAS
    return is_square or (len(sides) == 1 and sides[0] in GRID_AREAS)


def _items_as_columns(members: list[Any]) -> Any:
    """A list of a data set's items, which may be grids, pairs or dicts, as columns. Any other list stays as it is."""
    first = members[0]
    if len({type(member) for member in members}) > 1:
        return members
    if isinstance(first, dict) and all(member.keys() == first.keys() for member in members):
        columns = {key: [member[key] for member in members] for key in first}
    elif isinstance(first, list | tuple) and all(len(member) == len(first) for member in members):
        columns = dict(zip(_positions(first), map(list, zip(*members))))
    else:
        return members
    if not any(_is_one_grid(column[0]) for column in columns.values()):
        return members
    return {key: _as_one_tensor(column) for key, column in columns.items()}


def _as_one_tensor(column: list[Any]) -> Any:
    if all(isinstance(member, torch.Tensor) and member.shape == column[0].shape for member in column):
        return torch.stack(column)
    if all(isinstance(member, int | float) for member in column):
        return torch.from_numpy(np.array(column))
    return column


def _positions(members: Any) -> list[str]:
    """The two of a pair are of different kinds, as a data set's inputs and labels are."""
    return ["first", "second"] if len(members) == 2 else [str(number) for number in range(len(members))]


def _tensors(stored: Any, name: str = "") -> Iterator[tuple[str, torch.Tensor]]:
    if isinstance(stored, list | tuple) and stored:
        is_list_of_grids = len(stored) > 2 and all(_is_one_grid(member) and member.ndim < 3 for member in stored)
        stored = _as_one_tensor(list(stored)) if is_list_of_grids else _items_as_columns(list(stored))
    if isinstance(stored, torch.Tensor):
        yield name, stored
    elif isinstance(stored, dict | list | tuple) and name.count("/") < _DEEPEST:
        for key, member in stored.items() if isinstance(stored, dict) else zip(_positions(stored), stored):
            yield from _tensors(member, f"{name}/{key}" if name else str(key))


def _bytes_in(stored: Any, depth: int = 0) -> int:
    if isinstance(stored, torch.Tensor):
        return stored.numel() * stored.element_size()
    if not isinstance(stored, dict | list | tuple) or depth > _DEEPEST + 1:
        return 0
    return sum(_bytes_in(member, depth + 1) for member in (stored.values() if isinstance(stored, dict) else stored))


def _as_array(tensor: torch.Tensor) -> np.ndarray:
    dense = tensor.detach().to_dense()
    return (dense.float() if dense.dtype == torch.bfloat16 else dense).numpy()


def _pickle_protocol(file: BinaryIO) -> int:
    """0 if it cannot be told."""
    with suppress(Exception), zipfile.ZipFile(file) as archive:  # The file may be damaged in any way.
        name = next(name for name in archive.namelist() if name.endswith("data.pkl"))
        opcode, protocol = archive.open(name).read(2)
        return protocol if opcode == ord(pickle.PROTO) else 0
    return 0


def load_tensors(file: BinaryIO, source: str) -> dict[str, np.ndarray]:
    try:
        with ignoring_warnings("torch"):
            stored = torch.load(file, "cpu", weights_only=True)
        # A view that repeats its elements is far larger than its file.
        check_document_size(_bytes_in(stored), source)
        return {name: _as_array(tensor) for name, tensor in _tensors(stored)}
    except (InputError, MemoryError):
        raise
    except Exception:  # The archive, the pickle and its contents each fail in their own way.
        protocol = _pickle_protocol(file)
        if protocol > _NEWEST_SAFE_PROTOCOL:
            raise InputError(
                f"{source}: it was saved with pickle protocol {protocol}, which torch cannot load without "
                "running code from the file; save it again with torch.save's default protocol"
            ) from None
        raise InputError(
            f"{source}: a torch file that is damaged, or holds more than tensors, which could run code"
        ) from None


def as_strings(array: np.ndarray) -> list[str]:
    """Whatever bytes it holds, which NumPy itself would not always decode."""
    codec = "utf-32-be" if array.dtype.byteorder == ">" else "utf-32-le"
    if array.dtype.kind == "S":
        codec = "latin-1"
    return [item.tobytes().decode(codec, "replace").rstrip("\0") for item in array.reshape(-1, 1)]


def _array_grids(array: np.ndarray, name: str, hints: Hints, are_answers: bool = False) -> Decoded:
    form = with_digit_axis(find_form(array.shape, array.flat[:_SAMPLED_NUMBERS], name, hints), array)
    form = with_offset(form, array_numbering(hints, form, array, name))
    return as_answers(array, form) if are_answers else as_grids(array, form)


def array_table(columns: Mapping[str, Any], first: int, origin: Origin) -> Table:
    """Records numbered from `first`, with the puzzles' column under the name `PUZZLE`."""
    stored = {
        name: as_strings(column)
        if isinstance(column, np.ndarray) and column.dtype.kind in "SU" and column.ndim == 1
        else column
        for name, column in columns.items()
    }
    return Table(origin, np.arange(first, first + len(columns[PUZZLE])), stored)


def array_origin(source: str, hints: Hints) -> Origin:
    """The puzzles' array has been chosen already."""
    return Origin(source, replace(hints, column=None))


def _all_grids(arrays: Mapping[str, np.ndarray], source: str, hints: Hints) -> dict[str, Decoded]:
    """Of the arrays that hold grids. Full grids may not show a numbering, so they take that of the puzzles."""
    found = dict[str, Decoded]()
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
        found[name] = _array_grids(array, place, replace(hints, numbering=hints.numbering or "standard"), are_answers)
    if not found and not any(array.dtype.kind in "SU" for array in arrays.values()):
        raise fault
    # A list of as many ids as a grid has cells is no puzzle.
    return {name: grids for name, grids in found.items() if arrays[name].ndim > 1} or found


def _side_of(maps: np.ndarray) -> int:
    return maps.shape[-1] if maps.shape[-1] == maps.shape[-2] else isqrt(maps.shape[-1])


def _for_each(maps: np.ndarray, count: int, name: str) -> np.ndarray:
    """[count, N * N], from one map or from one for each puzzle."""
    area = _side_of(maps) ** 2
    if maps.size not in (area, count * area):
        raise InputError(f"{name}: expected one map, or one for each of {count:,} puzzles; got {list(maps.shape)}")
    return np.broadcast_to(maps.reshape(-1, area), (count, area))


def read_arrays(arrays: Mapping[str, np.ndarray], source: str, hints: Hints) -> Iterator[Table]:
    """An array that belongs to no puzzles is skipped, with a note."""
    maps = {name: array for name, array in arrays.items() if kind_of_rule(name) and array.ndim > 1}
    switches = {name: array.item() for name, array in arrays.items() if may_name_rules(name) and array.size == 1}
    arrays = {name: array for name, array in arrays.items() if name not in maps and name not in switches}
    if "cages" in maps and all(mentions_answers(name) or array.ndim < 2 for name, array in arrays.items()):
        arrays = {PUZZLE: np.zeros(maps["cages"].shape, np.uint8), **arrays}
    hints = replace(hints, size=hints.size or next((_side_of(array) for array in maps.values()), None))
    grids = _all_grids(arrays, source, hints)
    if not grids:
        lists = {
            name: as_strings(array) if array.dtype.kind in "SU" else array.tolist() for name, array in arrays.items()
        }
        yield from read_value(lists | {name: array.tolist() for name, array in maps.items()}, source, hints)
        return
    asked = None if hints.column is None else str(hints.column)
    if asked is not None and asked not in grids:
        raise NoPuzzles(f"{source}: no array of grids is named {asked!r}; expected {', '.join(grids)}")
    columns = {}
    for name, array in arrays.items():
        if name in grids:
            count = len(grids[name].digits)
            columns[name] = Shape(count, grids[name].one(0) if count else Grid())
        elif array.ndim:
            columns[name] = Shape(len(array), None)
    groups = group_columns(columns, asked)
    if not groups:
        raise NoPuzzles(f"{source}: it holds solutions, but no puzzles; --column can name an array all the same")
    for name in arrays:
        if name not in groups and not any(name in companions for companions in groups.values()):
            hints.remarks.skip(f"{source}[{name}]")
    first = 1
    for name, companions in groups.items():
        companions.sort(key=grids.__contains__)
        others: dict[str, Any] = {
            f"{other}_2" if other == PUZZLE else other: grids.get(other, arrays[other]) for other in companions
        }
        others |= {other: _for_each(maps[other], columns[name].length, f"{source}[{other}]") for other in maps}
        others |= {other: [value] * columns[name].length for other, value in switches.items()}
        yield array_table({PUZZLE: grids[name], **others}, first, array_origin(source, hints))
        first += columns[name].length


def _nested_lists(text: str, source: str) -> list[Any]:
    open_lists: list[list[Any]] = [[]]
    for token in _TOKEN.finditer(text):
        if token["value"] and len(open_lists) > 1:
            open_lists[-1].append({"True": "1", "False": "0"}.get(token[0], token[0]))
        elif token[0] == "[":
            open_lists.append([])
        elif token[0] == "]" and len(open_lists) > 1:
            closed = open_lists.pop()
            open_lists[-1].append(closed)
        elif not token["aside"]:
            line = text.count("\n", 0, token.start()) + 1
            problem = f"holds {token[0]!r}"
            if token[0] == "...":
                problem = "leaves cells out (...); save it with numpy.save or torch.save"
            raise InputError(f"{source}:{line}: the printed array {problem}")
    if len(open_lists) > 1:
        raise InputError(f"{source}: the printed array is cut short")
    return open_lists[0]


def read_printed(text: str, source: str, hints: Hints) -> Iterator[Table]:
    """What Python prints for any number of arrays or tensors. A puzzle's number in the file stands for its line."""
    number, origin = 1, array_origin(source, hints)
    for values in _nested_lists(text, source):
        try:
            array = np.array(values, float)
        except ValueError:
            raise InputError(
                f"{source}:{number}: a printed array whose rows differ in length, or are no numbers"
            ) from None
        grids = _array_grids(array, source, hints)
        yield array_table({PUZZLE: grids}, number, origin)
        number += len(grids.digits)
