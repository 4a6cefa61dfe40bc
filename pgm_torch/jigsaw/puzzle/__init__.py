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
    to_placement,
    turn_placement,
    turn_variants,
)
from pgm_torch.jigsaw.puzzle.damage import Damage, compress_lossily
from pgm_torch.jigsaw.puzzle.grid.candidates import MOST_GRIDS_SOLVED, Candidate, likely_grids, proposed_families
from pgm_torch.jigsaw.puzzle.grid.frames import Frame, likely_frames
from pgm_torch.jigsaw.puzzle.grid.geometry import Axis, Grid
from pgm_torch.jigsaw.puzzle.grid.profiles import straight_line_strength
from pgm_torch.jigsaw.puzzle.grid.rulings import Known
from pgm_torch.jigsaw.puzzle.grid.sampling import likeness, log_jump, some_of
from pgm_torch.jigsaw.puzzle.grid.scattered import scattered_outlines
from pgm_torch.jigsaw.puzzle.grid.search import Family, GridSearch
from pgm_torch.jigsaw.puzzle.layout import read_key, read_layout, write_layout
from pgm_torch.jigsaw.puzzle.pieces import (
    YCBCR,
    as_pair,
    as_pieces,
    as_pixels,
    cut,
    edge_strips,
    in_order,
    render,
    resize_image,
    to_lab,
    to_rgb,
    turn_pieces,
    unit_range,
)
from pgm_torch.jigsaw.puzzle.problem import Problem, Shape
from pgm_torch.jigsaw.puzzle.scrambling import scramble
from pgm_torch.jigsaw.puzzle.weights import Features, Weights, as_json, chances, score, weights

__all__ = [
    "DOWN",
    "LEFT",
    "MOST_GRIDS_SOLVED",
    "RIGHT",
    "STEPS",
    "UP",
    "YCBCR",
    "Axis",
    "Board",
    "Boards",
    "Candidate",
    "Damage",
    "Family",
    "Features",
    "Frame",
    "Grid",
    "GridSearch",
    "Known",
    "Problem",
    "Result",
    "Shape",
    "Weights",
    "as_boards",
    "as_json",
    "as_pair",
    "as_pieces",
    "as_pixels",
    "beside",
    "chances",
    "components",
    "compress_lossily",
    "cut",
    "edge_strips",
    "in_order",
    "likely_frames",
    "likely_grids",
    "likeness",
    "log_jump",
    "neighbour_table",
    "proposed_families",
    "read_key",
    "read_layout",
    "render",
    "resize_image",
    "scattered_outlines",
    "score",
    "scramble",
    "some_of",
    "straight_line_strength",
    "to_board",
    "to_lab",
    "to_placement",
    "to_rgb",
    "turn_pieces",
    "turn_placement",
    "turn_variants",
    "unit_range",
    "weights",
    "write_layout",
]
