"""Whether boards on different grids are one picture, as when a grid is finer than it need be or a little shorter."""

import numpy as np

from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.puzzle import Board, Grid

# Boards agree if they move this share of the first one's pieces alike, to within so many pixels.
_AGREEING_SHARE = 0.9
_SAME_MOVE = 2


def _moves(grid: Grid, board: Board, points: np.ndarray) -> np.ndarray:
    """[N, 2]: how far the board moves the pixels at `points` [N, 2]. NaN if they are in none of its upright pieces."""
    pieces = to_numpy(board.pieces)
    is_upright = (pieces >= 0) & (to_numpy(board.turns) == 0)
    places = np.full((*grid.shape, 2), np.nan)
    places[np.divmod(pieces[is_upright], grid.cols.count)] = np.argwhere(is_upright)
    cells = grid.cells_at(points)[0]
    is_inside = ((cells >= 0) & (cells < grid.shape)).all(1)
    moves = np.full(points.shape, np.nan)
    moves[is_inside] = grid.pixels_at(places[tuple(cells[is_inside].T)], 0) - grid.pixels_at(cells[is_inside], 0)
    return moves


def make_one_picture(grid: Grid, board: Board, other_grid: Grid, other_board: Board) -> bool:
    middles = grid.pixels_at(np.argwhere(np.ones(grid.shape)), 0.5)
    differences = abs(_moves(grid, board, middles) - _moves(other_grid, other_board, middles))
    return bool((differences <= _SAME_MOVE).all(1).mean() >= _AGREEING_SHARE)
