"""Restoring a real jigsaw from pictures of its pieces."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import InputError
from pgm_torch.common.progress import task, track_progress
from pgm_torch.jigsaw.puzzle import Board
from pgm_torch.jigsaw.restoring.attempts import Request
from pgm_torch.jigsaw.restoring.restored import Restored, Tabletop
from pgm_torch.jigsaw.restoring.tabs.drawing import assembled, cut_out, frames_of, on_backdrop
from pgm_torch.jigsaw.restoring.tabs.matching import Matches, match
from pgm_torch.jigsaw.restoring.tabs.outlines import Piece
from pgm_torch.jigsaw.restoring.tabs.placing import place
from pgm_torch.jigsaw.restoring.tabs.sides import are_corners, are_flat
from pgm_torch.jigsaw.restoring.tabs.tabletop import Finds, NoTabs, find_pieces

# The confidence is a half when this share of the pieces is unsure, and its odds fall by this power of the share.
_HALF_CONFIDENT = 0.08
_STEEPNESS = 2.5
# A board has four, and a few more pieces may seem to be.
_MOST_CORNERS = 6
_MOSTLY_SURE = 0.6
_HIGHEST_IF_UNSURE = 0.99
# A few of a complete board's outer sides may not seem flat.
_FLAT_SHARE = 0.95
# Outlines are trimmed of their shadows if so many more matches then agree.
_LEAST_GAIN = 6


class WithTabs(NamedTuple):
    restored: Restored
    is_clear: bool
    """Whether the pictures surely show pieces with tabs."""


def _notes(finds: Finds, is_flat: np.ndarray, is_sure: np.ndarray, boards: Sequence[Board]) -> tuple[str, ...]:
    notes = [f"cut out {len(finds.pieces):,} pieces with tabs"]
    if finds.repeats:
        notes.append(f"skipped {finds.repeats:,} views of pieces that an earlier picture shows")
    corners, places = are_corners(is_flat).sum(), sum(board.pieces.numel() for board in boards)
    if corners > _MOST_CORNERS * len(boards) and is_sure.mean() < _MOSTLY_SURE:
        notes.append(f"{corners} pieces are corners, so these may be several puzzles, or one puzzle shown twice")
    elif is_sure.mean() < _MOSTLY_SURE:
        notes.append("few seams are clear; the cause may be missing pieces, hard shadows, or tabs that are all alike")
    elif places > len(finds.pieces):
        empty = f"{places - len(finds.pieces):,} of the {places:,} places are empty"
        notes.append(f"{empty}: their pieces are missing, were left out, or look like the background")
    return tuple(notes)


def _best_matched(finds: Finds, device: torch.device) -> tuple[list[Piece], Matches]:
    """Only the matches can tell whether the pieces' dull rims are shadows."""
    matches = match(finds.pieces, finds.sources, device)
    if any(piece.trimmed for piece in finds.pieces):
        trimmed = [piece.trimmed or piece for piece in finds.pieces]
        others = match(trimmed, finds.sources, device)
        if others.agreement > matches.agreement + _LEAST_GAIN:
            return trimmed, others
    return finds.pieces, matches


def _is_complete(boards: Sequence[Board], is_flat: np.ndarray) -> bool:
    """Then whatever was left out is a label, a shadow, or a piece that another picture shows whole."""
    rim = 2 * sum(sum(board.pieces.shape) for board in boards)
    return sum(board.pieces.numel() for board in boards) == len(is_flat) and is_flat.sum() >= _FLAT_SHARE * rim


def restore_tabs(
    read: Callable[[int], Tensor], count: int, request: Request, device: torch.device
) -> WithTabs | NoTabs:
    """`read` gives each of `count` pictures as uint8 [3, H, W] on the host, or with its opacity as a fourth channel."""
    read = lru_cache(1)(read)
    finds = find_pieces(read, count)
    if isinstance(finds, NoTabs):
        return finds
    if "measure" in request.options:
        return NoTabs("pieces with tabs have a measure of their own, and take no other" if finds.are_clear else "")
    with task("comparing sides"):
        pieces, (scores, scales, _) = _best_matched(finds, device)
    looks = torch.from_numpy(np.array([piece.look for piece in pieces], np.uint8)).to(device)
    is_flat = are_flat(np.array([piece.sides for piece in pieces]))
    try:
        result, is_sure = place(scores, looks, is_flat, request)
    except InputError as error:  # What was asked for may still suit the picture as tiles.
        return NoTabs(str(error) if finds.are_clear else "")
    frames = frames_of(pieces, scales)
    numbers = track_progress(range(len(pieces)), "cutting out pieces")
    cut_outs = [cut_out(read(int(finds.sources[index])), pieces[index], frames, index) for index in numbers]
    confidence = float(1 / (1 + ((~is_sure).mean() / _HALF_CONFIDENT) ** _STEEPNESS))
    angles = torch.from_numpy(-np.angle(frames.factors, deg=True)).float()
    sizes = torch.tensor([piece.size for piece in pieces])
    is_complete = _is_complete(result.boards, is_flat)
    left_out = tuple(each for each in finds.left_out if not (is_complete and each.size))
    restored = Restored(
        pictures=tuple(assembled(board, frames, cut_outs) for board in result.boards),
        grid=None,
        result=result,
        pieces=torch.stack([on_backdrop(image) for image in cut_outs]),
        scrambled=True,
        doubtful=not is_sure.all(),
        confidence=confidence if is_sure.all() else min(confidence, _HIGHEST_IF_UNSURE),
        notes=_notes(finds, is_flat, is_sure, result.boards),
        centres=torch.from_numpy(np.c_[frames.centres.imag, frames.centres.real]).float(),
        tabletop=Tabletop(torch.from_numpy(finds.sources), angles, sizes, torch.from_numpy(is_sure), left_out),
    )
    return WithTabs(restored, finds.are_clear)
