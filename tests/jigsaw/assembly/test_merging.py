import numpy as np
import pytest

from pgm_torch import jigsaw
from pgm_torch.jigsaw.assembly.merging import make_joins, make_regions, merged_neighbours, single_pieces, split_regions
from pgm_torch.jigsaw.puzzle.board import DOWN, RIGHT, neighbour_table, to_placement
from pgm_torch.jigsaw.seams.measures.table import measure_seams
from pgm_torch.jigsaw.solvers import auto


def largest_grid(regions):
    return regions.placements[: regions.placement_starts[1]].reshape(regions.shapes[0]).tolist()


def test_joins_chain_their_offsets():
    regions = make_joins(single_pieces(5), np.array([[2, 3, 0, 1], [0, 1, 0, 1], [1, 2, 1, -1]]))
    assert largest_grid(regions) == [[0, 1], [2, 3]]
    assert regions.neighbours[RIGHT].tolist() == [1, -1, 3, -1, -1]


def test_two_guests_cannot_take_one_place():
    regions = make_joins(single_pieces(3), np.array([[0, 1, 0, 1], [0, 2, 0, 1]]))
    assert largest_grid(regions) == [[0, 1]]
    assert len(regions.shapes) == 2


def test_a_region_splits_where_no_seam_holds():
    square = make_regions(np.zeros(4, int), np.array([[0, 0], [0, 1], [1, 0], [1, 1]]))
    holds = np.zeros((2, 4), bool)
    holds[RIGHT, 0] = holds[DOWN, 1] = True
    assert largest_grid(split_regions(square, holds)) == [[0, 1], [-1, 3]]


@pytest.mark.parametrize("rotations", [False, True])
def test_merging_alone_finds_the_true_neighbours(rotations, cat):
    pieces, (truth,) = jigsaw.scramble(cat, 30, rotations=rotations)
    expected = neighbour_table([to_placement(truth, len(pieces))], len(pieces), rotations)
    assert np.array_equal(merged_neighbours(measure_seams(pieces, rotations)), expected)


@pytest.mark.parametrize(("shape", "missing"), [((10, 15), 4), (None, 0)])
def test_auto_merges_regions_of_a_doubtful_puzzle(shape, missing, cat, monkeypatch):
    calls = []
    monkeypatch.setattr(auto, "_MOST_PIECES_WITHOUT_MERGING", 0)
    monkeypatch.setattr(auto, "_MOST_DOUBT_WITHOUT_MERGING", 0)
    monkeypatch.setattr(auto, "merged_neighbours", lambda seams: calls.append(seams) or merged_neighbours(seams))
    pieces, truth = jigsaw.scramble(cat, 30, missing=missing)
    assert jigsaw.score(jigsaw.solve(pieces, shape), truth)[0].perfect
    assert len(calls) == 1
