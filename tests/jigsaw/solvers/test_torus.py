import numpy as np
import pytest

from pgm_torch import jigsaw
from pgm_torch.jigsaw.solvers.bp import cut_open, largest_sure_region

TRUTH = np.arange(20).reshape(4, 5)


def ideal_potentials():
    potentials = np.full((2, 20, 20), -5.0)
    potentials[0, TRUTH[:, :-1], TRUTH[:, 1:]] = potentials[1, TRUTH[:-1], TRUTH[1:]] = 5
    return potentials


def test_a_rolled_board_is_cut_at_its_border():
    grid, energy = cut_open(ideal_potentials(), np.roll(TRUTH, (1, 3), (0, 1)))
    assert np.array_equal(grid, TRUTH) and energy == -5 * (4 * 4 + 3 * 5)


def test_a_sheared_part_is_left_out_of_the_sure_region():
    sheared = TRUTH.copy()
    sheared[:, 3:] = np.roll(TRUTH[:, 3:], 1, 0)
    assert largest_sure_region(ideal_potentials(), sheared).tolist() == TRUTH[:, :3].flatten().tolist()


@pytest.mark.parametrize("piece_size", [25, 100])
def test_bp_needs_no_thumbnail(cat, piece_size, device):
    pieces, truth = jigsaw.scramble(cat, piece_size)
    shown = []
    result = jigsaw.solve(pieces, truth[0].pieces.shape, "bp", device=device, progress=shown.append)
    assert jigsaw.score(result, truth)[0].perfect
    assert len(shown) == result.history_rounds[-1] and len(result.history) == len(result.history_rounds)


@pytest.mark.parametrize("rounds", [0, 3, 16])
def test_rounds_bound_all_passes_together(cat, rounds):
    pieces, truth = jigsaw.scramble(cat, 25)
    result = jigsaw.solve(pieces, truth[0].pieces.shape, "bp", rounds=rounds)
    assert result.history_rounds[-1] <= rounds and len(result.boards[0].pieces.unique()) == len(pieces)
