"""Pieces in, the cost of every seam out: `measure_seams`, and then `LoopEvidence`."""

from pgm_torch.jigsaw.seams.batches import BatchSeams, excess_jumps, measure_batch
from pgm_torch.jigsaw.seams.border import cut_at_border, describe_lines
from pgm_torch.jigsaw.seams.costs import SEAM_WORTH, WORST_SCORE, Seams, board_costs
from pgm_torch.jigsaw.seams.distances import best_buddies, compatibility, dissimilarity, log_gaussian
from pgm_torch.jigsaw.seams.loops import TRUST, Links, LoopEvidence, round_the_block
from pgm_torch.jigsaw.seams.measures.given import GivenScores, is_given, read_scores
from pgm_torch.jigsaw.seams.measures.table import (
    DEFAULT_MEASURE,
    FORMULAS,
    MEASURES,
    Measure,
    can_be_matched,
    check_measure,
    is_weights_file,
    measure_seams,
)
from pgm_torch.jigsaw.seams.smoothness import LUMA, Smoothness, Totals, log_jump, runs, some_of
from pgm_torch.jigsaw.seams.tables import check_table_fits, forbid_self, puzzles_per_chunk

__all__ = [
    "DEFAULT_MEASURE",
    "FORMULAS",
    "LUMA",
    "MEASURES",
    "SEAM_WORTH",
    "TRUST",
    "WORST_SCORE",
    "BatchSeams",
    "GivenScores",
    "Links",
    "LoopEvidence",
    "Measure",
    "Seams",
    "Smoothness",
    "Totals",
    "best_buddies",
    "board_costs",
    "can_be_matched",
    "check_measure",
    "check_table_fits",
    "compatibility",
    "cut_at_border",
    "describe_lines",
    "dissimilarity",
    "excess_jumps",
    "forbid_self",
    "is_given",
    "is_weights_file",
    "log_gaussian",
    "log_jump",
    "measure_batch",
    "measure_seams",
    "puzzles_per_chunk",
    "read_scores",
    "round_the_block",
    "runs",
    "some_of",
]
