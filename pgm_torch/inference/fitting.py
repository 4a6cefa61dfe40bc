"""Learning a Bayesian network's tables from rows with missing cells, by expectation maximisation (EM).

The gradient of log Z by a log table is that table's expected counts, so exact inference does the E step.
"""

import warnings
from collections import defaultdict
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.devices import Device
from pgm_torch.common.errors import InputError, check_integer, check_number, check_switch
from pgm_torch.common.modes import at_full_precision
from pgm_torch.common.progress import task
from pgm_torch.inference.exact.chains.solver import chain_solver
from pgm_torch.inference.exact.plan.costs import Limits, checked_limits
from pgm_torch.inference.exact.run import exact_inference, tree_solver
from pgm_torch.inference.logspace import SUM_PRODUCT
from pgm_torch.inference.model.bayesian import Family, families_of, sharing_labels
from pgm_torch.inference.model.compiled import Model
from pgm_torch.inference.model.graph import FactorGraph, compile_graph, observations_on, parts_of
from pgm_torch.inference.model.names import NOT_OBSERVED, is_by_variable

# A backward pass keeps about this many times what the forward pass needs at once.
_MEMORY_FOR_GRADIENTS = 2
# More rows than this in a chunk are no quicker, and on a CPU fall out of its cache.
_MOST_ROWS_PER_CHUNK = {"cpu": 2048, "cuda": 1 << 16}
# The weight of uniform tables in a start that would otherwise make some row impossible.
_UNIFORM_SHARE = 1e-3
# In characters, of the names in a warning.
_LONGEST_LIST = 200


@dataclass(frozen=True)
class Fitted:
    """What `fit` learned.

    Attributes:
        graph: A graph with the same variables, names and parents, and the fitted tables.
        log_likelihoods: float64 `[rounds + 1]`. The log probability of all rows, under the starting tables and after
            each round.
        converged: Whether the last round gained less than the tolerance.
    """

    graph: FactorGraph
    log_likelihoods: Tensor
    converged: bool

    def log_table(self, variable: Any) -> Tensor:
        """The fitted log probabilities of one variable's states, given its parents': `[c1, ..., cA]`."""
        model = compile_graph(self.graph)
        number = model.names.numbered(variable)
        check_integer("variable", number, 0, len(model.cardinalities) - 1)
        scopes, tables = next(family for family in families_of(model) if number in family.scopes[:, -1])
        return torch.from_numpy(tables[(scopes[:, -1] == number).argmax() % len(tables)]).log().to(model.evidence)


class _Tables:
    """A network's log tables, with those of one shape in one tensor [F, c1, ..., cA]."""

    def __init__(self, families: list[Family], labels: np.ndarray, device: torch.device) -> None:
        """Variables with the same one of `labels` [V] share a table [1, c1, ..., cA], unless that label is -1."""
        by_kind = defaultdict(list)
        for scopes, tables in families:
            own = labels[scopes[:, -1]]
            for label in own[:1] if (own == own[0]).all() else np.unique(own):
                is_chosen = own == label
                by_factor = np.broadcast_to(tables, (len(scopes), *tables.shape[1:]))
                chosen = by_factor[is_chosen] if label < 0 else by_factor[is_chosen.argmax()][None]
                by_kind[tables.shape[1:], label].append((scopes[is_chosen], chosen))
        self._scopes = [np.concatenate([scopes for scopes, _ in members]) for members in by_kind.values()]
        stacks = [
            np.concatenate([tables for _, tables in (members if label < 0 else members[:1])])
            for (_, label), members in by_kind.items()
        ]
        self.logs = [torch.from_numpy(stack).to(device).log() for stack in stacks]

    def as_graph(self, variables: Any) -> FactorGraph:
        """`variables` is as for `FactorGraph`."""
        graph = FactorGraph(variables)
        for scopes, logs in zip(self._scopes, self.logs):
            graph.add_tables(scopes, logs)
        return graph

    def mix_with_uniform(self) -> None:
        mixed = [logs.detach().exp() + _UNIFORM_SHARE / logs.shape[-1] for logs in self.logs]
        self.logs = [(table / table.sum(-1, keepdim=True)).log() for table in mixed]

    def maximize(self, counts: list[Tensor], pseudo_count: float) -> None:
        """The M step. A row with no counts stays as it is, since the data says nothing about it."""
        updated = []
        for logs, expected in zip(self.logs, counts):
            padded = expected + pseudo_count
            totals = padded.sum(-1, keepdim=True)
            updated.append(torch.where(totals > 0, (padded / totals).log(), logs.detach()))
        self.logs = updated

    def log_prior(self, pseudo_count: float) -> float:
        """What the pseudo-counts add to the log-likelihood, in the sum that EM raises."""
        if not pseudo_count:
            return 0.0
        return pseudo_count * sum(float(logs.detach().sum()) for logs in self.logs)


class _Rows:
    """The distinct rows [R, V] of the data, and how often each occurs."""

    def __init__(self, states: np.ndarray, tables: _Tables, cardinalities: np.ndarray, limits: Limits) -> None:
        # NumPy's own way with rows is slow for long ones. Big-endian bytes sort as the numbers do.
        as_bytes = np.ascontiguousarray(states - NOT_OBSERVED, ">u4").view(f"V{4 * states.shape[1]}")[:, 0]
        _, firsts, repeats = np.unique(as_bytes, return_index=True, return_counts=True)
        self._states = states[firsts]
        device = tables.logs[0].device
        self._repeats = torch.from_numpy(repeats).to(device, torch.float64)
        self._cardinalities = cardinalities
        self._limits = limits
        fitting = 1
        if len(self._states) > 1:
            # The hardest row that could occur observes only what all rows observe.
            hardest = np.where((states != NOT_OBSERVED).all(0), 0, NOT_OBSERVED)
            model = compile_graph(tables.as_graph(cardinalities).observe(hardest[None]))
            solver = chain_solver(model, SUM_PRODUCT, limits) or tree_solver(model, SUM_PRODUCT, limits)
            fitting = limits.memory // (_MEMORY_FOR_GRADIENTS * solver.bytes_per_row)
        most_rows = _MOST_ROWS_PER_CHUNK["cpu" if device.type == "cpu" else "cuda"]
        self._chunk = max(1, min(fitting, most_rows))

    def expect(self, tables: _Tables, needs_counts: bool = True) -> tuple[list[Tensor], float, int]:
        """The E step: the expected counts, the log-likelihood, and the number of rows that are impossible."""
        leaves = [logs.requires_grad_(needs_counts) for logs in tables.logs]
        graph = tables.as_graph(self._cardinalities)
        counts = [torch.zeros_like(logs) for logs in leaves]
        log_likelihood, impossible = 0.0, 0
        for start in range(0, len(self._states), self._chunk):
            rows = slice(start, start + self._chunk)
            observed = graph.copy().observe(self._states[rows])
            log_z = exact_inference(observed, max_memory=self._limits.memory, max_work=self._limits.work).log_z
            total = log_z @ self._repeats[rows]
            for expected, gradient in zip(counts, torch.autograd.grad(total, leaves) if needs_counts else ()):
                expected += gradient
            log_likelihood += total.item()
            impossible += int(self._repeats[rows][log_z == -inf].sum())
        return counts, log_likelihood, impossible


def _read_rows(graph: FactorGraph, rows: Any, model: Model) -> np.ndarray:
    """States [R, V]."""
    names, variable_count = model.names, len(model.cardinalities)
    if is_by_variable(rows):
        variables, seen = observations_on(graph, rows, None)
    else:
        variables, seen = observations_on(graph, np.arange(variable_count), rows)
    if not seen.size:
        raise InputError(f"rows must have shape [R, {variable_count}], with at least one row; got none")
    if np.bincount(variables).max() > 1:
        raise InputError("a variable is given twice in rows, by its name and by its number")
    states = np.full((seen.size // len(variables), variable_count), NOT_OBSERVED)
    states[:, variables] = seen.reshape(-1, len(variables))
    hidden = np.flatnonzero((states == NOT_OBSERVED).all(0))
    if len(hidden):
        some = ", ".join(map(names.label, hidden[:_LONGEST_LIST].tolist()))[:_LONGEST_LIST]
        warnings.warn(
            f"no row observes {some}, so what is learned there depends "
            "on the starting tables; if those are uniform, it stays uniform",
            stacklevel=6,
        )
    return states


def _shared_labels(graph: FactorGraph, tied: bool) -> np.ndarray:
    """[V], with -1 for a variable that is to have a table of its own."""
    labels = sharing_labels(parts_of(graph))
    is_shared = (labels >= 0) & (np.bincount(labels + 1)[labels + 1] > 1)
    if tied and not is_shared.any():
        warnings.warn("tied=True, but no variables share a table; add it in one call, or as one tensor", stacklevel=6)
    if is_shared.any() and not tied:
        warnings.warn(
            f"{is_shared.sum():,} variables share their tables, but each is fitted by itself; "
            "give tied=True to keep them shared",
            stacklevel=6,
        )
    return np.where(is_shared & tied, labels, -1)


def _first_expectation(rows: _Rows, tables: _Tables) -> tuple[list[Tensor], float]:
    """EM never lifts a zero, so a start that rules out some row gives way to one that has no zeros."""
    counts, log_likelihood, impossible = rows.expect(tables)
    if impossible:
        warnings.warn(
            f"the starting tables make {impossible:,} row(s) impossible, so their zeros are not kept", stacklevel=6
        )
        tables.mix_with_uniform()
        counts, log_likelihood, _ = rows.expect(tables)
    return counts, log_likelihood


@at_full_precision
@torch.inference_mode(False)
@torch.enable_grad()
def fit(
    graph: FactorGraph,
    rows: Any,
    *,
    tied: bool = False,
    pseudo_count: float = 0.0,
    max_rounds: int = 500,
    tolerance: float = 1e-6,
    max_memory: int | None = None,
    max_work: float | None = None,
    device: Device = None,
) -> Fitted:
    """Learn a Bayesian network's tables from rows of data by expectation-maximisation (EM).

    Args:
        graph: The network, whose tables are the starting point and are left as they are. Each variable must come last
            in the scope of one table, which sums to 1 along its last axis.
        rows: States `[R, V]`, with -1, None or NaN for a missing cell. A mapping of columns or a data frame will do
            too.
        tied: Variables that share a table go on sharing it, which for a hidden Markov model is Baum-Welch. They share
            one if it was added for them all at once, or as the same tensor or array.
        pseudo_count: This is added to every count, so that a state which the rows lack keeps some probability.
        max_rounds: The most rounds of EM to run.
        tolerance: Stop when a round raises the mean log-likelihood of a row by less than this.
        max_memory: As for `exact_inference`.
        max_work: As for `exact_inference`.
        device: Where to compute. By default, that is where the graph's weights are.

    Example:
        >>> import torch
        >>> from pgm_torch import FactorGraph, exact_inference, fit
        >>> coin = FactorGraph([2]).add_tables([0], torch.tensor([0.5, 0.5]).log())
        >>> fitted = fit(coin, [[0], [1], [1], [1]])
        >>> exact_inference(fitted.graph).marginal(0).round(decimals=2).tolist()
        [0.25, 0.75]
    """
    check_switch("tied", tied)
    check_number("pseudo_count", pseudo_count, 0, 1e100)
    check_integer("max_rounds", max_rounds, 1)
    check_number("tolerance", tolerance)
    model = compile_graph(graph, device)
    limits = checked_limits(model.evidence.device, max_memory, max_work)
    tables = _Tables(families_of(model), _shared_labels(graph, bool(tied)), model.evidence.device)
    states = _read_rows(graph, rows, model)
    distinct = _Rows(states, tables, model.cardinalities, limits)

    with task("rounds of EM") as rounds:
        counts, log_likelihood = _first_expectation(distinct, tables)
        history = [log_likelihood]
        converged = False
        objective = log_likelihood + tables.log_prior(pseudo_count)
        while not converged and rounds.done < max_rounds:
            tables.maximize(counts, pseudo_count)
            counts, log_likelihood, _ = distinct.expect(tables, needs_counts=rounds.done + 1 < max_rounds)
            history.append(log_likelihood)
            before = objective
            objective = log_likelihood + tables.log_prior(pseudo_count)
            converged = abs(objective - before) < tolerance * len(states)
            rounds.done += 1
    tables.logs = [logs.detach().to(model.evidence.dtype) for logs in tables.logs]
    log_likelihoods = torch.tensor(history, dtype=torch.float64, device="cpu")
    return Fitted(tables.as_graph(graph.states or model.cardinalities), log_likelihoods, converged)
