import pytest
import torch

from pgm_torch import jigsaw


def test_the_truth_restores_each_image(cat, coffee):
    pieces, truth = jigsaw.scramble([cat, coffee], 64, rotations=True, seed=5)
    assert torch.equal(jigsaw.render(pieces, truth[0]), cat[:, :256, :448])
    assert torch.equal(jigsaw.render(pieces, truth[1]), coffee[:, :384, :576])
    assert torch.equal(pieces, jigsaw.scramble([cat, coffee], 64, rotations=True, seed=5)[0])
    pieces, (holed,) = jigsaw.scramble(cat, (50, 90), missing=0.1)
    assert pieces.shape == (27, 3, 50, 90) and (holed.pieces < 0).sum() == 3


@pytest.mark.parametrize("channels", [0, [0], [0, 3], [0, 1, 2, 3]])
def test_grey_and_transparent_pieces_come_back_as_they_were(channels, cat):
    image = torch.cat([cat, 255 - cat[:1] // 8])[channels, :, :450]
    pieces, _ = jigsaw.scramble(image, 50)
    for given in (pieces, pieces.squeeze(1) / 255):
        (board,) = jigsaw.solve(given, (6, 9), thumbnail=image[..., ::25, ::25]).boards
        assert torch.equal(jigsaw.render(pieces, board), image.view(-1, 300, 450))
    assert jigsaw.dissimilarity(pieces).shape == (4, 54, 54)
