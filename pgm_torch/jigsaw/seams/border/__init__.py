"""Finding the picture's true border on a board that may have come out *rolled*, with that border through its middle.

A scan's frame, or the plain background round a subject, makes the outer edges look like a perfect seam. So the board is
closed into a ring, the line before each column is described by several cues, and the fitted weights choose where to
cut. The rows are then treated in the same way.
"""

from pgm_torch.jigsaw.seams.border.cutting import cut_at_border, describe_lines

__all__ = ["cut_at_border", "describe_lines"]
