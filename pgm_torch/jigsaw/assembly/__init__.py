"""Seams in, boards out: growing them, merging their regions, polishing them, and sorting a bag."""

from pgm_torch.jigsaw.assembly.growth import crop, grow, likely_shapes, make_rules, seed_placement, sort_bag, used_by
from pgm_torch.jigsaw.assembly.merging import merged_neighbours
from pgm_torch.jigsaw.assembly.polishing import anneal_board, polish
from pgm_torch.jigsaw.assembly.regrowth import nearby_boards, regrow_boards, scores_by_side

__all__ = [
    "anneal_board",
    "crop",
    "grow",
    "likely_shapes",
    "make_rules",
    "merged_neighbours",
    "nearby_boards",
    "polish",
    "regrow_boards",
    "scores_by_side",
    "seed_placement",
    "sort_bag",
    "used_by",
]
