from itertools import permutations

import numpy as np
import pytest
import torch

from pgm_torch.jigsaw.assembly.polishing import anneal_board
from pgm_torch.jigsaw.seams.tables import from_tables


def random_seams(count, rotations, seed):
    tables = 12 * torch.rand(2, *[count * (4 if rotations else 1)] * 2, generator=torch.Generator().manual_seed(seed))
    return from_tables(list(tables[: 2 - rotations]), count)


@pytest.mark.parametrize("count", [5, 6])
@pytest.mark.parametrize("seed", range(3))
def test_it_finds_the_best_board_of_all(count, seed):
    seams, tiles = random_seams(count, False, seed), [*range(count), -1][:6]
    best = max(seams.fitness(np.reshape(order, (2, 3))) for order in permutations(tiles))
    found = anneal_board(np.reshape(tiles, (2, 3)), seams, np.random.default_rng(0))
    assert seams.fitness(found) == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("rotations", [False, True])
def test_every_piece_stays_on_the_board_once(rotations):
    seams, start = random_seams(27, rotations, 0), np.append(np.arange(27), [-1] * 3).reshape(5, 6)
    found = anneal_board(start, seams, np.random.default_rng(0))
    assert sorted(found[found >= 0] % 27) == list(range(27)) and seams.fitness(found) > seams.fitness(start)
    assert (found.max() >= 27) == rotations


def test_whole_blocks_go_back_to_their_places():
    truth, tables = np.arange(100).reshape(10, 10), torch.full((2, 100, 100), 20.0)
    tables[0, truth[:, :-1], truth[:, 1:]] = tables[1, truth[:-1], truth[1:]] = 0
    start = truth.copy()
    start[1:4, 1:4], start[5:8, 6:9] = truth[5:8, 6:9], truth[1:4, 1:4]
    found = anneal_board(start, from_tables(list(tables), 100), np.random.default_rng(0))
    assert np.array_equal(found, truth)
