"""What commands need beside the public names. None of it is promised to users."""

from pgm_torch.inference.choice import Inferred, Method, infer
from pgm_torch.inference.fused import MOST_TEMPERING_FOR_SUMS
from pgm_torch.inference.model.bayesian import check_bayesian

__all__ = ["MOST_TEMPERING_FOR_SUMS", "Inferred", "Method", "check_bayesian", "infer"]
