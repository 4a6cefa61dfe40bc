"""Building a factor graph."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from copy import copy
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.devices import Device
from pgm_torch.common.errors import InputError, check_choice
from pgm_torch.common.limits import MAX_BELIEF_ENTRIES, MAX_TABLE_ENTRIES
from pgm_torch.common.modes import at_full_precision, never_compiled
from pgm_torch.common.tensors import as_indices, as_tensor, check_finite, check_log_weights
from pgm_torch.inference.model.additions import (
    AddedAllDifferent,
    AddedEvidence,
    AddedFactors,
    AddedTables,
    AddedTotals,
    Shape,
)
from pgm_torch.inference.model.all_different import FORMS, MAX_EXACT_STATES
from pgm_torch.inference.model.arguments import (
    Held,
    Mask,
    Weights,
    check_unless_masked,
    read_by_arity,
    read_scopes,
    table_shape,
)
from pgm_torch.inference.model.compiled import OBSERVED, Model, Parts, compile_parts, score_assignment
from pgm_torch.inference.model.interventions import intervened
from pgm_torch.inference.model.names import (
    Names,
    Observations,
    indicator_logs,
    read_observations,
    variable_numbers,
)

_MOST_STATES_FOR_EXACT_BY_DEFAULT = 9
_LONGEST_QUOTE = 60


def _broadcast(batch_shape: Shape, added: Shape, name: str) -> Shape:
    if not added:
        return batch_shape
    try:
        return np.broadcast_shapes(batch_shape, added)
    except ValueError:
        raise InputError(
            f"{name} has batch shape {list(added)}, which does not broadcast with the graph's, {list(batch_shape)}"
        ) from None


def _read_counts(data: Any) -> np.ndarray:
    """For a long list of small numbers, `bytes` is several times as quick as NumPy."""
    if isinstance(data, list) and data and type(data[0]) is int:
        with suppress(TypeError, ValueError):
            return np.frombuffer(bytes(data), np.uint8).astype(np.int64)
    return as_indices(data, "cardinalities")


def _batch_of_one_each(values: Held, count: int) -> Shape:
    if values.shape[-1:] not in ((), (1,), (count,)):
        raise InputError(f"{values.name} must have shape [..., {count}], one for each factor; got {list(values.shape)}")
    return values.shape[:-1]


class FactorGraph:
    """A distribution over discrete variables, as a product of factors.

    All weights are natural logs, and minus infinity forbids a state. Each `add_` method takes one factor or a
    whole group, and returns the graph. Tables, evidence and masks may have leading axes, written `...`, which are
    a batch of examples and broadcast with each other.

    Weights that come as arrays or lists of numbers are copied. A tensor of weights, or a mask, is read each time
    that inference runs, so a graph that is built once follows its `nn.Parameter`s. Scopes and observed states are
    always copied.

    Args:
        cardinalities: How many states each of the V variables has; the variables are numbered from 0. It may instead
            map each variable's name to its states' names, which then serve wherever numbers do. A variable's name is
            any hashable value that is no integer.

    Example:
        >>> from pgm_torch import FactorGraph
        >>> graph = FactorGraph({"rain": ["no", "yes"], "wet": ["no", "yes"]})
        >>> graph = graph.add_pairwise([["rain", "wet"]], [[0.0, -2.0], [-2.0, 0.0]]).observe({"wet": "yes"})
        >>> graph.cardinalities
        (2, 2)
    """

    @never_compiled
    def __init__(self, cardinalities: Any) -> None:
        self._names = Names.of(cardinalities) if isinstance(cardinalities, Mapping) else Names()
        counts = _read_counts(list(map(len, self._names.states)) or cardinalities)
        if counts.ndim != 1 or not len(counts) or counts.min() < 1:
            found = str(counts)[:_LONGEST_QUOTE]
            raise InputError(f"cardinalities must list at least 1 state for each variable; got {found}")
        if len(counts) * int(counts.max()) > MAX_BELIEF_ENTRIES:
            raise InputError(
                f"{len(counts):,} variables of up to {counts.max():,} states pass the limit of "
                f"{MAX_BELIEF_ENTRIES:,} for their product"
            )
        self._counts = counts
        self._factors: list[AddedFactors] = []
        self._evidence: list[AddedEvidence] = []
        self._masks: list[Mask] = []
        self._idle: tuple[Weights, ...] = ()
        self._batch_shape: Shape = ()

    @property
    def cardinalities(self) -> tuple[int, ...]:
        """How many states each variable has."""
        return tuple(self._counts.tolist())

    @property
    def states(self) -> dict[Any, tuple[str, ...]]:
        """The states' names under each variable's name, in order. Empty if the variables have no names."""
        return dict(zip(self._names.variables, self._names.states))

    @never_compiled
    def copy(self) -> "FactorGraph":
        """A graph to which more can be added, such as other evidence, while this one stays as it is."""
        twin = copy(self)
        twin._factors = [*self._factors]
        twin._evidence = [*self._evidence]
        twin._masks = [*self._masks]
        return twin

    @never_compiled
    def add_tables(self, scopes: Any, log_tables: Any) -> "FactorGraph":
        """Add F factors, each a table over A variables.

        Args:
            scopes: `[F, A]`. The variables of each factor. `[A]` is one factor.
            log_tables: `[..., F, c1, ..., cA]`, where each c is a variable's number of states. With 1 in place of F,
                the factors of each example share a table. One table `[c1, ..., cA]` serves all factors and examples.
        """
        scopes = read_scopes(scopes, self._names, self._counts)
        tables = Weights(log_tables, "log_tables", check_unless_masked)
        if not len(scopes):
            self._idle += (tables,)
            return self
        shape = table_shape(scopes, self._counts)
        if prod(shape) > MAX_TABLE_ENTRIES:
            raise InputError(f"a table of {prod(shape):,} entries passes the limit of {MAX_TABLE_ENTRIES:,}")
        leading = tables.shape[: -len(shape)]
        own = tables.shape[-len(shape) :]
        if own != shape or leading[-1:] not in ((), (1,), (len(scopes),)):
            sizes = ", ".join(map(str, shape))
            by_example = f", or [..., 1, {sizes}] for one in each example" if len(scopes) > 1 else ""
            raise InputError(
                f"log_tables must have shape [..., {len(scopes)}, {sizes}] for a table for each factor{by_example}, "
                f"or one shared table {list(shape)}; got {list(tables.shape)}"
            )
        if prod(leading[:-1]) == 1:
            check_log_weights(tables.read(), tables.name)
        self._batch_shape = _broadcast(self._batch_shape, leading[:-1], "log_tables")
        self._factors.append(AddedTables(scopes, tables, shape, leading[:-1], is_matrix=False))
        return self

    @never_compiled
    def add_pairwise(self, pairs: Any, log_matrix: Any, *, weights: Any = None) -> "FactorGraph":
        """Add F factors on pairs of variables that share one matrix.

        A matrix whose entries all have its least value but for a few, such as Potts's, costs only those few.

        Args:
            pairs: `[F, 2]`. The two variables of each factor.
            log_matrix: `[..., c1, c2]`. The weight of each pair of states.
            weights: `[..., F]`. Each factor's log matrix is multiplied by its own. Minus infinity stays as it is.
        """
        pairs = read_scopes(pairs, self._names, self._counts)
        matrix = Weights(log_matrix, "log_matrix")
        if not len(pairs):
            self._idle += (matrix,)
            return self
        if pairs.shape[1] != 2:
            raise InputError(f"pairs must have shape [F, 2]; got {list(pairs.shape)}")
        shape = table_shape(pairs, self._counts)
        if matrix.shape[-2:] != shape:
            raise InputError(f"log_matrix must have shape [..., {shape[0]}, {shape[1]}]; got {list(matrix.shape)}")
        batch_shape = _broadcast(self._batch_shape, matrix.shape[:-2], "log_matrix")
        if weights is not None:
            weights = Weights(weights, "weights", check_finite)
            batch_shape = _broadcast(batch_shape, _batch_of_one_each(weights, len(pairs)), "weights")
        self._batch_shape = batch_shape
        self._factors.append(AddedTables(pairs, matrix, shape, matrix.shape[:-2], is_matrix=True, pair_weights=weights))
        return self

    @never_compiled
    def add_parity(self, scopes: Any, odd: Any = False) -> "FactorGraph":
        """Add F parity checks. Each allows only an even number of its variables to be in state 1, or only an odd one.

        Args:
            scopes: `[F, A]`, F lists of any lengths, or a sparse matrix `[F, V]` of SciPy's. Their variables must
                have two states.
            odd: bool `[..., F]`, such as a syndrome, or one bool for all.
        """
        by_arity = read_by_arity(scopes, self._names, self._counts)
        odd = Mask(odd, "odd")
        for some, _ in by_arity:
            if len(others := some[self._counts[some] != 2]):
                label, count = self._names.label(others[0]), self._counts[others[0]]
                raise InputError(f"a parity check takes variables with 2 states; variable {label} has {count}")
        if by_arity:
            batch_shape = _batch_of_one_each(odd, sum(len(some) for some, _ in by_arity))
            self._add_totals(by_arity, odd, (*batch_shape, *(odd.shape[-1:] or [1]), 1))
        return self

    @never_compiled
    def add_sum(self, scopes: Any, log_weights: Any) -> "FactorGraph":
        """Add F factors that each weigh the total of their variables' states, which count from 0.

        That covers "at most k", "exactly k" and OR.

        Args:
            scopes: `[F, A]`, or F lists of any lengths. `[A]` is one factor.
            log_weights: `[..., T + 1]`. One for each total, up to the highest that any scope can reach. With several
                factors, `[T + 1]` serves all, and otherwise the shape is `[..., F, T + 1]`, where F may be 1.
        """
        by_arity = read_by_arity(scopes, self._names, self._counts)
        weights = Weights(log_weights, "log_weights")
        if not by_arity:
            return self
        count = sum(len(some) for some, _ in by_arity)
        totals = 1 + max(int((self._counts[some] - 1).sum(1).max()) for some, _ in by_arity)
        leading = weights.shape[:-1]
        if not leading or (count == 1 and (leading[-1] != 1 or len(leading) == 1)):
            leading = (*leading, 1)
        if weights.shape[-1:] != (totals,) or leading[-1] not in (1, count):
            several = f", [..., {count}, {totals}] or [..., 1, {totals}]" if count > 1 else ""
            raise InputError(
                f"the totals run from 0 to {totals - 1}, so log_weights must have shape "
                f"[{'' if several else '..., '}{totals}]{several}; got {list(weights.shape)}"
            )
        self._add_totals(by_arity, weights, (*leading, totals))
        return self

    def _add_totals(self, by_arity: list[tuple[np.ndarray, np.ndarray]], given: Mask | Weights, shape: Shape) -> None:
        self._batch_shape = _broadcast(self._batch_shape, shape[:-2], given.name)
        self._factors += [AddedTotals(some, self._counts[some], given, shape, members) for some, members in by_arity]

    @never_compiled
    def add_all_different(self, scopes: Any, messages: str = "auto") -> "FactorGraph":
        """Add F factors that each forbid any two of their A variables to take the same state.

        Args:
            scopes: `[F, A]`. The variables of each factor.
            messages: How belief propagation computes the messages: "exact", "bethe", "product" or "sinkhorn". "auto" is
                exact up to 9 states, and Bethe's form above that.
        """
        check_choice("messages", messages, ["auto", *FORMS])
        scopes = read_scopes(scopes, self._names, self._counts)
        if not len(scopes):
            return self
        # More variables than states is infeasible, which states that nothing can take will show.
        states = max(int(self._counts[scopes].max()), scopes.shape[1])
        if messages == "auto":
            messages = "exact" if states <= _MOST_STATES_FOR_EXACT_BY_DEFAULT else "bethe"
        if messages == "exact" and states > MAX_EXACT_STATES:
            raise InputError(f"exact messages take at most {MAX_EXACT_STATES} states; got {states}. Use 'bethe'")
        self._factors.append(AddedAllDifferent(scopes, states, messages))
        return self

    @never_compiled
    def add_evidence(self, log_weights: Any, variables: Any = None) -> "FactorGraph":
        """Weights [..., K, S] on the states of `variables` [K], by default all.

        S is the most states among them; entries past a variable's own are ignored. One argument may instead map
        each variable to its weights [..., states], or to a mapping from its states to their weights [...]. A state
        that such a mapping leaves out has the log weight 0.
        """
        if isinstance(log_weights, Mapping):
            if variables is not None:
                raise InputError("a mapping of log_weights names its own variables, so leave out `variables`")
            return self._add_evidence(list(self._evidence_by_name(log_weights)))
        chosen = np.arange(len(self._counts)) if variables is None else self._variables(variables).reshape(-1)
        weights = Weights(log_weights, "log_weights", check_unless_masked)
        received = (1, *weights.shape) if len(weights.shape) == 1 else weights.shape
        states = int(self._counts[chosen].max(initial=1))
        if received[-2:] != (len(chosen), states):
            raise InputError(f"log_weights must have shape [..., {len(chosen)}, {states}]; got {list(weights.shape)}")
        return self._add_evidence([AddedEvidence(chosen, weights, received[:-2], range(states))])

    @never_compiled
    def observe(self, variables: Any, states: Any = None) -> "FactorGraph":
        """Fix `variables` [K] to `states` [..., K], in which -1, None and NaN mean not observed.

        One argument may instead map each variable to its state, or to a list of states for a batch. It may also be
        a data frame with a column for each observed variable, or an array [..., B, V] of all variables' states.
        """
        chosen, seen = read_observations(variables, states, self._names, self._counts, may_ignore=True)
        most_states = range(self._counts[chosen].max(initial=1))
        logs = indicator_logs(seen, len(most_states))
        weights = Weights(torch.from_numpy(logs), OBSERVED, check_unless_masked)
        return self._add_evidence([AddedEvidence(chosen, weights, seen.shape[:-1], most_states)])

    @never_compiled
    def intervene(self, variables: Any, states: Any = None) -> "FactorGraph":
        """Set variables of a Bayesian network to states, and cut them from their parents: Pearl's do-operator.

        The arguments are as for `observe`, but a variable is set in all examples of a batch or in none. Evidence
        then counts as having been seen after the intervention.
        """
        settings = read_observations(variables, states, self._names, self._counts)
        batch_shape = _broadcast(self._batch_shape, settings.states.shape[:-1], "states")
        parts = intervened(parts_of(self), settings)
        self._factors, self._evidence, self._idle = parts.factors, parts.evidence, parts.idle
        self._batch_shape = batch_shape
        return self

    @never_compiled
    def mask(self, present: Any) -> "FactorGraph":
        """Say which variables each example has, as bool [..., V]. The others drop out, with every factor on them.

        An absent variable gets marginals of 0 and the state -1. After several calls, it must be present in all.
        Where it is absent, its evidence may be NaN and its observed state -100.
        """
        mask = Mask(present, "present")
        if mask.shape[-1:] != self._counts.shape:
            raise InputError(f"present must have shape [..., {len(self._counts)}]; got {list(mask.shape)}")
        self._batch_shape = _broadcast(self._batch_shape, mask.shape[:-1], "present")
        self._masks.append(mask)
        return self

    @at_full_precision
    def log_score(self, assignment: Any) -> Tensor:
        """The log of the product of all factors and evidence at states `[..., V]`: `[...]`. This is differentiable.

        The leading axes broadcast with the graph's batch. The state of a variable that is masked out is ignored.
        """
        model = compile_graph(self, for_chains=True)
        return score_assignment(model, as_tensor(assignment, "assignment", model.evidence.device))

    def _evidence_by_name(self, log_weights: Mapping[Any, Any]) -> Iterator[AddedEvidence]:
        for key, given in log_weights.items():
            chosen = self._variables([key])
            variable = int(chosen[0])
            name = f"log_weights[{key!r}]"
            count = int(self._counts[variable])
            if not isinstance(given, Mapping):
                weights = Weights(given, name, check_unless_masked)
                if weights.shape[-1:] != (count,):
                    raise InputError(f"{name} must have shape [..., {count}]; got {list(weights.shape)}")
                yield AddedEvidence(chosen, weights, weights.shape[:-1], range(count))
                continue
            for state, weight in given.items():
                number = self._names.state(variable, state)
                if not 0 <= number < count:
                    raise InputError(f"variable {key!r} has states 0 to {count - 1}; got {state!r}")
                weights = Weights(weight, f"{name}[{state!r}]")
                yield AddedEvidence(chosen, weights, weights.shape, range(number, number + 1))

    def _add_evidence(self, additions: list[AddedEvidence]) -> "FactorGraph":
        """If any of them does not fit the batch, none is added."""
        batch_shape = self._batch_shape
        for added in additions:
            batch_shape = _broadcast(batch_shape, added.batch_shape, added.weights.name)
        self._batch_shape = batch_shape
        self._evidence += additions
        return self

    def _variables(self, data: Any) -> np.ndarray:
        return variable_numbers(data, self._names, len(self._counts))


def observations_on(graph: FactorGraph, variables: Any, states: Any) -> Observations:
    """What `graph.observe` would make of these arguments."""
    return read_observations(variables, states, graph._names, graph._counts)


def parts_of(graph: FactorGraph) -> Parts:
    if not isinstance(graph, FactorGraph):
        raise InputError(f"graph must be a FactorGraph; got {type(graph).__name__}")
    return Parts(
        graph._counts, graph._names, graph._factors, graph._evidence, graph._masks, graph._idle, graph._batch_shape
    )


def compile_graph(graph: FactorGraph, device: Device = None, for_chains: bool = False) -> Model:
    """The graph as its weights now stand. `for_chains` puts each example's evidence together, if it may be a chain."""
    return compile_parts(parts_of(graph), device, for_chains)
