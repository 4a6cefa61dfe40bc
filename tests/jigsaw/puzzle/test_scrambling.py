import torch

from pgm_torch import jigsaw


def test_the_truth_restores_each_image(cat, coffee):
    pieces, truth = jigsaw.scramble([cat, coffee], 64, rotations=True, seed=5)
    assert torch.equal(jigsaw.render(pieces, truth[0]), cat[:, :256, :448])
    assert torch.equal(jigsaw.render(pieces, truth[1]), coffee[:, :384, :576])
    assert torch.equal(pieces, jigsaw.scramble([cat, coffee], 64, rotations=True, seed=5)[0])
    pieces, (holed,) = jigsaw.scramble(cat, (50, 90), missing=0.1)
    assert pieces.shape == (27, 3, 50, 90) and (holed.pieces < 0).sum() == 3
