"""What a puzzle is made of: pieces, boards and layouts, and the grid that cuts a picture."""

from pgm_torch.jigsaw.puzzle.board import (
    DOWN,
    LEFT,
    RIGHT,
    STEPS,
    UP,
    Board,
    Boards,
    Result,
    as_boards,
    beside,
    components,
    neighbour_table,
    to_board,
    to_grid,
    turn_grid,
    turned,
)
from pgm_torch.jigsaw.puzzle.damage import Damage, from_pillow, recoded, to_pillow
from pgm_torch.jigsaw.puzzle.grid.candidates import Candidate, likely_grids
from pgm_torch.jigsaw.puzzle.grid.frames import Frame
from pgm_torch.jigsaw.puzzle.grid.geometry import Grid
from pgm_torch.jigsaw.puzzle.grid.profiles import log_jump, some_of
from pgm_torch.jigsaw.puzzle.layout import read_key, read_layout, write_layout
from pgm_torch.jigsaw.puzzle.pieces import (
    as_pair,
    as_pieces,
    as_pixels,
    cut,
    edge_strips,
    in_order,
    render,
    resized,
    to_lab,
    to_rgb,
    turn_pieces,
    unit_range,
)
from pgm_torch.jigsaw.puzzle.problem import Problem, Shape
from pgm_torch.jigsaw.puzzle.scrambling import scramble

__all__ = [
    "DOWN",
    "LEFT",
    "RIGHT",
    "STEPS",
    "UP",
    "Board",
    "Boards",
    "Candidate",
    "Damage",
    "Frame",
    "Grid",
    "Problem",
    "Result",
    "Shape",
    "as_boards",
    "as_pair",
    "as_pieces",
    "as_pixels",
    "beside",
    "components",
    "cut",
    "edge_strips",
    "from_pillow",
    "in_order",
    "likely_grids",
    "log_jump",
    "neighbour_table",
    "read_key",
    "read_layout",
    "recoded",
    "render",
    "resized",
    "scramble",
    "some_of",
    "to_board",
    "to_grid",
    "to_lab",
    "to_pillow",
    "to_rgb",
    "turn_grid",
    "turn_pieces",
    "turned",
    "unit_range",
    "write_layout",
]
