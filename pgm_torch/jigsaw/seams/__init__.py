"""Pieces in, the cost of every seam out: `measure_seams`, and then `LoopEvidence`."""

from pgm_torch.jigsaw.seams.distances import best_buddies, compatibility, dissimilarity, log_gaussian
from pgm_torch.jigsaw.seams.loops import TRUST, Links, LoopEvidence, round_the_block
from pgm_torch.jigsaw.seams.measures.table import DEFAULT_MEASURE, FORMULAS, MEASURES, measure_seams
from pgm_torch.jigsaw.seams.prices import SEAM_WORTH, Seams, board_costs
from pgm_torch.jigsaw.seams.tables import check_table_fits, forbid_self

__all__ = [
    "DEFAULT_MEASURE",
    "FORMULAS",
    "MEASURES",
    "SEAM_WORTH",
    "TRUST",
    "Links",
    "LoopEvidence",
    "Seams",
    "best_buddies",
    "board_costs",
    "check_table_fits",
    "compatibility",
    "dissimilarity",
    "forbid_self",
    "log_gaussian",
    "measure_seams",
    "round_the_block",
]
