import numpy as np
import pytest
import torch

from pgm_torch import InputError, jigsaw
from pgm_torch.io.weights import FORMAT, read_weights
from pgm_torch.jigsaw.puzzle.scrambling import Damage
from pgm_torch.jigsaw.seams.loops import closed_loops
from pgm_torch.jigsaw.seams.measures import adaptive, learned
from pgm_torch.jigsaw.seams.measures import table as measures
from pgm_torch.jigsaw.seams.tables import price_bands, price_on_demand
from pgm_torch.kernels.cpu.jigsaw.seams import pair_costs


@pytest.mark.parametrize("size, rotations", [(50, True), ((25, 60), False), ((400, 4), False), ((8, 600), False)])
def test_it_takes_turned_oblong_and_grey_pieces(size, rotations, coffee, device):
    pieces, truth = jigsaw.scramble(coffee[1:2], size, rotations=rotations)
    result = jigsaw.solve(pieces, truth[0].pieces.shape, rotations=rotations, measure="learned", device=device)
    assert jigsaw.score(result, truth)[0].neighbour > 0.97


@pytest.mark.parametrize("size", [1, 2, (1, 7)])
def test_the_smallest_pieces_are_all_placed(size, coffee):
    pieces, truth = jigsaw.scramble(coffee[:, :4, :14], size)
    board = jigsaw.solve(pieces, truth[0].pieces.shape, measure="learned").boards[0]
    assert sorted(board.pieces.flatten().tolist()) == list(range(len(pieces)))


@pytest.mark.parametrize("damage", [Damage(enlarge=2), Damage(noise=25), Damage(quality=50)], ids=str)
def test_auto_beats_the_adaptive_measure_on_damage(damage, coffee):
    pieces, truth = jigsaw.scramble(coffee, 28)
    pieces = damage.done_to(pieces, 21, np.random.default_rng(0))
    ours, theirs = (
        jigsaw.score(jigsaw.solve(pieces, (14, 21), **each), truth)[0] for each in ({}, {"measure": "adaptive"})
    )
    assert ours.neighbour > theirs.neighbour


@pytest.mark.parametrize("as_large", [False, True])
def test_auto_is_not_misled_by_loops_of_scrambled_neighbours(as_large, coffee, monkeypatch):
    pieces = jigsaw.scramble(coffee, 28)[0]
    compressed = Damage(quality=10).done_to(pieces, 21, np.random.default_rng(0))
    monkeypatch.setattr(measures, "MAX_DENSE_VARIANTS", 0 if as_large else 10**4)
    monkeypatch.setattr(adaptive, "has_bled", lambda _: False)  # As on pictures with little colour.
    assert closed_loops(price_bands(adaptive.describe(compressed, False, adaptive.CLEAN))) > 0.1
    assert (
        measures.measure_seams(compressed, False, "auto").are_faint
        and not measures.measure_seams(pieces, False, "auto").are_faint
    )


@pytest.mark.parametrize("measure", ["auto", "adaptive"])
@pytest.mark.parametrize("size", [(427, 31), 99, 131], ids=str)
def test_few_pieces_saved_as_jpeg_do_not_keep_their_scrambled_order(size, measure, photographs):
    rocket = torch.from_numpy(photographs.rocket()).permute(2, 0, 1)
    pieces, truth = jigsaw.scramble(rocket, size)
    shape = truth[0].pieces.shape
    compressed = Damage(quality=60).done_to(pieces, shape[1], np.random.default_rng(0))
    assert not adaptive.has_bled(compressed)
    assert jigsaw.score(jigsaw.solve(compressed, shape, measure=measure), truth)[0].neighbour == 1


def test_clean_pieces_that_come_in_order_keep_the_clean_recipes(coffee):
    pieces = coffee.unfold(1, 50, 50).unfold(2, 50, 50).flatten(1, 2).transpose(0, 1)
    clean = price_bands(adaptive.describe(pieces, False, adaptive.CLEAN))
    assert torch.equal(adaptive.seam_costs(pieces, False, True).table, clean.table)


def test_a_seam_costs_the_same_upside_down_and_on_demand(coffee):
    description = learned.describe(jigsaw.scramble(coffee, 50)[0], rotations=True)
    table, on_demand = price_bands(description).table[0], price_on_demand(description)
    assert torch.allclose(table, table.roll((192, 192), (0, 1)).T, atol=0.3)
    best = table.argmin(1, keepdim=True)
    costs = pair_costs(on_demand.costs, 0, np.arange(384, dtype=np.int32), best.int().numpy())
    assert np.allclose(costs, table.gather(1, best), atol=0.3)
    assert (on_demand.candidates[0, :, 0] == best[:, 0].numpy()).mean() > 0.9


def test_weights_are_small_and_checked(coffee, tmp_path):
    pieces, stored = jigsaw.scramble(coffee, 100)[0], read_weights(learned._SHIPPED)
    assert learned._SHIPPED.stat().st_size < 1e6
    for content, cause in (
        (stored | {"version": 2}, "upgrade"),
        ({"format": FORMAT, "version": 1, "weights": {}}, "another network"),
        (stored | {"weights": {name: 1e30 * weight for name, weight in stored["weights"].items()}}, "not finite"),
        (stored | {"code": print}, "not a whole file of weights"),
    ):
        torch.save(content, tmp_path / "own.pt")
        with pytest.raises(InputError, match=cause):
            jigsaw.solve(pieces, measure=tmp_path / "own.pt")
