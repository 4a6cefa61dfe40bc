import itertools
from math import inf

import numpy as np
import pytest
import torch

from pgm_torch import InputError, jigsaw
from pgm_torch.jigsaw.seams import tables
from pgm_torch.jigsaw.seams.measures import adaptive
from pgm_torch.kernels.cpu.jigsaw.seams import pair_costs


def mahalanobis(edge, inner, facing):
    steps = edge - inner
    precision = np.linalg.inv(np.cov(steps.T, bias=True) + 0.1 * np.eye(3))
    return sum(error @ precision @ error for error in facing - edge - steps.mean(0))


def formula(measure, left, right):
    """Of RGB pieces [H, W, 3] side by side."""
    if measure == "tybon":
        return sum(abs(left[k : k + 4, -1].mean(0) - right[k : k + 4, 0].mean(0)).sum() for k in range(0, len(left), 4))
    left, right = map(pytest.importorskip("skimage.color").rgb2lab, (left, right))
    a, a2, b, b2 = left[:, -1], left[:, -2], right[:, 0], right[:, 1]
    return {
        "squared": ((a - b) ** 2).sum(),
        "euclidean": ((a - b) ** 2).sum() ** 0.5,
        "lpq": (abs(a - b) ** 0.3).sum() ** (1 / 16 / 0.3),
        "predictive": (abs(2 * a - a2 - b) ** 0.3 + abs(2 * b - b2 - a) ** 0.3).sum() ** (1 / 16 / 0.3),
        "l1": abs(2 * a - a2 - b).sum(),
        "mgc": mahalanobis(a, a2, b) + mahalanobis(b, b2, a),
    }[measure]


def noise(*shape):
    return torch.randint(256, shape, dtype=torch.uint8, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("measure", ["squared", "euclidean", "lpq", "predictive", "l1", "mgc", "tybon"])
@pytest.mark.parametrize("rotations", [False, True])
def test_each_measure_is_its_formula(measure, rotations, device):
    pieces = noise(3, 3, 8, 8 if rotations else 12)
    table, pixels = (
        jigsaw.dissimilarity(pieces, measure, rotations=rotations, device=device),
        pieces.permute(0, 2, 3, 1).numpy(),
    )
    for s, t, i, j in itertools.product(range(4), range(4), range(3), range(3)):
        if rotations or t == (s + 2) % 4:
            expected = inf if i == j else formula(measure, np.rot90(pixels[i], s), np.rot90(pixels[j], t + 2))
            assert (table[s, t, i, j] if rotations else table[s, i, j]).item() == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("measure", ["squared", "euclidean", "mgc"])
def test_exact_zeros_survive_the_matmul(measure):
    pieces = noise(1, 3, 28, 1).repeat(3, 1, 1, 28)
    pieces[2, 0, 5] ^= 1
    table = jigsaw.dissimilarity(pieces, measure)[0]
    assert table[0, 1] == 0 and table[0, 2] > 0


@pytest.mark.parametrize("rotations", [False, True])
@pytest.mark.parametrize("bands", [adaptive.CLEAN, adaptive.DAMAGED])
def test_costs_on_demand_equal_the_table(bands, rotations, cat, monkeypatch):
    pieces = jigsaw.scramble(cat, 30, rotations=rotations)[0]
    tabled = tables.price_bands(adaptive.describe(pieces, rotations, bands))
    monkeypatch.setattr(tables, "_MAX_TABLED", 0)
    on_demand = tables.price_bands(adaptive.describe(pieces, rotations, bands))
    assert on_demand.table is None and (on_demand.candidates[..., 0] == tabled.candidates[..., 0]).mean() > 0.98
    for side in range(4):
        costs = pair_costs(on_demand.costs, side, np.arange(tabled.variants, dtype=np.int32), tabled.candidates[side])
        assert np.allclose(costs, tabled.candidate_costs[side], atol=0.2)


@pytest.fixture
def table():
    right = torch.tensor([[inf, 1, 4], [2, inf, 2], [0, 0, inf]])
    return torch.stack([right, right, right.T, right.T])


def test_compatibilities(table):
    ratio = jigsaw.compatibility(table, "ratio")[0]
    assert ratio.tolist() == [[-inf, 0.75, 0], [0, -inf, 0], [-1, -1, -inf]]
    assert jigsaw.compatibility(table, "mutual")[0, 0].tolist() == [-inf, (0.75 + 0) / 2, 0]
    assert jigsaw.compatibility(table, "gaussian")[0, 0].tolist() == pytest.approx([0, 1, np.exp(-3 / (2 * 3**2))])
    with pytest.raises(InputError, match=r"got \[3, 3\]"):
        jigsaw.compatibility(table[0])


def test_best_buddies(table):
    assert jigsaw.best_buddies(table, unique=False)[0].nonzero().tolist() == [[1, 2], [2, 0], [2, 1]]
    assert not jigsaw.best_buddies(table).any()


@pytest.mark.parametrize("rotations", [False, True])
def test_best_buddies_of_a_photograph_are_neighbours(rotations, cat):
    pieces, truth = jigsaw.scramble(cat, 75, rotations=rotations)
    scores = jigsaw.score_buddies(jigsaw.best_buddies(jigsaw.dissimilarity(pieces, rotations=rotations)), truth)
    assert (scores.correct, scores.interior_errors) == (2 * (4 * 5 + 3 * 6), 0)
    assert scores.accuracy == scores.correct / (scores.correct + scores.exterior_errors)
