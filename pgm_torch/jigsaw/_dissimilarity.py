"""All-pairs edge dissimilarity, and the compatibilities that are derived from it."""

from math import inf
from typing import Any

import torch
from torch import Tensor

from pgm_torch._chunks import fill_in_chunks
from pgm_torch._errors import InputError, check_choice
from pgm_torch._limits import MAX_DENSE_VARIANTS
from pgm_torch._tensors import Device, as_float
from pgm_torch.jigsaw._measures import MEASURES, Rows
from pgm_torch.jigsaw._pieces import as_pieces, edge_strips

PAIRS_PER_CHUNK = 1 << 18
# Hammoudeh's penalty for a side whose two best matches are both perfect, and so say nothing.
ZERO_SECOND_BEST = -1.0


def to_lab(rgb: Tensor) -> Tensor:
    """Floats [..., 3, H, W] in [0, 1]."""
    from kornia.color import rgb_to_lab

    return rgb_to_lab(rgb)


def forbid_self(table: Tensor, count: int) -> Tensor:
    """No piece lies beside itself, whatever the turns: table [..., V, V] is changed in place."""
    turns = table.shape[-1] // count
    table.unflatten(-1, (turns, count)).unflatten(-3, (turns, count)).diagonal(dim1=-3, dim2=-1).fill_(inf)
    return table


def check_table_fits(count: int, rotations: bool, user: str) -> None:
    if count * (4 if rotations else 1) > MAX_DENSE_VARIANTS:
        raise InputError(
            f"{user} needs a table of all pairs, so it takes at most {MAX_DENSE_VARIANTS:,} pieces, or a quarter "
            f"as many with rotations; got {count:,}. Use method 'auto' with its own measure"
        )


def whole_table(rows: Rows, strips: Tensor) -> Tensor:
    """[V, V] for strips [V, ...], filled in chunks that are small enough to stay in cache."""
    count = len(strips)
    return fill_in_chunks(strips.new_empty(count, count), rows, max(PAIRS_PER_CHUNK // count, 128))


def one_direction(pieces: Tensor, measure: str, direction: int, rotations: bool) -> Tensor:
    """[V, V]: how badly variant j fits on that side of variant i."""
    check_table_fits(len(pieces), rotations, f"the {measure} measure")
    chosen = MEASURES[measure]
    a, b = (edge_strips(pieces, side, 2, rotations) for side in (direction, (direction + 2) % 4))
    a, b = (to_lab(a), to_lab(b)) if chosen.in_lab else (a, b)
    return forbid_self(whole_table(chosen.compare(a, b), a), len(pieces))


def dissimilarity(pieces: Any, measure: str = "mgc", *, rotations: bool = False, device: Device = None) -> Tensor:
    """How badly each edge fits each other edge. A piece against itself is infinite.

    Sides are numbered clockwise from the right. Without rotations the result is [4, P, P]: side s of
    piece i against the facing side of piece j. With them it is [4, 4, P, P]: side s of i against side t of j.
    measure: "squared", "euclidean", "lpq", "predictive", "l1", "mgc" or "tybon".
    """
    check_choice("measure", measure, MEASURES)
    pieces = as_pieces(pieces, rotations, device)
    if rotations:
        # Turning by s brings side s to the right; turning by t + 2 brings side t to the left.
        table = one_direction(pieces, measure, 0, True).view(4, len(pieces), 4, len(pieces))
        return table.transpose(1, 2).roll(2, 1)
    tables = [one_direction(pieces, measure, side, False) for side in range(2 if MEASURES[measure].symmetric else 4)]
    return torch.stack(tables if len(tables) == 4 else [*tables, *(table.T for table in tables)])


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
    return (-(table - best) / (2 * (second - best).clamp(min=1e-6).square())).nan_to_num(-inf, 0, -inf)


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
    table = _as_table(table)
    best, second = _two_best(table)
    favourite = (table == best) & (table < (second if unique else inf))
    return favourite & _seen_from_other_side(favourite)
