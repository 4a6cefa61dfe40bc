"""Solving a batch of puzzles that have one size."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.devices import Device, in_chunks, resolve_device
from pgm_torch.common.errors import InputError, check_switch
from pgm_torch.common.modes import at_full_precision
from pgm_torch.common.progress import task
from pgm_torch.common.tensors import as_indices, as_tensor, random_source, to_numpy
from pgm_torch.jigsaw.api import mostly_upright, solve
from pgm_torch.jigsaw.assembly import regrow_boards
from pgm_torch.jigsaw.puzzle import (
    Board,
    Shape,
    as_anchors,
    as_batch_of_pieces,
    as_board_shape,
    mean_over_seams,
    to_board,
    to_placement,
    to_rgb,
)
from pgm_torch.jigsaw.seams import (
    GivenScores,
    Measure,
    check_measure,
    excess_jumps,
    is_given,
    measure_batch,
    puzzles_per_chunk,
    read_scores,
)

MOST_PLACES_IN_A_BATCH = 100
"""Larger boards are solved one by one, since the cost of a call no longer matters."""
# The adaptive measure's board stands if its seams have less excess jump, and more confidence, than one of these pairs.
# The second is for seams on the edges of a JPEG file's blocks. Both were chosen on the training photographs.
_CLEAN = ((0.2, 0.75), (0.6, 0.93))
_AXES_OF_A_BATCH = 5


@dataclass(frozen=True)
class BatchResult:
    """What `solve_batch` made of B puzzles. `result[b]` is the `Board` of one, which `render` and `score` take.

    Attributes:
        pieces: long `[B, rows, cols]`. The index of the piece in each place, or -1 for an empty place.
        turns: long `[B, rows, cols]`. The k of `torch.rot90(piece, k, (1, 2))` that sets the piece upright.
        confidence: `[B]`. The estimated share of each puzzle's neighbours that are right.
        seam_confidence: `[B, 2, rows, cols]`, as `Board.confidence`.
    """

    pieces: Tensor
    turns: Tensor
    confidence: Tensor
    seam_confidence: Tensor

    def __len__(self) -> int:
        return len(self.pieces)

    def __getitem__(self, index: int) -> Board:
        return Board(self.pieces[index], self.turns[index], self.seam_confidence[index])


def _read_anchors(anchors: Any, batch: int, count: int, shape: Shape) -> np.ndarray:
    """[B, rows, cols]: the piece that each place must have, or -1."""
    if anchors is None or isinstance(anchors, Mapping):
        return np.broadcast_to(as_anchors(anchors or {}, count, shape), (batch, *shape))
    if isinstance(anchors, list | tuple) and all(isinstance(each, Mapping) for each in anchors):
        anchors = np.array([as_anchors(each, count, shape) for each in anchors], int).reshape(-1, *shape)
    pinned = as_indices(anchors, "anchors")
    if pinned.shape != (batch, *shape):
        raise InputError(f"anchors must be a mapping, {batch} of them, or {[batch, *shape]}; got {list(pinned.shape)}")
    ordered = np.sort(pinned.reshape(batch, prod(shape)))
    if ((ordered < -1) | (ordered >= count)).any() or ((np.diff(ordered) == 0) & (ordered[:, 1:] >= 0)).any():
        raise InputError(f"a puzzle's anchors must be different pieces from 0 to {count - 1}, or -1 for a free place")
    return pinned


def _assemble(
    pieces: Tensor, anchors: np.ndarray, measure: Measure, rotations: bool, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Placements [B, rows, cols] of pieces [B, P, 3, H, W], and their seams' confidence [B, 2, rows, cols]."""
    assemble = partial(_assemble, rotations=rotations, seed=seed)
    if measure == "auto":
        boards, confidence = assemble(pieces, anchors, "adaptive")
        sureness = mean_over_seams(confidence.swapaxes(0, 1), boards)
        excess = excess_jumps(pieces, rotations, boards)
        others = np.flatnonzero(~np.any([(excess < most) & (sureness > least) for most, least in _CLEAN], 0))
        if len(others):
            damaged = pieces[torch.from_numpy(others).to(pieces.device)]
            boards[others], confidence[others] = assemble(damaged, anchors[others], "learned")
        return boards, confidence
    seams = measure_batch(pieces, rotations, measure)
    count = pieces.shape[1]
    boards = regrow_boards(
        seams.scores, seams.guides(), anchors, count, np.full_like(anchors, -1), seed, seams.are_faint
    )
    if rotations:
        is_free = (anchors < 0).all((1, 2))
        boards[is_free] = mostly_upright(boards[is_free], count)
    return boards, seams.confidence(boards)


def _solve_one_by_one(
    pieces: Tensor, anchors: np.ndarray, measure: Measure, rotations: bool, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """As `_assemble`."""
    placements, confidences = [], []
    for index, pinned in enumerate(anchors):
        places = {int(pinned[row, col]): (row, col) for row, col in np.argwhere(pinned >= 0).tolist()}
        own = measure.table[index] if isinstance(measure, GivenScores) else measure
        (board,) = solve(
            pieces[index], pinned.shape, rotations=rotations, seed=seed, measure=own, anchors=places
        ).boards
        assert board.confidence is not None
        placements.append(to_placement(board, pieces.shape[1]))
        confidences.append(to_numpy(board.confidence))
    return np.stack(placements), np.stack(confidences)


@at_full_precision
def solve_batch(
    pieces: Any,
    shape: tuple[int, int],
    *,
    rotations: bool = False,
    measure: Any = "auto",
    anchors: Any = None,
    device: Device = None,
    seed: int = 0,
) -> BatchResult:
    """Assemble B puzzles of one size, in chunks of bounded memory. Each piece is placed exactly once.

    Args:
        pieces: `[B, P, C, H, W]`, in RGB, grey or RGBA, as uint8 or as floats from 0 to 1.
        shape: Each board's (rows, cols). Spare places become holes.
        rotations: Whether pieces may have been given quarter turns.
        measure: A measure's name, or your own scores, of which the lowest fit best. Those are a table `[B, 4, P, P]` or
            `[B, 4, 4, P, P]`, as `dissimilarity` gives it, or a function that returns one for a chunk of `pieces`.
        anchors: Pieces whose places are known: `{piece: (row, col)}` for all puzzles, a list with one such mapping for
            each, or long `[B, rows, cols]` with -1 for a free place.
        device: Where to compute. By default, that is where the input is.
        seed: The seed of all random choices.

    Example:
        >>> import torch
        >>> from matplotlib.cbook import get_sample_data
        >>> from pgm_torch import jigsaw
        >>> image = jigsaw.read_image(get_sample_data("grace_hopper.jpg", asfileobj=False))
        >>> pieces, truths = zip(*(jigsaw.scramble(image[:, :480, :480], 160, seed=seed) for seed in range(4)))
        >>> result = jigsaw.solve_batch(torch.stack(pieces), (3, 3))
        >>> [jigsaw.score(board, truth)[0].perfect for board, truth in zip(result, truths)]
        [True, True, True, True]
    """
    check_switch("rotations", rotations)
    given = as_tensor(pieces, "pieces").detach()
    if given.ndim != _AXES_OF_A_BATCH:
        raise InputError(f"pieces must have shape [B, P, C, H, W]; got {list(given.shape)}. `solve` takes one puzzle")
    target = resolve_device(device or given.device)
    batch, count = given.shape[:2]
    shape = as_board_shape(shape, count, 1)
    pinned = _read_anchors(anchors, batch, count, shape)
    if not is_given(measure):
        check_measure(measure)
    elif not callable(measure):
        measure = as_tensor(measure, "the measure's table")
        if measure.shape[:1] != (batch,):
            raise InputError(
                f"the measure's table must have a first axis of {batch} puzzles; got {list(measure.shape)}"
            )
    solve_some = _assemble if count > 1 and prod(shape) <= MOST_PLACES_IN_A_BATCH else _solve_one_by_one
    kernel_seed = int(random_source(seed, "assemble").integers(2**31))
    boards, seams = np.zeros((batch, *shape), np.int64), np.zeros((batch, 2, *shape), np.float32)
    are_ruled_out = np.zeros(batch, bool)

    def work(part: slice) -> None:
        some, own = given[part].to(target), measure
        pixels = to_rgb(as_batch_of_pieces(some, rotations))
        if is_given(measure):
            own = read_scores(measure if callable(measure) else measure[part], some, some.shape[:2])
        boards[part], seams[part] = solve_some(pixels, pinned[part], own, bool(rotations), kernel_seed)
        if isinstance(own, GivenScores):
            are_ruled_out[part] = own.rules_out(boards[part])
        counted.done = part.stop

    with task("puzzles", batch) as counted:
        if batch:
            list(in_chunks(work, batch, puzzles_per_chunk(given, bool(rotations), target)))
    if are_ruled_out.any():
        warnings.warn(
            f"{are_ruled_out.sum():,} boards have a seam of infinite score; the first is {are_ruled_out.argmax()}",
            stacklevel=3,
        )
    placed = to_board(boards, count, target, seams)
    confidence = mean_over_seams(seams.swapaxes(0, 1), boards) if count > 1 else np.ones(batch)
    assert placed.confidence is not None
    return BatchResult(
        placed.pieces, placed.turns, torch.from_numpy(confidence).to(placed.confidence), placed.confidence
    )
