"""Restoring a picture from pieces that lie on no grid: a list of them, or pieces scattered on a background."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.devices import Device, resolve_device
from pgm_torch.common.errors import InputError
from pgm_torch.jigsaw.puzzle import as_pixels
from pgm_torch.jigsaw.restoring.attempts import Attempt, Request, attempt, attempt_by_method
from pgm_torch.jigsaw.restoring.pasting import (
    MOST_UNEVENNESS,
    are_even,
    as_bytes,
    fit_together,
    paste_board,
    trim_to_one_size,
)
from pgm_torch.jigsaw.restoring.restored import (
    LEAST_CONFIDENCE,
    Restored,
    chance_of_being_right,
    final_result,
    roughness_left,
)
from pgm_torch.jigsaw.restoring.rivals import chance_against_rivals
from pgm_torch.jigsaw.restoring.scattered import scattered_outlines

# Pieces that are so many times as long as they are wide may be strips.
_STRIP = 4
# In mean log jump: strips lie side by side unless another board is this much smoother.
_CLEARLY_SMOOTHER = 0.12
# In levels of 255: the most that a blank tile varies.
_BLANK = 2.5
_LEAST_PIECES_IN_THE_WHOLE = 2.5
# Scattered rectangles are the pieces of one picture if solving leaves at most this share of their seams' roughness.
_MOST_ROUGHNESS_LEFT = 0.5
# So large a picture is more likely a photograph than a tile, unless its seams have this confidence.
PIXELS_OF_A_PHOTOGRAPH = 1_000_000
_LEAST_CONFIDENCE_OF_LARGE_TILES = 0.3


def best_board(pieces: Tensor, distance: int, request: Request) -> Attempt:
    """For uint8 pieces [P, 3, H, W], with `distance` pixels missing between them."""
    height, width = pieces.shape[2:]
    may_be_strips = request.shape is None and request.puzzles == 1 and max(height, width) >= _STRIP * min(height, width)
    if not may_be_strips:
        request.check(pieces)
    tried = attempt(pieces, distance, None, request.by_auto)
    if may_be_strips:
        side_by_side = replace(request, shape=(1, len(pieces)) if height > width else (len(pieces), 1))
        as_strips = attempt(pieces, distance, None, side_by_side.by_auto)
        if as_strips.after.excess <= tried.after.excess + _CLEARLY_SMOOTHER:
            tried, request = as_strips, side_by_side
    return attempt_by_method(tried, pieces, distance, None, request)


def _build_result(
    originals: Sequence[Tensor], pieces: Tensor, tried: Attempt, notes: list[str], filler: Tensor | None = None
) -> Restored:
    boards = tried.result.boards
    confidence = chance_of_being_right(tried) if all(fit_together(originals, board) for board in boards) else 0.0
    if len(boards) == 1:
        confidence = min(confidence, chance_against_rivals(as_bytes(pieces).to(boards[0].pieces.device), boards[0]))
    pictures = tuple(paste_board(originals, board, filler) for board in boards)
    is_doubtful = confidence < LEAST_CONFIDENCE
    return Restored(pictures, None, final_result(tried), pieces, True, is_doubtful, confidence, tuple(notes))


def strangers(pieces: Mapping[str, Tensor]) -> dict[str, str]:
    """The names of images [C, h, w] that are unlike most in size and are no pieces, each with what it is."""
    sizes = np.array([piece.shape[1:] for piece in pieces.values()])
    usual = np.sort(sizes, 0)[(len(sizes) - 1) // 2]
    odd = [name for name, size in zip(pieces, sizes) if abs(size - usual).max() > MOST_UNEVENNESS]
    found = {}
    for name in odd:
        if as_bytes(pieces[name]).flatten(1).float().std(1, correction=0).max() < _BLANK:
            found[name] = "a blank tile of another size"
        elif pieces[name][0].numel() > _LEAST_PIECES_IN_THE_WHOLE * usual.prod() and len(odd) < len(pieces) / 2:
            found[name] = "which is far larger than the pieces, and may be the whole picture"
    return found if len(found) < len(pieces) else {}


def restore_pieces(given: Mapping[str, Any], request: Request, device: Device) -> Restored:
    named = {name: as_pixels(piece, name, "C, H, W") for name, piece in given.items()}
    skipped = strangers(named)
    kept = [index for index, name in enumerate(named) if name not in skipped]
    names = list(named)
    originals = list(named.values())
    if len({(len(originals[index]), originals[index].dtype) for index in kept}) > 1:
        originals = list(map(as_bytes, originals))
    pieces = trim_to_one_size([originals[index] for index in kept], [names[index] for index in kept])
    tried = best_board(as_bytes(pieces).to(resolve_device(device or pieces.device)), 0, request)
    if (
        pieces[0, 0].numel() >= PIXELS_OF_A_PHOTOGRAPH
        and (tried.result.confidence or 0) < _LEAST_CONFIDENCE_OF_LARGE_TILES
    ):
        raise InputError(
            "these pictures do not join up as tiles, and show no pieces with tabs that lie apart on a plain background"
        )
    notes = [f"skipped {name}, {what}" for name, what in skipped.items()]
    restored = _build_result([originals[index] for index in kept], pieces, tried, notes)
    restored = replace(restored, centres=(torch.tensor([piece.shape[1:] for piece in originals]) - 1) / 2)
    return _numbered_as_given(restored, kept, len(named)) if skipped else restored


def _numbered_as_given(restored: Restored, kept: list[int], count: int) -> Restored:
    """A skipped piece keeps its number, as a black piece that is on no board."""
    pieces = restored.pieces.new_zeros(count, *restored.pieces.shape[1:])
    pieces[kept] = restored.pieces
    boards = []
    for board in restored.result.boards:
        numbers = torch.tensor(kept, device=board.pieces.device)
        boards.append(replace(board, pieces=numbers[board.pieces].where(board.pieces >= 0, -1)))
    return replace(restored, pieces=pieces, result=replace(restored.result, boards=tuple(boards)))


def _as_squares(pieces: Sequence[Tensor]) -> Tensor:
    """[P, C, s, s]. Stretching keeps neighbours' edges alike, since those have one length."""
    side = int(np.median([piece.shape[1:] for piece in pieces]))
    stretch = partial(torch.nn.functional.interpolate, size=(side, side), mode="bilinear", antialias=True)
    stretched = torch.cat([stretch(piece[None].float()) for piece in pieces])
    return (stretched if pieces[0].is_floating_point() else stretched.round()).to(pieces[0].dtype)


def attempt_scattered(image: Tensor, request: Request, device: Device) -> tuple[Attempt, Restored] | None:
    """For an image [C, H, W], if it shows pieces on a plain background that fit together."""
    outlines = scattered_outlines(as_bytes(image))
    if not outlines:
        return None
    originals = [outline.cut(image) for outline in outlines]
    pieces = trim_to_one_size(originals, []) if are_even(originals) else _as_squares(originals)
    distance = 2 * max(outline.rim for outline in outlines)
    tried = best_board(as_bytes(pieces).to(resolve_device(device or image.device)), distance, request)
    if request.method == "auto" and roughness_left(tried) > _MOST_ROUGHNESS_LEFT:
        return None
    # A piece that is missing most likely had the background's colour.
    largest = max(max(piece.shape[1:]) for piece in originals)
    background = image[:, 0].median(1).values[:, None, None].expand(-1, largest, largest)
    notes = [f"cut out {len(pieces):,} pieces that lay on a plain background"]
    centres = torch.tensor(np.array([outline.centre for outline in outlines]) - 0.5).float()
    return tried, replace(_build_result(originals, pieces, tried, notes, background), centres=centres)
