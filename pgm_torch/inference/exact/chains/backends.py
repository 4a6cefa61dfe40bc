"""Sweeping a chain in a kernel or in torch. The kernels also give the gradient of log Z; torch gives all others."""

from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pgm_torch.common.modes import allows_own_backward, at_full_precision, is_batched, is_differentiated
from pgm_torch.common.tensors import add_rows_at
from pgm_torch.inference.exact.chains import sweeps
from pgm_torch.inference.exact.chains.sweeps import Chain
from pgm_torch.inference.exact.plan.costs import Limits
from pgm_torch.inference.logspace import MAX_PRODUCT, SUM_PRODUCT, Semiring
from pgm_torch.inference.model.factors import split_columns
from pgm_torch.kernels.gpu.guard import Guard, KernelFault, are_alike, known_weights
from pgm_torch.kernels.signatures import Goal, Links, Swept

# A chain with fewer variables, and fewer weights in its batch, would not repay loading a kernel.
_FEWEST_VARIABLES_FOR_KERNELS = 32
_FEWEST_WEIGHTS_FOR_KERNELS = 1 << 12
# Up to so many tables, each one's expected counts are a matmul of their own.
_MOST_TABLES_FOR_MATMULS = 4

Sweep = Callable[[Links, Goal], Swept]


def kernel_for(on_cpu: bool) -> Sweep:
    if on_cpu:
        from pgm_torch.kernels.cpu.inference.chains import sweep
    else:
        from pgm_torch.kernels.gpu.inference.chains import sweep
    return sweep


def _links_of(chain: Chain) -> Links:
    evidence = chain.variables.detach()
    which = torch.from_numpy(np.asarray(chain.which, np.int32))[None].to(evidence.device)
    which = which if chain.dropped is None else torch.where(chain.dropped, chain.tables.shape[1], which)
    if evidence.is_cpu:
        return Links(evidence, chain.tables.detach(), which)
    return Links(evidence.float(), chain.tables.detach().float(), which)


def _goal_in_logs(semiring: Semiring) -> Goal:
    return Goal.MAX_MARGINALS if semiring == MAX_PRODUCT else Goal.LOG_MARGINALS


def try_chains(sweep: Sweep | None, device: torch.device, count: int = 2) -> list[Tensor]:
    """Both kinds of answer for known chains, on the CPU. With no kernel, they are the torch form's."""
    states = 35
    dropped = torch.arange(3 * count, device="cpu").view(count, 3) % 5 == 4
    evidence, tables = known_weights(count, 4, states), known_weights(1, 2, states, states)
    chain = Chain(evidence.to(device), tables.to(device), np.array([1, 0, 1]), dropped.to(device))
    answers: list[Tensor] = []
    for semiring in (SUM_PRODUCT, MAX_PRODUCT):
        found = sweep(_links_of(chain), _goal_in_logs(semiring)) if sweep else sweeps.answer(chain, semiring)
        answers += [each.cpu().float() for each in found[:3]]
    return answers


def _check_on_gpu(device: torch.device) -> None:
    if not are_alike(try_chains(kernel_for(False), device), try_chains(None, torch.device("cpu"))):
        raise KernelFault("it differs from the torch form on known cases")


GUARD = Guard("chains", _check_on_gpu, instead="slower torch operations")


def is_worth_a_kernel(length: int, weights: int) -> bool:
    return length >= _FEWEST_VARIABLES_FOR_KERNELS or weights >= _FEWEST_WEIGHTS_FOR_KERNELS


def _choose_kernel(chain: Chain, semiring: Semiring) -> Sweep | None:
    evidence = chain.variables
    is_plain = semiring.temperature in (0, 1) and all(map(allows_own_backward, chain[:2]))
    if not is_plain or not is_worth_a_kernel(evidence.shape[1], evidence.numel()):
        return None
    if evidence.is_cpu:
        return kernel_for(True)
    return kernel_for(False) if chain.tables.dtype == torch.float32 and GUARD.allows(evidence.device, False) else None


def _counts_by_matmul(links: Links, swept: Swept, upstream: Tensor) -> Tensor:
    tables = swept.scaled_tables
    assert tables is not None
    counts = []
    for number in range(tables.shape[1]):
        is_chosen = links.which == number
        # A link that joins one example to the next has no weight, so that the examples can go end to end.
        after = swept.after * pad(is_chosen * upstream[:, None], (1, 0))[..., None]
        before, after = (each.reshape(len(tables), -1, each.shape[2]) for each in (swept.before, after))
        counts.append(before[:, :-1].mT @ after[:, 1:])
    return torch.stack(counts, -3) * tables


def _counts_by_link(links: Links, swept: Swept, upstream: Tensor, which: np.ndarray) -> Tensor:
    """A few links at a time."""
    is_in_logs = swept.scaled_tables is None
    tables = links.tables if swept.scaled_tables is None else swept.scaled_tables
    before, after = swept.before[:, :-1, :, None], swept.after[:, 1:, None]
    after = after + links.evidence[:, 1:, None] if is_in_logs else after
    weights = (links.which < tables.shape[1]) * upstream[:, None].to(before.dtype)
    numbers = torch.from_numpy(which).to(before.device, torch.long) if tables.shape[1] > 1 else None
    counts, start = None if numbers is None else torch.zeros_like(tables, dtype=before.dtype), 0
    for own in split_columns(weights, len(before) * tables[0, 0].numel()):
        part = slice(start, start := start + own.shape[1])
        own_tables = tables if numbers is None else tables[:, numbers[part]]
        if is_in_logs:
            terms = (before[:, part] + own_tables).add_(after[:, part])
            marginals = terms.flatten(2).softmax(2).nan_to_num_(0).view_as(terms)
        else:
            marginals = before[:, part] * own_tables * after[:, part]
        found = marginals.mul_(own[..., None, None]).sum_to_size(own_tables.shape)
        if counts is None:
            counts = found
        elif numbers is None:
            counts += found
        else:
            add_rows_at(counts.transpose(0, 1), numbers[part], found.transpose(0, 1))
    assert counts is not None
    return counts


class _Swept(torch.autograd.Function):
    """The gradient of log Z is the marginals of the variables and of the links."""

    @staticmethod
    def forward(context: Any, variables: Tensor, tables: Tensor, chain: Chain, sweep: Sweep, *rest: Any) -> Any:
        semiring, _ = context.settings = rest
        links = _links_of(chain)
        swept = sweep(links, Goal.MAX_MARGINALS if semiring == MAX_PRODUCT else Goal.MARGINALS)
        context.save_for_backward(variables, tables, *links, *swept)
        context.structure = chain[2:]
        context.set_materialize_grads(False)
        context.mark_non_differentiable(swept.states)
        return swept[:3]

    @staticmethod
    @at_full_precision
    def backward(context: Any, by_marginals: Tensor | None, _: None, by_log_z: Tensor | None) -> Any:
        variables, tables, *saved = context.saved_tensors
        needed, unused = context.needs_input_grad[:2], [None] * 4
        if by_marginals is None and by_log_z is None:
            return None, None, *unused
        semiring, limits = context.settings
        is_differentiated_again = torch.is_grad_enabled()
        is_plain = semiring == SUM_PRODUCT and by_marginals is None and not is_differentiated_again
        if is_plain and by_log_z is not None and not is_batched(by_log_z):
            links, swept, counts = Links(*saved[:3]), Swept(*saved[3:]), None
            if needed[1] and swept.scaled_tables is not None and tables.shape[1] <= _MOST_TABLES_FOR_MATMULS:
                counts = _counts_by_matmul(links, swept, by_log_z)
            elif needed[1]:
                counts = _counts_by_link(links, swept, by_log_z, context.structure[0])
            return swept.marginals * by_log_z[:, None, None].to(swept.marginals.dtype), counts, *unused
        with torch.enable_grad():
            inputs = variables.view_as(variables), tables.view_as(tables)
            marginals, _states, log_z = sweeps.answer(Chain(*inputs, *context.structure), semiring, limits)
            given = [
                (output, by.to(output.dtype))
                for output, by in ((marginals, by_marginals), (log_z, by_log_z))
                if by is not None
            ]
        outputs, upstream = zip(*given)
        found = iter(
            torch.autograd.grad(outputs, list(compress(inputs, needed)), upstream, create_graph=is_differentiated_again)
        )
        return *(next(found) if is_needed else None for is_needed in needed), *unused


def solve(chain: Chain, semiring: Semiring, limits: Limits) -> tuple[Callable[[], Tensor], Tensor, Tensor]:
    """A function that gives the marginals [B, V, S]; the states [B, V]; and log Z [B]."""
    sweep = _choose_kernel(chain, semiring)
    if sweep and semiring == MAX_PRODUCT and not any(map(is_differentiated, chain[:2])):
        swept = sweep(_links_of(chain), Goal.BEST_PATH)
        return partial(_max_marginals, sweep, chain), swept.states, swept.log_z
    if sweep:
        marginals, states, log_z = _Swept.apply(chain.variables, chain.tables, chain, sweep, semiring, limits)
    else:
        marginals, states, log_z = sweeps.answer(chain, semiring, limits)
    return partial(torch.positive, marginals), states, log_z


def _max_marginals(sweep: Sweep, chain: Chain) -> Tensor:
    return sweep(_links_of(chain), Goal.MAX_MARGINALS).marginals


def log_marginals(chain: Chain, semiring: Semiring, limits: Limits) -> Tensor:
    sweep = _choose_kernel(chain, semiring)
    if sweep is None or any(map(is_differentiated, chain[:2])):
        return sweeps.log_marginals(chain, semiring, limits)
    swept = sweep(_links_of(chain), _goal_in_logs(semiring))
    return semiring.log_probabilities(swept.before + swept.after, 2)


def prepare_draws(chain: Chain) -> tuple[Tensor, Callable[[int, np.random.Generator], Tensor]]:
    """Log Z [B], and a function that draws paths [count, B, V]. It works on the CPU, so that all devices draw alike."""
    from pgm_torch.kernels.cpu.inference.chains import draw_paths, sweep

    dropped = None if chain.dropped is None else chain.dropped.cpu()
    links = _links_of(Chain(chain.variables.cpu(), chain.tables.cpu(), chain.which, dropped))
    swept = sweep(links, Goal.MARGINALS)
    batch, length = swept.states.shape

    def draw(count: int, random: np.random.Generator) -> Tensor:
        return draw_paths(links, swept, 1 - random.random((count * batch, length))).view(count, batch, length)

    return swept.log_z, draw
