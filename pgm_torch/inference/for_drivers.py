"""What commands need beside the public names. None of it is promised to users."""

from pgm_torch.inference.choice import infer
from pgm_torch.inference.fused import MOST_TEMPERING_FOR_SUMS

__all__ = ["MOST_TEMPERING_FOR_SUMS", "infer"]
