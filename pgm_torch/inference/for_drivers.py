"""What commands need beside the public names. None of it is promised to users."""

from pgm_torch.inference.choice import infer

__all__ = ["infer"]
