"""The pictures that boards make of the pieces on a grid, from the image's very pixels."""

from collections.abc import Sequence

from torch import Tensor

from pgm_torch.common.errors import InputError
from pgm_torch.jigsaw.puzzle import Board, Candidate, Frame, Grid
from pgm_torch.jigsaw.restoring.cutting import with_whole_pieces
from pgm_torch.jigsaw.restoring.pasting import paste_board, pasted_in_frame
from pgm_torch.jigsaw.restoring.remainder import with_remainder


def _clipped_again(picture: Tensor, image: Tensor, candidate: Candidate) -> Tensor:
    """The `picture` with whole pieces, at the size of `image` [C, H, W] and with what lay beyond its clipped ones."""
    picture = picture[:, : image.shape[1], : image.shape[2]]
    bottom = candidate.frame.bottom - candidate.blur
    right = candidate.frame.right - candidate.blur
    if candidate.clipped[0]:
        picture[:, bottom:] = image[:, bottom:]
    if candidate.clipped[1]:
        picture[:, :, right:] = image[:, :, right:]
    return picture


def pasted_on_grid(
    image: Tensor, candidate: Candidate, boards: Sequence[Board], keep_frame: bool, region: Frame | None
) -> tuple[tuple[Tensor, ...], Grid, Tensor]:
    """For an image [C, H, W]: a picture for each board, the grid on which it was cut, and the pieces [P, C, h, w]."""
    grid = candidate.clear_grid
    completed = with_whole_pieces(image, candidate)
    if any((board.turns % 2).any() for board in boards) and len(set(grid.piece_size)) > 1:
        grid = candidate.grid  # Turned pieces must stay square.
    pieces = grid.cut(completed)
    on_boards = {index for board in boards for index in board.pieces.flatten().tolist()}
    empty_tile = next((piece for index, piece in enumerate(pieces) if index not in on_boards), None)
    fills_grid = len(boards) == 1 and boards[0].pieces.shape == grid.shape
    if keep_frame:
        if not fills_grid:
            raise InputError("to keep the frame, the board must have the grid's own shape, {}x{}".format(*grid.shape))
        picture = pasted_in_frame(completed, grid, boards[0], empty_tile)
        return (_clipped_again(picture, image, candidate),), grid, pieces
    pictures = tuple(paste_board(pieces.unbind(), board, empty_tile) for board in boards)
    if fills_grid and not any(candidate.clipped):
        within = region or Frame(0, image.shape[1], 0, image.shape[2])
        pictures = (with_remainder(pictures[0], image, grid, within),)
    return pictures, grid, pieces
