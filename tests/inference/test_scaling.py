from math import inf

import pytest
import torch

from pgm_torch import InputError, sinkhorn


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def textbook(log_weights, rows, columns, rounds):
    for _ in range(rounds):
        log_weights = log_weights.log_softmax(-1) + rows.log()[..., None]
        log_weights = log_weights.log_softmax(-2) + columns.log()[..., None, :]
    return log_weights


@pytest.mark.parametrize("shape", [(5, 5), (2, 3, 4, 7), (3, 40, 50), (1, 1)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_equals_the_textbook_iteration(shape, dtype, device):
    weights, rows, columns = 2 * normal(*shape), normal(*shape[:-1]).softmax(-1), normal(shape[-1]).softmax(0)
    plan = sinkhorn(weights.to(dtype), rows, columns, device=device)
    assert plan.converged.shape == shape[:-2] and plan.converged.all() and plan.log_plan.dtype == dtype
    assert torch.allclose(plan.log_plan.cpu().double().exp(), textbook(weights, rows, columns, 500).exp(), atol=1e-4)
    early = sinkhorn(weights, rows, columns, max_rounds=13, tolerance=0)
    assert torch.allclose(early.log_plan, textbook(weights, rows, columns, 13))


def test_default_marginals():
    plan = sinkhorn(normal(3, 6)).log_plan.exp()
    assert plan.sum(1).tolist() == pytest.approx([1] * 3) and plan.sum(0).tolist() == pytest.approx([0.5] * 6)


@pytest.mark.parametrize("size", [4, 40])
def test_infeasible_matrices_are_flagged_alone(size):
    weights = normal(4, size, size).float()
    weights[0, 0, 1] = -inf
    weights[1, 2] = -inf
    weights[2, :2, 1:] = -inf  # Two rows need the one column.
    plan = sinkhorn(weights, max_rounds=200)
    assert plan.converged.tolist() == [True, False, False, True] and not plan.log_plan.isnan().any()
    assert torch.equal(plan.log_plan == -inf, weights == -inf)
    assert (
        torch.allclose(plan.log_plan[3], sinkhorn(weights[3]).log_plan, atol=1e-5) and plan.rounds[3] < plan.rounds[1]
    )


def test_zero_marginals():
    plan = sinkhorn(normal(3, 3), [1, 0, 2], [0, 1.5, 1.5])
    assert plan.converged and (plan.log_plan[1] == -inf).all() and (plan.log_plan[:, 0] == -inf).all()


@pytest.mark.parametrize("temperature", [1e-2, 1e-8, 1e-40])
def test_tiny_temperatures(temperature):
    plan = sinkhorn(torch.tensor([[3.0, 1, 0], [0, 1, 2], [0, 5, 1]]), temperature=temperature)
    assert torch.allclose(plan.log_plan.exp(), torch.eye(3)[[0, 2, 1]], atol=1e-4)


def test_gradients():
    forbidden = torch.zeros(2, 3, 4, dtype=torch.float64)
    forbidden[0, 0, 0], forbidden[1, 1] = -inf, -inf

    def scale(weights, rows):
        return sinkhorn(weights + forbidden, rows, max_rounds=12, tolerance=0).log_plan.exp()

    assert torch.autograd.gradcheck(scale, (normal(2, 3, 4).requires_grad_(), normal(3).exp().requires_grad_()))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((torch.zeros(3),), r"got \[3\]"),
        (([[inf]],), "got inf"),
        (([[0.0]], [1, 1]), r"got \[2\]"),
        (([[0.0]], [-1]), "negative"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        sinkhorn(*arguments)


def test_one_matrix_takes_a_batch_of_marginals():
    weights, rows, columns = normal(40, 30), normal(3, 40).softmax(1), normal(30).softmax(0)
    plans = sinkhorn(weights, rows, columns)
    assert plans.converged.tolist() == [True] * 3
    assert torch.allclose(plans.log_plan, textbook(weights.expand(3, 40, 30), rows, columns, 200), atol=1e-6)


def test_totals_may_differ_by_rounding_and_are_named_if_by_more():
    weights, rows, columns = normal(100, 100), normal(100).float().softmax(0), torch.full((100,), 0.01)
    assert rows.double().sum() != columns.double().sum() and sinkhorn(weights, rows, columns).converged
    with pytest.warns(UserWarning, match="different totals, 1 and 2"):
        assert not sinkhorn(weights, rows, 2 * columns, max_rounds=20).converged


def test_a_large_cold_matrix_returns_to_logs_when_it_must():
    weights, uniform = 60 * normal(40, 40), torch.ones(40, dtype=torch.float64)
    plan = sinkhorn(weights.float(), max_rounds=300, tolerance=0).log_plan.double().exp()
    assert torch.allclose(plan, textbook(weights, uniform, uniform, 300).exp(), atol=2e-3)
