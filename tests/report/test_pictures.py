import torch

from pgm_torch import jigsaw
from pgm_torch.report.pictures import sheet


def test_the_sheet_marks_the_misplaced_pieces_alone():
    grey = torch.full((3, 40, 40), 128, dtype=torch.uint8)
    grey[:, :, 20:] = 100
    pieces, (truth,) = jigsaw.scramble(grey, 20)
    top_row_swapped = jigsaw.Board(torch.stack([truth.pieces[0].flip(0), truth.pieces[1]]), truth.turns)

    def red_pixels(board):
        red, _, blue = sheet(pieces, board, truth, "a caption").int()
        return (red - blue > 100).nonzero()

    assert len(red_pixels(truth)) == 0
    marked = red_pixels(top_row_swapped)
    height, width = (marked.amax(0) - marked.amin(0) + 1).tolist()
    assert width == 2 * height
    assert len(marked) == height * width
