"""Answering one question: the posterior of a few variables, from only the part of the model that it needs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import inf, prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.devices import Device
from pgm_torch.common.errors import InputError, TooWide
from pgm_torch.common.limits import MAX_ARITY, MAX_BELIEF_ENTRIES, MAX_TABLE_ENTRIES
from pgm_torch.common.modes import at_full_precision, is_differentiated, is_transforming
from pgm_torch.common.tensors import to_numpy
from pgm_torch.inference.beliefs import ABSENT
from pgm_torch.inference.exact.plan.costs import Limits, checked_limits
from pgm_torch.inference.exact.run import for_all_rows, infer_exactly, tree_solver
from pgm_torch.inference.logspace import SUM_PRODUCT
from pgm_torch.inference.model.additions import AddedTables, flat_batch, held_by
from pgm_torch.inference.model.ancestors import Ancestry, has_evidence, part_of
from pgm_torch.inference.model.arguments import Weights, check_unless_masked
from pgm_torch.inference.model.compiled import OBSERVED, Model, Parts, compile_parts
from pgm_torch.inference.model.graph import FactorGraph, parts_of
from pgm_torch.inference.model.names import variable_numbers

_MOST_ENTRIES_COMPARED = 1024

Posteriors = tuple[Tensor, Tensor]
"""Probabilities [N, B], and log Z [B]."""


@dataclass(frozen=True)
class Joint:
    """The posterior of K variables, with all others summed out. `...` is the graph's batch.

    Attributes:
        probabilities: `[..., c1, ..., cK]`, with an axis for each variable, in the order in which they were asked for.
            They are all 0 where there is a contradiction, or a mask leaves one of the variables out.
        assignment: long `[..., K]`. The states that are likeliest together, or -1 for a variable that is masked out.
        log_z: `[...]`. As in `Beliefs`. For a Bayesian network it is the log of the evidence's probability.
        contradiction: bool `[...]`. Whether the evidence is impossible.
    """

    probabilities: Tensor
    assignment: Tensor
    log_z: Tensor
    contradiction: Tensor


def _marginals(limits: Limits, model: Model, variables: np.ndarray) -> Posteriors:
    """One variable's states after another's."""
    beliefs = infer_exactly(model._replace(batch_shape=model.evidence.shape[2:]), SUM_PRODUCT, limits)
    return torch.cat([beliefs.marginal(variable).T for variable in variables.tolist()]), beliefs.log_z


def _joint(limits: Limits, model: Model, variables: np.ndarray) -> Posteriors:
    if len(variables) == 1:
        return _marginals(limits, model, variables)
    solver = tree_solver(model, SUM_PRODUCT, limits, joint=tuple(variables.tolist()))
    count = model.evidence.shape[2]
    probabilities = model.evidence.new_zeros(model.cardinalities[variables].prod(), count)
    log_z = model.evidence.new_zeros(count)

    def work(rows: slice) -> None:
        probabilities[:, rows], log_z[rows] = solver.joint(rows)

    for_all_rows(work, count, solver.rows_per_chunk)
    return probabilities, log_z


def _distinct_rows(parts: Parts) -> tuple[Parts, Tensor | None]:
    """Rows that observe only a few variables mostly repeat. Returns the distinct ones, and which each row is."""
    count = prod(parts.batch_shape)
    by_row = [added for added in parts.evidence if prod(added.batch_shape) != 1]
    entries = sum(len(added.variables) * len(added.states) for added in by_row)
    has_own_tables = any(not isinstance(added, AddedTables) or added.differs_by_example for added in parts.factors)
    is_plain = all(added.weights.name == OBSERVED for added in by_row) and not has_own_tables and not parts.masks
    if not is_plain or not count or not 0 < entries <= _MOST_ENTRIES_COMPARED or is_transforming():
        return parts, None
    weights = [flat_batch(added.weights.read(), 2, parts.batch_shape) for added in by_row]
    rows = to_numpy(torch.cat([each.flatten(1) for each in weights], 1))
    _, first, row_of = np.unique(rows.view(f"V{rows[0].nbytes}").ravel(), return_index=True, return_inverse=True)
    evidence = [added._replace(batch_shape=()) for added in parts.evidence if prod(added.batch_shape) == 1]
    for added, each in zip(by_row, weights):
        distinct = Weights(each[first], OBSERVED, check_unless_masked)
        evidence.append(added._replace(weights=distinct, batch_shape=first.shape))
    return parts._replace(evidence=evidence, batch_shape=first.shape), torch.from_numpy(row_of)


class _Asker:
    def __init__(self, parts: Parts, device: Device) -> None:
        parts, self._row_of = _distinct_rows(parts)
        self.model = compile_parts(parts, device, for_chains=False)
        self._ancestry = Ancestry(self.model)
        self._has_evidence = has_evidence(self.model)
        for added in parts.evidence:
            if is_differentiated(added.weights.read()):  # Evidence of 0 still has a gradient.
                self._has_evidence[added.variables] = True

    @property
    def drops_any(self) -> bool:
        """Whether any question could leave a variable out."""
        return not self._ancestry.needed(np.asarray(self._has_evidence.all(1))).all()

    def ask(self, variables: np.ndarray, answer: Callable[[Model, np.ndarray], Posteriors]) -> Posteriors:
        probabilities, log_z = self._ask_distinct(variables, answer)
        if self._row_of is None:
            return probabilities, log_z
        rows = self._row_of.to(log_z.device)
        return probabilities[:, rows], log_z[rows]

    def _ask_distinct(self, variables: np.ndarray, answer: Callable[[Model, np.ndarray], Posteriors]) -> Posteriors:
        """The rows go together, unless they observe so many different variables that that is too wide."""
        is_asked = np.isin(np.arange(len(self._has_evidence)), variables)

        def answer_from_part(model: Model, is_needed: np.ndarray) -> Posteriors:
            part = part_of(model, is_needed)
            return answer(part.model, part.numbers[variables])

        try:
            return answer_from_part(self.model, self._ancestry.needed(is_asked | self._has_evidence.any(1)))
        except TooWide:
            patterns, pattern_of = np.unique(self._has_evidence.T, axis=0, return_inverse=True)
            needs = np.array([self._ancestry.needed(is_asked | pattern) for pattern in patterns])
            needs, need_of = np.unique(needs, axis=0, return_inverse=True)
            if len(needs) <= 1:
                raise
        labels = torch.from_numpy(need_of.ravel()[pattern_of.ravel()]).to(self.model.evidence.device)
        groups = [(labels == label).nonzero()[:, 0] for label in range(len(needs))]
        answers = [answer_from_part(self.model.select(rows), need) for rows, need in zip(groups, needs)]
        probabilities, log_z = (torch.cat(parts, -1)[..., torch.cat(groups).argsort()] for parts in zip(*answers))
        return probabilities, log_z


def _read_variables(variables: Any, parts: Parts) -> np.ndarray:
    chosen = np.atleast_1d(variable_numbers(variables, parts.names, len(parts.counts)))
    if chosen.ndim != 1 or not 0 < len(chosen) <= MAX_ARITY:
        raise InputError(f"variables must be a list of 1 to {MAX_ARITY}; got shape {list(chosen.shape)}")
    if (uses := np.bincount(chosen)).max() > 1:
        raise InputError(f"variable {parts.names.label(int(uses.argmax()))} is asked for twice")
    entries = prod(parts.counts[chosen].tolist())
    if entries > MAX_TABLE_ENTRIES or entries * prod(parts.batch_shape) > MAX_BELIEF_ENTRIES:
        raise InputError(
            f"a joint posterior may have {MAX_TABLE_ENTRIES:,} entries, and {MAX_BELIEF_ENTRIES:,} for the whole "
            f"batch; got {entries:,} for each of {prod(parts.batch_shape):,}"
        )
    return chosen


@at_full_precision
def marginals_of(
    graph: FactorGraph, variables: list[int], device: Device, max_memory: int | None, max_work: float | None
) -> Posteriors:
    """Each variable's own posterior, one after another. They are asked for singly if together they are too wide."""
    asker = _Asker(parts_of(graph), device)
    answer = partial(_marginals, checked_limits(asker.model.evidence.device, max_memory, max_work))
    try:
        return asker.ask(np.array(variables), answer)
    except TooWide:
        if len(variables) == 1 or not asker.drops_any:
            raise
    probabilities, log_zs = zip(*(asker.ask(np.array([variable]), answer) for variable in variables))
    return torch.cat(probabilities), log_zs[0]


@at_full_precision
def query(
    graph: FactorGraph,
    variables: Any,
    *,
    max_memory: int | None = None,
    max_work: float | None = None,
    device: Device = None,
) -> Joint:
    """Find the exact joint posterior of some variables, and their likeliest states. This is differentiable.

    In a Bayesian network, every variable that is no ancestor of these or of the evidence is dropped first. Its table
    gets a gradient of 0, as it would through a `log_softmax`.

    Args:
        graph: The model and its evidence, for a batch `...` of examples.
        variables: K variables, by name or by number, or just one.
        max_memory: As for `exact_inference`.
        max_work: As for `exact_inference`.
        device: Where to compute. By default, that is where the graph's weights are.

    Raises:
        InputError: What is left cannot be answered within both limits. The message says how much it needs.

    Example:
        >>> from pgm_torch import FactorGraph, query
        >>> chain = FactorGraph([2, 2, 2]).add_pairwise([[0, 1], [1, 2]], [[1.0, 0], [0, 1]])
        >>> query(chain.observe(0, 1), [1, 2]).probabilities
        tensor([[0.1966, 0.0723],
                [0.1966, 0.5344]])
    """
    parts = parts_of(graph)
    chosen = _read_variables(variables, parts)
    asker = _Asker(parts, device)
    model = asker.model
    flat, log_z = asker.ask(chosen, partial(_joint, checked_limits(model.evidence.device, max_memory, max_work)))
    if model.needs_gradient:  # What was dropped has a gradient of 0, where autograd would give none.
        weights = [held.read() for added in parts.factors for held in held_by(added)]
        zero = sum(values.flatten()[:0].sum().to(flat) for values in filter(is_differentiated, weights))
        flat, log_z = flat + zero, log_z + zero
    counts = parts.counts[chosen].tolist()
    contradiction = log_z == -inf
    strides = torch.tensor([prod(counts[axis + 1 :]) for axis in range(len(counts))], device=flat.device)
    assignment = flat.argmax(0)[:, None] // strides % torch.tensor(counts, device=flat.device)
    is_blank = contradiction
    if model.present is not None:
        is_absent = ~model.present[torch.from_numpy(chosen).to(flat.device)].T
        assignment, is_blank = assignment.masked_fill(is_absent, ABSENT), is_blank | is_absent.any(1)
    # Filling the zeros too stops the NaNs that a loss can send back through them.
    probabilities = flat.masked_fill(is_blank | (flat == 0), 0).T
    batch = parts.batch_shape
    return Joint(
        probabilities.reshape(*batch, *counts),
        assignment.reshape(*batch, len(counts)),
        log_z.reshape(batch),
        contradiction.reshape(batch),
    )
