"""Several arrays in one file: NumPy's .npz, and torch's .pt. They are read whole."""

from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO

import numpy as np
import torch

from pgm_torch.common.errors import InputError
from pgm_torch.common.quiet import ignoring_warnings
from pgm_torch.io.streams import check_document_size
from pgm_torch.io.sudoku.containers.arrays import Grids, as_grids, as_records, find_form, with_digit_axis
from pgm_torch.io.sudoku.containers.npy import as_strings
from pgm_torch.io.sudoku.containers.values import parse_values
from pgm_torch.io.sudoku.names import PUZZLE_NAMES, Member, match_solutions, names_solutions, plain_name
from pgm_torch.io.sudoku.records import Batch, Hints, NoPuzzles, Record

_SAMPLE = 4096


def array_grids(array: np.ndarray, name: str, hints: Hints) -> Grids:
    form = find_form(array.shape, array.flat[:_SAMPLE], name, hints)
    return as_grids(array, with_digit_axis(form, array))


def _chosen(names: list[str], source: str, hints: Hints) -> list[str]:
    """The one that the user names, or that is named for puzzles; else all."""
    if hints.column is None:
        return [name for wanted in PUZZLE_NAMES for name in names if plain_name(name) == wanted][:1] or names
    if str(hints.column) not in names:
        raise InputError(f"{source}: no array of grids is named {hints.column!r}; expected {', '.join(names)}")
    return [str(hints.column)]


def parse_arrays(arrays: Mapping[str, np.ndarray], source: str, hints: Hints) -> Iterator[Record | Batch]:
    """Solutions are matched to their puzzles, and arrays of other shapes are noted as skipped."""
    found, faults = dict[str, Grids](), dict[str, NoPuzzles]()
    for name, array in arrays.items():
        try:
            found[name] = array_grids(array, f"{source}[{name}]" if name else source, hints)
        except NoPuzzles as fault:
            faults[name] = fault
    # A list of as many ids as a grid has cells is no puzzle.
    if any(arrays[name].ndim > 1 for name in found):
        found = {name: grids for name, grids in found.items() if arrays[name].ndim > 1}
    if not found:
        if not (strings := {name: as_strings(array) for name, array in arrays.items() if array.dtype.kind in "SU"}):
            raise next(iter(faults.values()), NoPuzzles(f"{source}: it holds no array"))
        yield from parse_values([strings], source, hints)
        return
    chosen = _chosen(list(found), source, hints)
    members = {name: Member(len(grids.digits), grids.digits[:1].tobytes()) for name, grids in found.items()}
    matches = match_solutions(members)
    if len(chosen) == 1 and (hints.column is not None or not names_solutions(chosen[0])):
        matches = {chosen[0]: matches.get(chosen[0])}
    if not matches:
        raise NoPuzzles(f"{source}: it holds solutions, but no puzzles; --column can name an array all the same")
    hints.skipped.files.extend(f"{source}[{name}]" for name in arrays if name not in (*matches, *matches.values()))
    number = 1
    for name, solutions in matches.items():
        yield from as_records(found[name], None if solutions is None else found[solutions], number, source)
        number += members[name].grids


def _tensors(stored: Any, name: str = "") -> Iterator[tuple[str, torch.Tensor]]:
    if isinstance(stored, torch.Tensor):
        yield name, stored
    elif isinstance(stored, dict | list | tuple) and name.count("/") < 2:
        # The two of a pair are of different kinds, as a data set's inputs and labels are.
        positions = ["first", "second"] if len(stored) == 2 else range(len(stored))
        for key, member in stored.items() if isinstance(stored, dict) else zip(positions, stored):
            yield from _tensors(member, f"{name}/{key}" if name else str(key))


def _as_array(tensor: torch.Tensor) -> np.ndarray:
    dense = tensor.detach().to_dense()
    return (dense.float() if dense.dtype == torch.bfloat16 else dense).numpy()


def load_tensors(file: BinaryIO, source: str) -> dict[str, np.ndarray]:
    try:
        with ignoring_warnings("torch"):
            stored = torch.load(file, "cpu", weights_only=True)
        tensors = dict(_tensors(stored))
        # A view that repeats its elements is far larger than its file.
        check_document_size(sum(tensor.numel() * tensor.element_size() for tensor in tensors.values()), source)
        arrays = {name: _as_array(tensor) for name, tensor in tensors.items()}
    except (InputError, MemoryError):
        raise
    except Exception:  # The archive, the pickle and its contents each fail in their own way.
        raise InputError(
            f"{source}: a torch file that is damaged, or holds more than tensors, which could run code"
        ) from None
    is_list = (
        isinstance(stored, list | tuple) and len(arrays) > 2 and len({each.shape for each in arrays.values()}) == 1
    )
    if is_list and all(array.ndim <= 2 and array.shape[0] ** array.ndim == array.size for array in arrays.values()):
        return {"": np.stack(list(arrays.values()))}
    return arrays
