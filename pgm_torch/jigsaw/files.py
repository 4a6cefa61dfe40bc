"""Layouts and answer keys as versioned JSON."""

import json
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import torch

from pgm_torch.common.errors import InputError, check_version
from pgm_torch.common.limits import MAX_PIECES
from pgm_torch.common.tensors import as_float, as_indices
from pgm_torch.io.output import write_text
from pgm_torch.io.streams import PathLike, read_text
from pgm_torch.jigsaw.puzzle import Board, Boards, as_boards, as_pair
from pgm_torch.jigsaw.restoring import Grid

FORMAT = "pgm_torch.layout"
VERSION = 1


def write_layout(
    path: PathLike,
    boards: Boards,
    *,
    piece_size: tuple[int, int] | None = None,
    names: Sequence[str] | None = None,
    grid: Grid | None = None,
) -> None:
    """Save boards. `piece_size`, the pieces' file `names` and the picture's `grid` are for other programs."""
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
    layout = {
        "format": FORMAT,
        "version": VERSION,
        "piece_size": piece_size,
        "names": names,
        "boards": entries,
    }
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


def _read(path: PathLike) -> tuple[tuple[Board, ...], list[str] | None]:
    text = read_text(path)
    try:
        layout = json.loads(text)
        if layout["format"] != FORMAT:
            raise InputError(f"its format is {layout['format']!r}")
        check_version(layout["version"], VERSION)
        names = list(map(str, layout["names"])) if layout.get("names") else None
        return tuple(as_boards([_read_board(entry) for entry in layout["boards"]])), names
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path}: not a usable layout: {cause}") from None


def read_layout(path: PathLike) -> tuple[Board, ...]:
    """Read the boards of a saved layout or answer key."""
    return _read(path)[0]


def read_key(path: PathLike, count: int, names: Sequence[str] | None) -> tuple[Board, ...]:
    """The answer key for `count` pieces, which are files of those `names` or else come from a picture."""
    boards, keyed_names = _read(path)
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
