import pytest

from pgm_torch import jigsaw
from pgm_torch.cli.jigsaw.trial import _through_jpeg
from pgm_torch.jigsaw.puzzle.piece_size import find_piece_size
from pgm_torch.jigsaw.puzzle.pieces import in_order


@pytest.mark.parametrize("size", [(16, 16), (25, 25), (48, 48), (30, 45), (100, 100)])
def test_the_piece_size_is_found(size, coffee):
    pieces, (truth,) = jigsaw.scramble(coffee, size)
    layout = in_order(len(pieces), truth.pieces.shape[1], "cpu")
    for each in (pieces, _through_jpeg(pieces, truth.pieces.shape[1], 90)):
        assert find_piece_size(jigsaw.render(each, layout)) == size
    assert find_piece_size(coffee) is None and find_piece_size(coffee * 0) is None
