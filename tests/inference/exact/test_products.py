"""Large products, whose axes lie in any order in memory, against einsum."""

import numpy as np
import pytest
import torch

from pgm_torch.inference.exact.passes import products
from pgm_torch.inference.exact.passes.products import Table, log_product, product_in_torch
from pgm_torch.inference.exact.plan.contraction import Contraction
from pgm_torch.inference.exact.plan.costs import contraction_work
from pgm_torch.inference.exact.plan.ordering import Annealer
from pgm_torch.inference.logspace import SUM_PRODUCT

SIZES = [2, 3, 2, 5, 2, 4, 3, 2, 2, 3]


def random_table(rng, axes, rows):
    order = rng.permutation(len(axes) + 2)
    shape = np.array([*(SIZES[axis] for axis in axes), 1, rows])
    return Table(torch.tensor(rng.random(shape[order])).permute(*order.argsort().tolist()), tuple(axes))


@pytest.mark.parametrize("seed", range(12))
def test_they_equal_einsum(seed, monkeypatch):
    monkeypatch.setattr(products, "_TERMS_FOR_REARRANGING", 0)
    monkeypatch.setattr(products, "TERMS_IN_A_BLOCK", 2000)
    rng = np.random.default_rng(seed)
    axes = rng.permutation(len(SIZES)).tolist()
    a, b = random_table(rng, axes[:7], 1 + seed % 2), random_table(rng, axes[3:], 1 + seed % 4 // 2)
    kept = tuple(rng.permutation(axes)[: rng.integers(3, 11)].tolist())
    expected = torch.einsum(a.values, [*a.axes, ...], b.values, [*b.axes, ...], [*kept, ...])
    assert torch.allclose(product_in_torch(a, b, kept), expected)
    logs = (Table(table.values.log(), table.axes) for table in (a, b))
    assert torch.allclose(log_product(SUM_PRODUCT, *logs, kept), expected.log())


def test_annealing_mends_a_bad_order():
    """A ladder needs tables of three or four variables. Taking one rail first joins the whole of the other."""
    rungs = [(rung, rung + 14) for rung in range(14)]
    rails = [(site, site + 1) for site in range(27) if site != 13]
    bad = Contraction(rungs + rails, [2] * 28, list(range(28)))
    better = Annealer(bad, 1).run(100, 0)
    assert max(map(len, bad.scopes)) >= 13 and max(map(len, better.scopes)) <= 5
    assert contraction_work(better, 1) < contraction_work(bad, 1) / 20
