"""Seams in, boards out: growing them, merging their regions, polishing them, and sorting a bag."""

from pgm_torch.jigsaw.assembly.growth import crop, grow, likely_shapes, make_rules, seed_placement, sort_bag, used_by
from pgm_torch.jigsaw.assembly.merging import merged_neighbours
from pgm_torch.jigsaw.assembly.polishing import anneal_board, polish

__all__ = [
    "anneal_board",
    "crop",
    "grow",
    "likely_shapes",
    "make_rules",
    "merged_neighbours",
    "polish",
    "seed_placement",
    "sort_bag",
    "used_by",
]
