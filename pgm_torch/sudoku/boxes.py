"""Telling the shape of a grid's boxes from its clues."""

from typing import Any

import numpy as np
import torch

from pgm_torch.sudoku.api import solve
from pgm_torch.sudoku.geometry import Box, box_shapes, clashes, known_digits

_GUESSES_TO_TRY = 1000


def rank_boxes(puzzles: np.ndarray, **rules: Any) -> tuple[list[Box], bool]:
    """The usual boxes for puzzles [B, N, N], the best fit first; and whether the clues tell them apart."""
    shapes = box_shapes(puzzles.shape[1])
    if len(shapes) == 1:
        return shapes, True
    sample = torch.tensor(puzzles)
    wide, tall = (int((~clashes(known_digits(sample), box)).sum()) for box in shapes)
    if wide == tall:
        wide, tall = (int(solve(sample, box=box, max_guesses=_GUESSES_TO_TRY, **rules).solved.sum()) for box in shapes)
    if tall > wide:
        shapes.reverse()
    return shapes, wide != tall
