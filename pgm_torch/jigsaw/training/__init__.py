"""Fitting the learned measure: made-up pictures, puzzles from them, and the loop."""

from pgm_torch.jigsaw.training.fitting import Training

__all__ = ["Training"]
