"""Fitting, on generated puzzles: the learned measure's network, and the weights that restore a picture."""

from pgm_torch.jigsaw.training.fitting import Training
from pgm_torch.jigsaw.training.restoring import fit_stages

__all__ = ["Training", "fit_stages"]
