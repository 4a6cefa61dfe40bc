"""Building a factor graph."""

from collections.abc import Mapping
from copy import copy
from math import inf, prod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.devices import Device, resolve_device
from pgm_torch.common.errors import InputError, check_choice
from pgm_torch.common.limits import MAX_BELIEF_ENTRIES, MAX_TABLE_ENTRIES
from pgm_torch.common.tensors import as_indices
from pgm_torch.inference.model.additions import (
    AddedAllDifferent,
    AddedEvidence,
    AddedFactors,
    AddedTables,
    add_evidence_to,
    factor_groups,
)
from pgm_torch.inference.model.all_different import FORMS, MAX_EXACT_STATES
from pgm_torch.inference.model.factors import Factors
from pgm_torch.inference.model.names import Names, has_names
from pgm_torch.inference.model.weights import Weights


class FactorGraph:
    """A distribution over discrete variables, as a product of factors. All weights are natural logs.

    Variables are numbered from 0, and `cardinalities` [V] gives each one's number of states. It may
    instead map each one's name to its states' names, which then serve wherever numbers do. Minus infinity
    forbids a state. Each `add_` method takes one factor or a whole group, and returns the graph.

    Weights that come as arrays or lists of numbers are copied. A tensor of weights is read each time that inference
    runs, so a graph that is built once follows its `nn.Parameter`s. Scopes and observed states are always copied.
    """

    def __init__(self, cardinalities: Any) -> None:
        self._names = Names.of(cardinalities) if isinstance(cardinalities, Mapping) else Names()
        counts = as_indices(list(map(len, self._names.states)) or cardinalities, "cardinalities")
        if counts.ndim != 1 or not len(counts) or counts.min() < 1:
            raise InputError(f"cardinalities must list at least 1 state for each variable; got {str(counts)[:60]}")
        if len(counts) * int(counts.max()) > MAX_BELIEF_ENTRIES:
            raise InputError(
                f"{len(counts):,} variables of up to {counts.max():,} states pass the limit of "
                f"{MAX_BELIEF_ENTRIES:,} for their product"
            )
        self._counts = counts
        self._factors: list[AddedFactors] = []
        self._evidence: list[AddedEvidence] = []
        self._batch_shape: tuple[int, ...] = ()

    @property
    def cardinalities(self) -> tuple[int, ...]:
        return tuple(self._counts.tolist())

    @property
    def states(self) -> dict[str, tuple[str, ...]]:
        """The states' names under each variable's name, in order. Empty if the variables have no names."""
        return dict(zip(self._names.variables, self._names.states))

    def copy(self) -> "FactorGraph":
        """A graph to which more can be added, such as other evidence, while this one stays as it is."""
        twin = copy(self)
        twin._factors, twin._evidence = [*self._factors], [*self._evidence]
        return twin

    def add_tables(self, scopes: Any, log_tables: Any) -> "FactorGraph":
        """Factors over scopes [F, A] (or one, [A]), with tables [F, c1, ..., cA] or one shared table."""
        scopes = self._scopes(scopes)
        tables = Weights(log_tables, "log_tables")
        if not len(scopes):
            return self
        shape = self._shape(scopes)
        if prod(shape) > MAX_TABLE_ENTRIES:
            raise InputError(f"a table of {prod(shape):,} entries passes the limit of {MAX_TABLE_ENTRIES:,}")
        if list(tables.shape) not in (shape, [len(scopes), *shape]):
            raise InputError(f"log_tables must have shape {[len(scopes), *shape]} or {shape}; got {list(tables.shape)}")
        self._factors.append(AddedTables(scopes, tables, tuple(shape), is_matrix=False))
        return self

    def add_pairwise(self, pairs: Any, log_matrix: Any) -> "FactorGraph":
        """Factors over pairs [F, 2] that share one matrix [c1, c2]."""
        pairs = self._scopes(pairs)
        matrix = Weights(log_matrix, "log_matrix")
        if not len(pairs):
            return self
        if pairs.shape[1] != 2:
            raise InputError(f"pairs must have shape [F, 2]; got {list(pairs.shape)}")
        if list(matrix.shape) != self._shape(pairs):
            raise InputError(f"log_matrix must have shape {self._shape(pairs)}; got {list(matrix.shape)}")
        self._factors.append(AddedTables(pairs, matrix, matrix.shape, is_matrix=True))
        return self

    def add_all_different(self, scopes: Any, messages: str = "auto") -> "FactorGraph":
        """Factors that forbid any two variables of a scope [F, A] the same state.

        `messages` is "exact", "bethe", "product" or "sinkhorn"; "auto" is exact up to 9 states, else Bethe.
        """
        check_choice("messages", messages, ["auto", *FORMS])
        scopes = self._scopes(scopes)
        if not len(scopes):
            return self
        # More variables than states is infeasible, which states that nothing can take will show.
        states = max(int(self._counts[scopes].max()), scopes.shape[1])
        if messages == "auto":
            messages = "exact" if states <= 9 else "bethe"
        if messages == "exact" and states > MAX_EXACT_STATES:
            raise InputError(f"exact messages take at most {MAX_EXACT_STATES} states; got {states}. Use 'bethe'")
        self._factors.append(AddedAllDifferent(scopes, states, messages))
        return self

    def add_evidence(self, log_weights: Any, variables: Any = None) -> "FactorGraph":
        """Weights [..., K, S] on the states of `variables` [K], by default all. Leading axes are a batch.

        S is the most states among them; entries past a variable's own are ignored.
        """
        chosen = np.arange(len(self._counts)) if variables is None else self._variables(variables).reshape(-1)
        weights = Weights(log_weights, "log_weights")
        received = [1, *weights.shape] if len(weights.shape) == 1 else list(weights.shape)
        shape = [len(chosen), int(self._counts[chosen].max(initial=1))]
        if received[-2:] != shape:
            raise InputError(f"log_weights must have shape [..., {shape[0]}, {shape[1]}]; got {list(weights.shape)}")
        self._add_evidence(chosen, weights)
        return self

    def observe(self, variables: Any, states: Any = None) -> "FactorGraph":
        """Fix `variables` [K] to `states` [..., K]. Leading axes are a batch, and -1 or None means not observed.

        One argument may instead map each variable to its state, or to a list of states for a batch.
        """
        if isinstance(variables, Mapping) and states is None:
            chosen = self._variables(list(variables))
            seen = self._by_variable(chosen, list(variables.values()))
        else:
            chosen = self._variables(variables)
            if not has_names(states):
                seen = as_indices(states, "states")
            else:
                cells = np.array(states, object)
                is_one_each = chosen.ndim == 1 and cells.shape[-1:] == chosen.shape
                columns = list(np.moveaxis(cells, -1, 0)) if is_one_each else [cells]
                seen = self._by_variable(chosen.reshape(-1), columns)
                seen = seen[..., 0] if chosen.ndim == 0 else seen
        if chosen.ndim == 0:
            chosen, seen = chosen[None], seen[..., None]
        if chosen.ndim != 1 or seen.shape[-1:] != chosen.shape:
            raise InputError(f"states must have shape [..., {chosen.size}]; got {list(seen.shape)}")
        if (wrong := np.argwhere((seen < -1) | (seen >= self._counts[chosen]))).size:
            variable = chosen[wrong[0, -1]]
            raise InputError(
                f"variable {variable} has states 0 to {self._counts[variable] - 1}; got {seen[tuple(wrong[0])]}"
            )
        allowed = (seen[..., None] == np.arange(self._counts[chosen].max(initial=1))) | (seen[..., None] < 0)
        self._add_evidence(chosen, Weights(np.where(allowed, np.float32(0), np.float32(-inf)), "states"))
        return self

    def _by_variable(self, variables: np.ndarray, columns: list[Any]) -> np.ndarray:
        """Numbers [..., K] from each variable's states [...], which may be names."""
        numbered = []
        for variable, column in zip(variables.tolist(), columns):
            cells = np.array(column.tolist() if isinstance(column, Tensor) else column, object)
            numbered.append(
                np.array([self._names.state(variable, cell) for cell in cells.flat], int).reshape(cells.shape)
            )
        try:
            return np.stack(np.broadcast_arrays(*numbered), -1) if numbered else np.zeros(0, int)
        except ValueError:
            raise InputError(
                f"the lists of states must have one length; got {[each.size for each in numbered]}"
            ) from None

    def _add_evidence(self, variables: np.ndarray, weights: Weights) -> None:
        try:
            self._batch_shape = np.broadcast_shapes(self._batch_shape, weights.shape[:-2])
        except ValueError:
            raise InputError(
                f"this evidence has batch shape {list(weights.shape[:-2])}, "
                f"but earlier evidence has {list(self._batch_shape)}"
            ) from None
        self._evidence.append(AddedEvidence(variables, weights))

    def _variables(self, data: Any) -> np.ndarray:
        if has_names(data):
            cells = np.array(data, object)
            numbers = [self._names.variable(cell) if isinstance(cell, str) else cell for cell in cells.flat]
            data = as_indices(numbers, "variables").reshape(cells.shape)
        variables = as_indices(data, "variables")
        if (wrong := variables[(variables < 0) | (variables >= len(self._counts))]).size:
            raise InputError(f"variables are numbered 0 to {len(self._counts) - 1}; got {wrong[0]}")
        return variables

    def _is_one_sound_scope(self, data: Any) -> bool:
        """Models are often built by thousands of small calls, for which NumPy's checks cost most of the time."""
        numbers = data.tolist() if isinstance(data, np.ndarray) and data.ndim == 1 else data
        if not isinstance(numbers, list | tuple) or set(map(type, numbers)) != {int}:
            return False
        return min(numbers) >= 0 and max(numbers) < len(self._counts) and len(set(numbers)) == len(numbers)

    def _scopes(self, data: Any) -> np.ndarray:
        if self._is_one_sound_scope(data):
            return np.array([data], np.int64)
        scopes = self._variables(data)
        if not scopes.size:
            return scopes.reshape(0, 1)
        if scopes.ndim not in (1, 2):
            raise InputError(f"scopes must have shape [F, A] or [A]; got {list(scopes.shape)}")
        scopes = scopes.reshape(-1, scopes.shape[-1])
        ordered = np.sort(scopes)
        if np.count_nonzero(repeats := ordered[:, 1:] == ordered[:, :-1]):
            raise InputError(f"a scope must not name a variable twice; got {scopes[repeats.any(1)][0].tolist()}")
        return scopes

    def _shape(self, scopes: np.ndarray) -> list[int]:
        shapes = self._counts[scopes]
        if len(shapes) > 1 and (differs := (shapes != shapes[0]).any(1)).any():
            raise InputError(
                "the factors of a group must have tables of one shape; "
                f"got {shapes[0].tolist()} and {shapes[differs][0].tolist()}"
            )
        return shapes[0].tolist()


class Model(NamedTuple):
    """A graph on one device and in one type, ready for inference."""

    groups: list[Factors]
    evidence: Tensor
    """Log weights [S, V, B]."""
    batch_shape: tuple[int, ...]
    cardinalities: np.ndarray
    names: Names
    needs_gradient: bool


def _read_weights(graph: FactorGraph, device: Device) -> tuple[dict[Weights, Tensor], torch.dtype, torch.device]:
    """What all the graph's weights now hold, in the widest of their types, and on `device` or else their own."""
    held = [added.weights for added in graph._factors if isinstance(added, AddedTables)]
    held += [added.weights for added in graph._evidence]
    values = {weights: weights.read() for weights in held}
    has_doubles = any(tensor.dtype == torch.float64 for tensor in values.values())
    dtype = torch.float64 if has_doubles else torch.float32
    own_device = next((tensor.device for tensor in values.values() if not tensor.is_cpu), "cpu")
    target = resolve_device(device or own_device)
    for weights, tensor in values.items():
        if tensor.dtype != dtype or tensor.device != target:
            values[weights] = tensor.to(target, dtype)
    return values, dtype, target


def compile_graph(graph: FactorGraph, device: Device = None) -> Model:
    """The graph as its weights now stand."""
    if not isinstance(graph, FactorGraph):
        raise InputError(f"graph must be a FactorGraph; got {type(graph).__name__}")
    values, dtype, target = _read_weights(graph, device)
    groups = factor_groups(graph._factors, values)
    counts, batch_shape = graph._counts, graph._batch_shape
    states = max([int(counts.max()), *(group.states for group in groups)])
    exists = torch.from_numpy(np.arange(states)[:, None] < counts).to(target)
    evidence = exists.to(dtype).log()[..., None].repeat(1, 1, prod(batch_shape))
    add_evidence_to(evidence, batch_shape, graph._evidence, values)
    needs_gradient = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in values.values())
    return Model(groups, evidence, batch_shape, counts, graph._names, needs_gradient)


def is_forest(model: Model) -> bool:
    """Whether the graph of variables and factors has no loop."""
    # A factor joins its variables as a star from the first would.
    stars = [np.broadcast_arrays(group.scopes[:, :1], group.scopes[:, 1:]) for group in model.groups]
    count, links = len(model.cardinalities), sum(leaves.size for _, leaves in stars)
    if not 0 < links < count:
        return links == 0
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    ends = tuple(np.concatenate([star[end].ravel() for star in stars]) for end in (0, 1))
    return links == count - connected_components(coo_array((np.ones(links), ends), (count, count)), directed=False)[0]
