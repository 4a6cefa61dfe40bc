"""Jigsaws: scrambling, solving and scoring."""

from pgm_torch.io.images import read_image
from pgm_torch.jigsaw.api import count_solutions, list_solutions, solve
from pgm_torch.jigsaw.batch import BatchResult, solve_batch
from pgm_torch.jigsaw.files import read_layout, write_layout
from pgm_torch.jigsaw.puzzle import Board, Result, render, scramble
from pgm_torch.jigsaw.restoring import Grid, Restored, Tabletop, unscramble
from pgm_torch.jigsaw.scores import BuddyScores, Scores, score, score_buddies
from pgm_torch.jigsaw.seams import best_buddies, compatibility, dissimilarity

__all__ = [
    "BatchResult",
    "Board",
    "BuddyScores",
    "Grid",
    "Restored",
    "Result",
    "Scores",
    "Tabletop",
    "best_buddies",
    "compatibility",
    "count_solutions",
    "dissimilarity",
    "list_solutions",
    "read_image",
    "read_layout",
    "render",
    "score",
    "score_buddies",
    "scramble",
    "solve",
    "solve_batch",
    "unscramble",
    "write_layout",
]
