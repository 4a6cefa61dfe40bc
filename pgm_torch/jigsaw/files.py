"""Layouts and answer keys as versioned JSON."""

import json
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import InputError, check_version
from pgm_torch.common.limits import MAX_PIECES
from pgm_torch.common.tensors import as_float, as_indices
from pgm_torch.io.output import write_text
from pgm_torch.io.streams import PathLike, read_text
from pgm_torch.jigsaw.puzzle import Board, Boards, as_boards, as_pair
from pgm_torch.jigsaw.restoring import Grid, Restored

FORMAT = "pgm_torch.layout"
VERSION = 1
# A piece with tabs is the key's if their centres are within this share of its size.
_SAME_PLACE = 0.15


def write_layout(
    path: PathLike,
    boards: Boards,
    *,
    piece_size: tuple[int, int] | None = None,
    names: Sequence[str] | None = None,
    grid: Grid | None = None,
    centres: Tensor | None = None,
    angles: Tensor | None = None,
) -> None:
    """Save boards.

    `piece_size`, the pieces' file `names`, the picture's `grid`, and the pieces' `centres` `[P, 2]` and `angles` `[P]`
    in their pictures are for other programs.
    """
    if piece_size is not None and not isinstance(piece_size, int):
        piece_size = as_pair(piece_size, "piece_size")
    if isinstance(names, str):
        raise InputError(f"names must list a name for each piece; got {names!r}")
    if grid is not None and not isinstance(grid, Grid):
        raise InputError(f"grid must be a Grid, as `unscramble` gives; got {type(grid).__name__}")
    entries = []
    for board in as_boards(boards):
        entries.append({"pieces": board.pieces.tolist(), "turns": board.turns.tolist()})
        if board.confidence is not None:
            entries[-1]["confidence"] = board.confidence.double().round(decimals=4).tolist()
    layout: dict[str, Any] = {
        "format": FORMAT,
        "version": VERSION,
        "piece_size": piece_size,
        "names": names,
        "boards": entries,
    }
    for name, values in (("centres", centres), ("angles", angles)):
        if values is not None:
            layout[name] = as_float(values, name).double().round(decimals=2).tolist()
    write_text(path, json.dumps(layout | ({"grid": asdict(grid)} if grid else {})) + "\n")


def _read_board(entry: dict[str, Any]) -> Board:
    pieces = torch.from_numpy(as_indices(entry["pieces"], "pieces"))
    turns = torch.from_numpy(as_indices(entry["turns"], "turns"))
    confidence = as_float(entry["confidence"], "confidence") if "confidence" in entry else None
    if pieces.ndim != 2 or turns.shape != pieces.shape or not (pieces >= 0).any():
        raise InputError(
            f"pieces and turns must be grids of one shape; got {list(pieces.shape)} and {list(turns.shape)}"
        )
    if pieces.min() < -1 or pieces.max() > MAX_PIECES or turns.min() < 0 or turns.max() > 3:
        raise InputError(f"pieces must be from -1 to {MAX_PIECES:,}, and turns from 0 to 3")
    return Board(pieces, turns, confidence)


class _Layout(NamedTuple):
    boards: tuple[Board, ...]
    names: list[str] | None
    poses: Tensor | None
    """[P, 3]: the row, the column and the angle of each piece with tabs."""


def _read(path: PathLike) -> _Layout:
    text = read_text(path)
    try:
        layout = json.loads(text)
        if layout["format"] != FORMAT:
            raise InputError(f"its format is {layout['format']!r}")
        check_version(layout["version"], VERSION)
        names = list(map(str, layout["names"])) if layout.get("names") else None
        poses = None
        if "angles" in layout:
            rows = zip(layout["centres"], layout["angles"], strict=True)
            poses = as_float([(row, col, angle) for (row, col), angle in rows], "centres and angles").float()
        return _Layout(tuple(as_boards([_read_board(entry) for entry in layout["boards"]])), names, poses)
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path}: not a usable layout: {cause}") from None


def read_layout(path: PathLike) -> tuple[Board, ...]:
    """Read the boards of a saved layout or answer key."""
    return _read(path).boards


def read_key(path: PathLike, count: int, names: Sequence[str] | None) -> tuple[Board, ...]:
    """The answer key for `count` pieces, which are files of those `names` or else come from a picture."""
    boards, keyed_names, _ = _read(path)
    keyed = torch.cat([board.pieces[board.pieces >= 0] for board in boards])
    if len(keyed) != count or keyed.max() >= count or len(keyed_names or keyed) != count:
        raise InputError(f"{path}: this key is for another puzzle: it has {len(keyed):,} pieces, not {count:,}")
    if keyed_names is None:
        return boards
    numbers = {name: number for number, name in enumerate(names or ())}
    if strangers := [name for name in keyed_names if name not in numbers]:
        raise InputError(f"{path}: this key is for another puzzle: there is no piece named {strangers[0]!r}")
    renumbered = torch.tensor([*map(numbers.get, keyed_names), -1])
    return tuple(replace(board, pieces=renumbered[board.pieces]) for board in boards)


def key_by_poses(boards: Boards, poses: Tensor, restored: Restored, may_match: Tensor | None = None) -> list[Board]:
    """True boards, with their pieces numbered and turned as `restored` found them. Those that it missed come last.

    `poses` [K, 3] has each true piece's row, column and angle. `may_match` [K, P] is for pieces in several pictures.
    """
    table = restored.tabletop
    assert table is not None and restored.centres is not None
    distances = torch.cdist(poses[:, :2].double(), restored.centres.double()) / table.sizes
    least, nearest = (distances if may_match is None else distances.where(may_match, torch.inf)).min(1)
    is_found = least < _SAME_PLACE
    numbers = torch.where(is_found, nearest, len(table.sizes) + (~is_found).cumsum(0) - 1)
    turns = ((poses[:, 2] - table.angles[nearest]) / 90).round().long()
    return [
        Board(numbers[board.pieces].where(board.pieces >= 0, -1), (board.turns + turns[board.pieces]) % 4)
        for board in as_boards(boards)
    ]


def read_key_for_tabs(path: PathLike, restored: Restored, names: Sequence[str] | None) -> list[Board]:
    """`names` gives the file of each piece that was found, if there are several."""
    boards, keyed_names, poses = _read(path)
    if poses is None or len(poses) <= max(board.pieces.max() for board in boards):
        raise InputError(f"{path}: this key is for another puzzle: it does not say where pieces with tabs lie")
    may_match = None
    if names and keyed_names and len(keyed_names) == len(poses):
        may_match = torch.from_numpy(np.array(keyed_names)[:, None] == np.array(names))
    truth = key_by_poses(boards, poses, restored, may_match)
    count = len(restored.pieces)
    found = sum(int(((board.pieces >= 0) & (board.pieces < count)).sum()) for board in truth)
    if 2 * found < max(count, len(poses)):
        raise InputError(f"{path}: this key is for another puzzle: only {found:,} pieces lie where it says")
    return truth
