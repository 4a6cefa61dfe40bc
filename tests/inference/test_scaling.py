from functools import partial
from math import inf

import pytest
import torch

from pgm_torch import InputError, sinkhorn
from pgm_torch.inference.scaling import solving

# Enough matrices for the kernels, one small, one large, a few large, and a large one that is thin.
SHAPES = [(300, 5, 4), (4, 5), (40, 37), (3, 35, 40), (2, 3, 400)]


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def textbook(log_weights, rows, columns, rounds):
    for _ in range(rounds):
        log_weights = log_weights.log_softmax(-1) + rows.log()[..., None]
        log_weights = log_weights.log_softmax(-2) + columns.log()[..., None, :]
    return log_weights


@pytest.mark.parametrize("shape", [(5, 5), (2, 3, 4, 7), (3, 40, 50), (1, 1), (301, 3, 5)])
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


@pytest.mark.parametrize(("count", "size"), [(4, 4), (4, 40), (300, 4)])
def test_infeasible_matrices_are_flagged_alone(count, size):
    weights = normal(count, size, size).float()
    weights[0, 0, 1] = -inf
    weights[1, 2] = -inf
    weights[2, :2, 1:] = -inf  # Two rows need the one column.
    plan = sinkhorn(weights, max_rounds=200)
    assert plan.converged[:4].tolist() == [True, False, False, True] and not plan.log_plan.isnan().any()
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


def uneven(shape, dtype=torch.float64):
    """Weights with a hard zero, scores of both marginals, and a temperature."""
    weights = normal(*shape)
    weights[..., 0, 1] = -inf
    leaves = weights, normal(*shape[:-1]).flip(-1), normal(shape[-1]), torch.tensor(0.8)
    return [leaf.to(dtype).requires_grad_() for leaf in leaves]


def loss_of(log_plan):
    """Of the plan and of some of its logs."""
    n, m = log_plan.shape[-2:]
    return (log_plan.exp() * torch.arange(n * m).view(n, m).to(log_plan).square().cos()).sum() + 0.1 * log_plan[
        ..., 1, 0
    ].sum()


def ours(weights, rows, columns, temperature, **options):
    return sinkhorn(weights, rows.softmax(-1), columns.softmax(-1), temperature=temperature, **options).log_plan


def by_the_book(weights, rows, columns, temperature, rounds):
    cooled = (weights.nan_to_num(neginf=0) / temperature).masked_fill(weights == -inf, -1e5)
    return textbook(cooled, rows.softmax(-1), columns.softmax(-1), rounds)


def assert_same_gradients(ours, leaves, theirs, their_leaves, tolerance):
    for got, want in zip(
        torch.autograd.grad(loss_of(ours), leaves), torch.autograd.grad(loss_of(theirs), their_leaves)
    ):
        assert (got.cpu() - want).abs().max() <= tolerance * want.abs().max()


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-3), (torch.float64, 1e-6)])
@pytest.mark.parametrize(
    ("options", "rounds"), [({}, 400), ({"tolerance": 0, "max_rounds": 3}, 3), ({"max_rounds": 1}, 1)]
)
def test_the_gradient_is_that_of_the_fixed_point_or_of_the_rounds(shape, dtype, tolerance, options, rounds, device):
    leaves, exact = uneven(shape, dtype), uneven(shape)
    plan = ours(*leaves, device=device, **options)
    assert_same_gradients(plan, leaves, by_the_book(*exact, rounds), exact, tolerance)


@pytest.mark.parametrize("shape", [(300, 4, 4), (2, 40, 40)])
def test_cold_rounds_and_their_gradient_are_the_textbooks(shape):
    """The scales leave their range many times."""
    leaves = uneven(shape)
    leaves[3] = torch.tensor(2e-3, dtype=torch.float64, requires_grad=True)
    plan, book = ours(*leaves, tolerance=0, max_rounds=300), by_the_book(*leaves, 300)
    torch.testing.assert_close(plan.exp(), book.exp())
    assert_same_gradients(plan, leaves, book, leaves, 1e-6)


@pytest.mark.parametrize("shape", [(300, 4, 4), (2, 40, 40)])
def test_each_example_gets_its_own_kind_of_gradient(shape, monkeypatch):
    monkeypatch.setattr(solving, "_ENTRIES_IN_CACHE", 1000)
    sharpness = torch.tensor([0.3, 30.0]).repeat(shape[0] // 2)[:, None, None]
    weights = (sharpness * normal(*shape)).requires_grad_()
    plan, ones = sinkhorn(weights, max_rounds=20), torch.ones(shape[1], dtype=torch.float64)
    assert plan.converged[::2].all() and not plan.converged[1::2].all()
    book = torch.where(
        plan.converged[:, None, None], textbook(weights, ones, ones, 200), textbook(weights, ones, ones, 20)
    )
    keeps = (~plan.converged | (sharpness[:, 0, 0] < 1))[:, None, None]
    assert_same_gradients(plan.log_plan * keeps, [weights], book * keeps, [weights], 1e-6)


@pytest.mark.parametrize("size", [2, 5, 50])
@pytest.mark.parametrize("diagonal", [2, 8, 16])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_matrix_that_starts_balanced_has_the_gradient_of_its_fixed_point(size, diagonal, dtype):
    weights = (diagonal * torch.eye(size, dtype=dtype)).requires_grad_()
    plan = sinkhorn(weights)
    (gradient,) = torch.autograd.grad(plan.log_plan[0, 1].exp(), weights)
    fixed = weights.detach().double().softmax(1)
    by_plan = torch.zeros_like(fixed).index_put_((torch.tensor(0), torch.tensor(1)), fixed[0, 1])
    system = torch.eye(2 * size) + torch.block_diag(fixed, fixed).roll(size, 1)
    u, v = (system.pinverse(1e-14) @ torch.cat([by_plan.sum(1), by_plan.sum(0)])).split(size)
    want = by_plan - fixed * (u[:, None] + v)
    assert plan.converged and (gradient - want).abs().max() < 1e-4 * want.abs().max()
    if size == 2:
        assert gradient[0, 1].item() == pytest.approx(fixed[0].prod().item() / 2, rel=1e-4)


@pytest.mark.parametrize("copies", [1, 500])
@pytest.mark.parametrize("options", [{}, {"tolerance": 0, "max_rounds": 100}])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("is_transposed", [False, True])
def test_a_marginal_of_zero_has_a_gradient(copies, options, dtype, is_transposed):
    costs = torch.tensor([[0, 1, 2], [1, 0, 1], [5, 4, 3]], dtype=dtype).expand(copies, 3, 3)
    masses = torch.tensor([0.5, 0.5, 0], dtype=dtype, requires_grad=True)
    marginals = masses / masses.sum(), torch.full((3,), 1 / 3, dtype=dtype)
    costs, marginals = (costs.mT, marginals[::-1]) if is_transposed else (costs, marginals)
    (sinkhorn(-costs, *marginals, **options).log_plan.exp() * costs).sum().backward()
    assert (masses.grad / copies).tolist() == pytest.approx([0.2395, -0.2395, 1.9274], abs=2e-4)


@pytest.mark.parametrize("temperature", [0.5, 0.01, 0.0003])
@pytest.mark.parametrize("options", [{"max_rounds": 60}, {"tolerance": 0, "max_rounds": 5}])
def test_a_shared_matrix_gives_what_its_copies_give(temperature, options):
    """At the lowest temperature the examples cannot share their kernel."""
    costs = (torch.linspace(0, 1, 40)[:, None] - torch.linspace(0, 1, 36)).square().double()
    masses = (normal(4, 40) > 0) * torch.arange(40.0) ** torch.arange(4.0)[:, None] + (torch.arange(40) == 3)
    leaves = [(-costs).requires_grad_(), masses.double().requires_grad_(), torch.tensor(temperature).requires_grad_()]
    shared, copied = (
        sinkhorn(weights, leaves[1] / leaves[1].sum(1, keepdim=True), temperature=leaves[2], **options).log_plan
        for weights in (leaves[0], leaves[0].repeat(4, 1, 1))
    )
    torch.testing.assert_close(shared.exp(), copied.exp())
    assert_same_gradients(shared.clamp(min=-20), leaves, copied.clamp(min=-20), leaves, 1e-5)


@pytest.mark.parametrize("shape", [(2, 3, 4), (34, 33)])
@pytest.mark.parametrize(("options", "rounds"), [({"tolerance": 1e-13}, 150), ({"tolerance": 0, "max_rounds": 2}, 2)])
def test_second_derivatives_in_every_mode(shape, options, rounds):
    leaves = [leaf.detach() for leaf in uneven(shape)]

    def along(scale, steps):
        return loss_of(scale(*(leaf + step * leaf.nan_to_num(neginf=0).sin() for leaf, step in zip(leaves, steps))))

    start = torch.zeros(4, dtype=torch.float64)
    want = torch.autograd.functional.hessian(partial(along, partial(by_the_book, rounds=rounds)), start)
    loss = partial(along, partial(ours, **options))
    torch.testing.assert_close(torch.autograd.functional.hessian(loss, start, vectorize=True), want)
    torch.testing.assert_close(torch.func.hessian(loss)(start), want)
    torch.testing.assert_close(torch.func.jacfwd(torch.func.jacfwd(loss))(start), want)


@pytest.mark.parametrize("options", [{}, {"tolerance": 0, "max_rounds": 200}])
def test_the_backward_pass_keeps_only_the_input_and_lets_the_result_be_changed(options):
    weights, saved = normal(50, 4, 4).requires_grad_(), []
    with torch.autograd.graph.saved_tensors_hooks(lambda tensor: saved.append(tensor.numel()) or tensor, lambda x: x):
        plan = sinkhorn(weights, **options)
    assert sum(saved) < 1.1 * weights.numel()
    (changed,) = torch.autograd.grad(plan.log_plan.exp_()[:, 0, 1].sum(), weights)
    (plain,) = torch.autograd.grad(sinkhorn(weights, **options).log_plan.exp()[:, 0, 1].sum(), weights)
    assert torch.equal(changed, plain)


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_marginals_may_be_in_any_unit(unit):
    weights, rows = 8 * normal(6, 5).float(), normal(6).exp().float()
    torch.testing.assert_close(
        sinkhorn(weights, rows * unit).log_plan.exp() / unit, sinkhorn(weights, rows).log_plan.exp(), atol=1e-4, rtol=0
    )


def test_each_example_may_have_a_temperature_and_a_batch_may_be_empty():
    plans = sinkhorn(normal(4, 4), temperature=torch.tensor([1.0, 2.0])).log_plan
    torch.testing.assert_close(plans[1], sinkhorn(normal(4, 4) / 2).log_plan)
    with pytest.raises(InputError, match="temperature must be"):
        sinkhorn(normal(4, 4), temperature=torch.tensor(-1.0))
    empty = normal(0, 3, 3).requires_grad_()
    assert torch.autograd.grad(sinkhorn(empty).log_plan.sum(), empty)[0].shape == (0, 3, 3)


@pytest.mark.parametrize("options", [{}, {"tolerance": 0, "max_rounds": 3}, {"max_rounds": 3}])
def test_one_pass_over_a_large_matrix_equals_two(options, monkeypatch):
    leaves = uneven((600, 40))
    plain = ours(*leaves, **options)
    gradients = torch.autograd.grad(loss_of(plain), leaves)
    monkeypatch.setattr("pgm_torch.inference.scaling.rounds._BEYOND_CACHE", 1)
    fused = ours(*leaves, **options)
    torch.testing.assert_close((fused, torch.autograd.grad(loss_of(fused), leaves)), (plain, gradients))


def test_a_plan_that_is_far_from_convergence_is_the_same_under_a_gradient():
    bins = torch.linspace(0, 1, 32)
    costs, rows, columns = (bins[:, None] - bins).square(), (bins < 0.3) / 10, torch.full((32,), 1 / 32)
    options = {"temperature": 0.002, "tolerance": 0, "max_rounds": 5}
    plain = sinkhorn(-costs, rows, columns, **options).log_plan.exp()
    with pytest.warns(UserWarning, match="far from convergence"):
        plan = sinkhorn(-costs, rows.requires_grad_(), columns, **options).log_plan.exp()
    assert torch.allclose(plan, plain, atol=1e-6)
    assert torch.autograd.grad((plan * costs).sum(), rows)[0].abs().max() < 10


def test_temperatures_may_be_shaped_to_divide_the_weights_and_marginals_may_be_bfloat16():
    torch.manual_seed(0)
    weights, heat, sums = torch.randn(4, 6, 6), torch.rand(4, 1, 1) + 1, torch.randn(2, 6).bfloat16().softmax(1)
    plan = sinkhorn(weights, *sums, temperature=heat)
    assert plan.converged.all() and torch.allclose(plan.log_plan, sinkhorn(weights / heat, *sums).log_plan, atol=1e-3)


def test_a_large_near_permutation_has_the_gradient_of_its_fixed_point():
    gradients = []
    for diagonal in (20, 45):
        weights = (diagonal * torch.eye(40, dtype=torch.float64)).requires_grad_()
        gradients += torch.autograd.grad(sinkhorn(weights).log_plan[0, 1], weights)
    assert torch.allclose(*gradients, atol=1e-5)


@pytest.mark.parametrize("largest", [0.5, 3.0])
def test_a_few_rounds_in_the_kernel_are_those_of_the_definition(largest):
    """A row's target above 1 moves the columns' first weights above 1 too."""
    weights, rows = normal(256, 5, 4), torch.linspace(0.1, largest, 5).double()
    columns, plan = rows.sum().expand(4) / 4, weights.exp()
    for _ in range(2):
        plan = plan * rows[:, None] / plan.sum(-1, keepdim=True)
        plan = plan * columns / plan.sum(-2, keepdim=True)
    torch.testing.assert_close(sinkhorn(weights, rows, columns, tolerance=0, max_rounds=2).log_plan.exp(), plan)
