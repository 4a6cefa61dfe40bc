from math import inf

import pytest
import torch

from pgm_torch.inference.backends import cpu_kernels
from pgm_torch.inference.logspace import MAX_PRODUCT, SUM_PRODUCT
from pgm_torch.inference.model.all_different import ExactAllDifferent, minors_in_torch


def exact_messages(incoming, semiring, normalize):
    return ExactAllDifferent(None, len(incoming), kernels=cpu_kernels())._minors(incoming, semiring, normalize, 1)


def messages(incoming):
    return exact_messages(incoming, SUM_PRODUCT, normalize=False)


@pytest.mark.parametrize("semiring", [SUM_PRODUCT, MAX_PRODUCT], ids=["in kernels", "in torch"])
@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("forbidden", [0, 0.5])
@pytest.mark.parametrize(("states", "arity"), [(9, 9), (9, 4), (4, 4), (2, 2)])
def test_messages_and_gradients_equal_autograd(states, arity, forbidden, normalize, semiring):
    """From mild weights to gaps of thousands of nats, which plain doubles cannot hold."""
    random = torch.Generator().manual_seed(0)
    incoming, upstream = torch.randn(2, states, arity, 43, generator=random, dtype=torch.float64)
    incoming = incoming * torch.logspace(-1, 3.5, 43)
    incoming = incoming.masked_fill(torch.rand(incoming.shape, generator=random) < forbidden, -inf).requires_grad_()
    ours, expected = exact_messages(incoming, semiring, normalize), minors_in_torch(incoming, semiring)
    if normalize:
        expected = semiring.normalize(expected, 0)
    upstream = upstream.masked_fill(expected == -inf, 0)
    torch.testing.assert_close(ours, expected, rtol=1e-12, atol=1e-9)
    gradients = [torch.autograd.grad(each, incoming, upstream)[0] for each in (ours, expected)]
    torch.testing.assert_close(*gradients, rtol=0, atol=1e-9)


def test_the_backward_pass_keeps_only_the_input():
    incoming, kept = torch.zeros(9, 9, 5, requires_grad=True), []
    with torch.autograd.graph.saved_tensors_hooks(lambda tensor: kept.append(tensor.numel()), lambda _: None):
        messages(incoming)
    assert kept == [incoming.numel()]


def test_second_derivatives_forward_mode_and_batched_gradients():
    incoming = torch.randn(3, 3, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(messages, incoming, check_forward_ad=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(messages, incoming)
