"""The caller's own scores as a measure: a table such as `dissimilarity` gives, in any unit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import InputError
from pgm_torch.common.tensors import as_tensor, to_numpy
from pgm_torch.jigsaw.puzzle import beside
from pgm_torch.jigsaw.seams.costs import Seams
from pgm_torch.jigsaw.seams.tables import check_table_fits, forbid_self, from_tables

# Scores become the logs of their distance from the least, so that no one seam can outweigh all others. This share of a
# typical second-best score is added first, or else the next share of the mean score.
_FLOOR_BY_SECOND_BEST = 0.1
_LEAST_FLOOR = 1e-6
# In nats: the standard deviation that the costs are given, which is about that of the named measures.
_SPREAD = 10.0
# In nats: what an infinite score costs beyond the worst finite one.
_FORBIDDEN = 1000.0


def _in_nats(scores: Tensor) -> Tensor:
    """Of scores [..., directions, V, V], each puzzle by its own."""
    axes = -3, -2, -1
    is_finite = scores < inf
    count = is_finite.sum(axes, keepdim=True).clamp(min=1)

    def mean(values: Tensor) -> Tensor:
        return values.where(is_finite, 0).sum(axes, keepdim=True) / count

    distances = scores - scores.amin(axes, keepdim=True).nan_to_num(posinf=0)
    second_best = distances.topk(min(2, scores.shape[-1]), largest=False).values[..., -1].nan_to_num(posinf=0)
    typical = second_best.flatten(-2).median(-1).values[..., None, None, None]
    floor = torch.maximum(_FLOOR_BY_SECOND_BEST * typical, _LEAST_FLOOR * mean(distances))
    logs = distances.div_(floor.where(floor > 0, 1)).log1p_()
    spread = mean((logs - mean(logs)).square_()).sqrt()
    costs = logs.mul_(_SPREAD / spread.where(spread > 0, 1))
    return costs.where(is_finite, costs.where(is_finite, 0).amax(axes, keepdim=True) + _FORBIDDEN).float()


@dataclass(frozen=True)
class GivenScores:
    table: Tensor
    """[..., 4, P, P], or [..., 4, 4, P, P] if it `has_turns`. Lower is better."""
    has_turns: bool
    are_log_odds: bool = False
    """They are in nats already, and a seam that scores 0 is as likely false as true."""

    def of_pieces(self, chosen: Tensor) -> "GivenScores":
        return replace(self, table=self.table[..., chosen, :][..., chosen])

    def upright(self) -> Tensor:
        """[..., 4, P, P]."""
        return self.table.roll(-2, -3).diagonal(dim1=-4, dim2=-3).movedim(-1, -3) if self.has_turns else self.table

    def costs(self, pieces: Tensor, rotations: bool) -> list[Tensor]:
        """As `from_tables` takes them. A seam gets the mean of what its two sides say."""
        count = self.table.shape[-1]
        check_table_fits(count, rotations, self.table.device, "this measure")
        if not rotations:
            table = self.upright()
            scores = table[..., :2, :, :] / 2 + table[..., 2:, :, :].mT / 2
        elif self.has_turns:
            table = self.table / 2 + self.table.transpose(-4, -3).mT / 2
            scores = table.roll(-2, -3).transpose(-3, -2).flatten(-4, -3).flatten(-2).unsqueeze(-3)
        else:
            raise InputError(
                f"with rotations, the measure's table must have shape [4, 4, {count}, {count}] for a puzzle"
            )
        scores = forbid_self(scores, count)
        return list((scores if self.are_log_odds else _in_nats(scores)).unbind(-3))

    def rules_out(self, placements: np.ndarray) -> np.ndarray:
        """bool [...]: whether placements [..., rows, cols], one for each table, have a seam whose score is infinite."""
        count = self.table.shape[-1]
        tables = self.table.reshape(-1, *self.table.shape[-3 - self.has_turns :])
        boards = placements.reshape(-1, *placements.shape[-2:])
        is_ruled_out = np.zeros(len(boards), bool)
        for side in range(4):
            others = beside(boards, side)
            is_seam = (boards >= 0) & (others >= 0)
            puzzles = is_seam.nonzero()[0]
            turns, pieces = np.divmod([boards[is_seam], others[is_seam]], count)
            sides = (turns + np.array([[side], [side + 2]])) % 4
            index = puzzles, *sides[: 1 + self.has_turns], *pieces
            scores = tables[tuple(torch.from_numpy(each).to(tables.device) for each in index)]
            is_ruled_out[puzzles[to_numpy(scores == inf)]] = True
        return is_ruled_out.reshape(placements.shape[:-2])

    def __call__(self, pieces: Tensor, rotations: bool, tabled: bool) -> Seams:
        seams = from_tables(self.costs(pieces, rotations), len(pieces))
        return replace(seams, highest_standard=0) if self.are_log_odds else replace(seams, are_faint=True)


def is_given(measure: object) -> bool:
    """Whether it is a table or a function of the caller's, and no name."""
    if isinstance(measure, GivenScores):
        return False
    return callable(measure) or hasattr(measure, "shape") or isinstance(measure, list)


def read_scores(measure: Callable[[Tensor], Any] | Any, pieces: Tensor, shape: tuple[int, ...]) -> GivenScores:
    """The table for pieces as the caller gave them, which are a batch of `shape` (..., P)."""
    name = "the table that the measure returns" if callable(measure) else "the measure's table"
    with torch.no_grad():
        table = as_tensor(measure(pieces) if callable(measure) else measure, name).detach()
    *batch, count = shape
    upright, turned = [*batch, 4, count, count], [*batch, 4, 4, count, count]
    if list(table.shape) not in (upright, turned):
        raise InputError(f"{name} must have shape {upright}, or {turned} with rotations; got {list(table.shape)}")
    if table.dtype == torch.bool:
        raise InputError(f"{name} must hold numbers, of which the lowest fit best; got booleans")
    table = table.to(pieces.device, torch.float64 if table.dtype == torch.float64 else torch.float32)
    is_own_piece = torch.eye(count, dtype=torch.bool, device=table.device)
    table = table.masked_fill(is_own_piece, inf)
    if not table.amin() > -inf:
        raise InputError(f"{name} must be finite, or infinity for a seam that cannot be; got {table.amin().item()}")
    return GivenScores(table, list(table.shape) == turned)
