import pytest
import torch
from PIL import Image
from torchvision.transforms.v2.functional import pil_to_tensor, to_pil_image

from pgm_torch import jigsaw
from pgm_torch.jigsaw.puzzle.pieces import cut, turn_pieces
from pgm_torch.jigsaw.puzzle.scrambling import compress_lossily
from pgm_torch.jigsaw.seams.measures import adaptive, block_lines
from pgm_torch.jigsaw.seams.tables import _lowest

SIDE = 28


@pytest.fixture(scope="module")
def enlarged(coffee):
    return to_pil_image(coffee).resize((1200, 800), Image.Resampling.BICUBIC)


def test_phases_are_the_offsets_of_the_jpeg_blocks(enlarged):
    pieces, (rows, cols) = cut(pil_to_tensor(compress_lossily(enlarged, 85)), (SIDE, SIDE))
    luma, _ = block_lines.find_phases(pieces)
    tops, lefts = torch.cartesian_prod(torch.arange(rows), torch.arange(cols)).T * SIDE
    assert (luma.from_left.argmax(1) == -lefts % 8).float().mean() > 0.9
    assert (luma.from_top.argmax(1) == -tops % 8).float().mean() > 0.9


def test_phases_turn_with_their_pieces(enlarged):
    pieces = cut(pil_to_tensor(compress_lossily(enlarged, 85)), (SIDE, SIDE))[0][:50]
    variants = turn_pieces(pieces.repeat(4, 1, 1, 1), torch.arange(4).repeat_interleave(len(pieces)))
    for upright, expected in zip(block_lines.find_phases(pieces), block_lines.find_phases(variants)):
        torch.testing.assert_close(block_lines._of_all_turns(upright, SIDE), expected, atol=5e-3, rtol=0)


@pytest.mark.parametrize("compressed", ["before cutting", "never", "after scrambling"])
def test_bands_are_added_only_for_blocks_that_run_on_across_true_seams(compressed, enlarged, monkeypatch):
    monkeypatch.setattr(block_lines, "_FEWEST_PIECES", 0)
    monkeypatch.setattr(block_lines, "_MOST_SURE_MATCHES", 256)
    source = compress_lossily(enlarged, 85) if compressed == "before cutting" else enlarged
    pieces, (truth,) = jigsaw.scramble(pil_to_tensor(source), SIDE)
    if compressed == "after scrambling":
        in_order = jigsaw.Board(torch.arange(len(pieces)).view_as(truth.pieces), truth.turns)
        scrambled = compress_lossily(to_pil_image(jigsaw.render(pieces, in_order)), 85)
        pieces = cut(pil_to_tensor(scrambled), (SIDE, SIDE))[0]
    added = len(adaptive.describe(pieces, False, adaptive.CLEAN).bands) - len(adaptive.CLEAN)
    assert added == (2 if compressed == "before cutting" else 0)


@pytest.mark.parametrize("columns", [100, 1040, 3007])
def test_the_shortlist_is_that_of_topk(columns):
    errors = torch.rand(20, columns, generator=torch.Generator().manual_seed(0))
    expected = errors.topk(64, largest=False).indices
    assert torch.equal(_lowest(errors).sort().values, expected.sort().values)
