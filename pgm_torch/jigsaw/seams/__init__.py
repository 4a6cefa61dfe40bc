"""Pieces in, the cost of every seam out: `measure_seams`, and then `LoopEvidence`."""

from pgm_torch.jigsaw.seams.bands import Edges, as_judge, as_judged
from pgm_torch.jigsaw.seams.border import cut_at_border, describe_lines
from pgm_torch.jigsaw.seams.distances import best_buddies, compatibility, dissimilarity, log_gaussian
from pgm_torch.jigsaw.seams.loops import TRUST, Links, LoopEvidence, round_the_block
from pgm_torch.jigsaw.seams.measures.network import BANDS, FLOOR, EdgeNetwork, Reading, bag_statistics, clockwise_strips
from pgm_torch.jigsaw.seams.measures.table import DEFAULT_MEASURE, FORMULAS, MEASURES, is_weights_file, measure_seams
from pgm_torch.jigsaw.seams.prices import SEAM_WORTH, Seams, board_costs
from pgm_torch.jigsaw.seams.smoothness import Smoothness, Totals
from pgm_torch.jigsaw.seams.tables import check_table_fits, forbid_self

__all__ = [
    "BANDS",
    "DEFAULT_MEASURE",
    "FLOOR",
    "FORMULAS",
    "MEASURES",
    "SEAM_WORTH",
    "TRUST",
    "EdgeNetwork",
    "Edges",
    "Links",
    "LoopEvidence",
    "Reading",
    "Seams",
    "Smoothness",
    "Totals",
    "as_judge",
    "as_judged",
    "bag_statistics",
    "best_buddies",
    "board_costs",
    "check_table_fits",
    "clockwise_strips",
    "compatibility",
    "cut_at_border",
    "describe_lines",
    "dissimilarity",
    "forbid_self",
    "is_weights_file",
    "log_gaussian",
    "measure_seams",
    "round_the_block",
]
