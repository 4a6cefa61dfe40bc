"""Loading the tensors in a torch file, under names that say where in it they were."""

import pickle
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, BinaryIO

import numpy as np
import torch

from pgm_torch.common.errors import InputError
from pgm_torch.common.quiet import ignoring_warnings
from pgm_torch.io.streams import check_document_size
from pgm_torch.io.sudoku.records import GRID_AREAS

_DEEPEST = 2
# The newest pickle protocol that torch can load without running code.
_NEWEST_SAFE_PROTOCOL = 3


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
