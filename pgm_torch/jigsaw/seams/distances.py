"""All-pairs edge dissimilarity, and the compatibilities that are derived from it."""

from math import inf
from typing import Any

import torch
from torch import Tensor

from pgm_torch.common.devices import Device, fill_in_chunks, resolve_device
from pgm_torch.common.errors import InputError, check_choice, check_switch
from pgm_torch.common.modes import at_full_precision
from pgm_torch.common.tensors import as_float, as_tensor
from pgm_torch.jigsaw.puzzle import RIGHT, as_batch_of_pieces, as_pieces, to_rgb
from pgm_torch.jigsaw.seams.measures.formulas import Formula
from pgm_torch.jigsaw.seams.measures.table import FORMULAS
from pgm_torch.jigsaw.seams.tables import puzzles_per_chunk

# Hammoudeh's penalty for a side whose two best matches are both perfect, and so say nothing.
ZERO_SECOND_BEST = -1.0
_SMALLEST_SIGMA = 1e-6
_AXES_OF_A_PUZZLE = 4


@at_full_precision
def dissimilarity(pieces: Any, measure: str = "mgc", *, rotations: bool = False, device: Device = None) -> Tensor:
    """Measure how badly each edge fits each other edge. Sides are numbered clockwise from the right.

    Args:
        pieces: `[..., P, C, H, W]`. Leading axes are a batch of puzzles, and lead the result too.
        measure: "squared", "euclidean", "lpq", "predictive", "l1", "mgc" or "tybon".
        rotations: Compare every side with every other, and not only with the one that faces it.
        device: Where to compute. By default, that is where the input is.

    Returns:
        `[4, P, P]`, for side s of piece i against the facing side of piece j. With rotations it is `[4, 4, P, P]`, for
        side s of piece i against side t of piece j. A piece against itself is infinite.
    """
    check_choice("measure", measure, FORMULAS)
    check_switch("rotations", rotations)
    pieces = as_tensor(pieces, "pieces")
    if pieces.ndim <= _AXES_OF_A_PUZZLE:
        return _all_sides(FORMULAS[measure], as_pieces(pieces, rotations, device), rotations)
    puzzles = pieces.flatten(0, -1 - _AXES_OF_A_PUZZLE)
    count = puzzles.shape[1]

    def of_some(part: slice) -> Tensor:
        return _all_sides(FORMULAS[measure], as_batch_of_pieces(puzzles[part], rotations, device), rotations)

    shape = (4, 4, count, count) if rotations else (4, count, count)
    tables = torch.empty(len(puzzles), *shape, dtype=torch.float32, device=resolve_device(device or pieces.device))
    if len(puzzles):
        fill_in_chunks(tables, of_some, puzzles_per_chunk(puzzles, rotations, tables.device))
    return tables.view(*pieces.shape[:-_AXES_OF_A_PUZZLE], *shape)


def _all_sides(formula: Formula, pixels: Tensor, rotations: bool) -> Tensor:
    pieces = to_rgb(pixels)
    if rotations:
        # Turning by s brings side s to the right; turning by t + 2 brings side t to the left.
        table = formula.table(pieces, RIGHT, True).unflatten(-1, (4, -1)).unflatten(-3, (4, -1))
        return table.transpose(-3, -2).roll(2, -3)
    if not formula.symmetric:
        return torch.stack([formula.table(pieces, side, False) for side in range(4)], -3)
    right, down = (formula.table(pieces, side, False) for side in range(2))
    return torch.stack([right, down, right.mT, down.mT], -3)


def _as_table(data: Any) -> Tensor:
    table = as_float(data, "table")
    if table.ndim not in (3, 4) or set(table.shape[:-2]) != {4} or table.shape[-1] != table.shape[-2]:
        raise InputError(f"a table must have shape [4, P, P] or [4, 4, P, P]; got {list(table.shape)}")
    return table


def _two_best(table: Tensor) -> tuple[Tensor, Tensor]:
    """Each side's smallest and second smallest entries, shaped to broadcast against `table`."""
    rivals = table if table.ndim == 3 else table.transpose(1, 2).flatten(2)
    two = torch.nn.functional.pad(rivals, (0, 1), value=inf).topk(2, largest=False).values
    best, second = (two if table.ndim == 3 else two[:, None]).split(1, -1)
    return best, second


def _seen_from_other_side(table: Tensor) -> Tensor:
    return table.roll(2, 0).mT if table.ndim == 3 else table.transpose(0, 1).mT


def log_gaussian(table: Tensor) -> Tensor:
    """Wu's equation 4 as a log, where sigma is the gap between a side's best and second-best match."""
    best, second = _two_best(table)
    sigma = (second - best).clamp(min=_SMALLEST_SIGMA)
    logs = -(table - best) / (2 * sigma.square())
    return logs.nan_to_num(-inf, 0, -inf)


def compatibility(table: Any, kind: str = "mutual") -> Tensor:
    """A `dissimilarity` table as compatibilities of the same shape, in which larger is better.

    "gaussian" is Wu's, scaled so that each side's best match has 1. "ratio" is Paikin and Tal's one less
    the ratio to the side's second best, or Hammoudeh's -1 where that is zero. "mutual" is the mean of
    the two sides' ratios.
    """
    check_choice("kind", kind, ["gaussian", "ratio", "mutual"])
    table = _as_table(table)
    if kind == "gaussian":
        return log_gaussian(table).exp()
    second = _two_best(table)[1]
    ratio = torch.where(second == 0, ZERO_SECOND_BEST, 1 - table / second).masked_fill(table == inf, -inf)
    return ratio if kind == "ratio" else (ratio + _seen_from_other_side(ratio)) / 2


def best_buddies(table: Any, unique: bool = True) -> Tensor:
    """Which sides are each other's best match in a `dissimilarity` table: bool, of the same shape.

    With `unique`, as Hammoudeh proposes, a tie for the best match disqualifies a side.
    """
    check_switch("unique", unique, others=())
    table = _as_table(table)
    best, second = _two_best(table)
    favourite = (table == best) & (table < (second if unique else inf))
    return favourite & _seen_from_other_side(favourite)
