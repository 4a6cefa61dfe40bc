"""Jigsaws of rectangular pieces: scrambling, solving and scoring."""

from pgm_torch.io.images import read_image
from pgm_torch.jigsaw._api import count_solutions, list_solutions, solve
from pgm_torch.jigsaw._board import Board, Result
from pgm_torch.jigsaw._dissimilarity import best_buddies, compatibility, dissimilarity
from pgm_torch.jigsaw._layout import read_layout, write_layout
from pgm_torch.jigsaw._pieces import render, scramble
from pgm_torch.jigsaw._scores import BuddyScores, Scores, score, score_buddies

__all__ = [
    "Board",
    "BuddyScores",
    "Result",
    "Scores",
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
    "write_layout",
]
