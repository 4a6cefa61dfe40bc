"""Building a factor graph."""

from functools import reduce
from math import inf, prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.devices import Device, resolve_device
from pgm_torch.common.errors import InputError, check_choice
from pgm_torch.common.limits import MAX_BELIEF_ENTRIES, MAX_TABLE_ENTRIES
from pgm_torch.common.tensors import as_float, as_indices, check_log_weights
from pgm_torch.inference.all_different import FORMS, MAX_EXACT_STATES
from pgm_torch.inference.factors import Factors, PairwiseFactors, TableFactors


class FactorGraph:
    """A distribution over discrete variables, as a product of factors. All weights are natural logs.

    Variables are numbered from 0, and `cardinalities` [V] gives each one's number of states. Minus
    infinity forbids a state. Each `add_` method takes a whole group of factors, and returns the graph.
    """

    def __init__(self, cardinalities: Any) -> None:
        counts = as_indices(cardinalities, "cardinalities")
        if counts.ndim != 1 or not len(counts) or counts.min() < 1:
            raise InputError(f"cardinalities must list at least 1 state for each variable; got {str(counts)[:60]}")
        if len(counts) * int(counts.max()) > MAX_BELIEF_ENTRIES:
            raise InputError(
                f"{len(counts):,} variables of up to {counts.max():,} states pass the limit of "
                f"{MAX_BELIEF_ENTRIES:,} for their product"
            )
        self._counts = counts
        self._groups: list[Factors] = []
        self._evidence: list[tuple[np.ndarray, Tensor]] = []
        self._weights: list[Tensor] = []

    @property
    def cardinalities(self) -> tuple[int, ...]:
        return tuple(self._counts.tolist())

    def add_tables(self, scopes: Any, log_tables: Any) -> "FactorGraph":
        """Factors over scopes [F, A] (or one, [A]), with tables [F, c1, ..., cA] or one shared table."""
        scopes = self._scopes(scopes)
        tables = self._log_weights(log_tables, "log_tables")
        if not len(scopes):
            return self
        shape = self._shape(scopes)
        if prod(shape) > MAX_TABLE_ENTRIES:
            raise InputError(f"a table of {prod(shape):,} entries passes the limit of {MAX_TABLE_ENTRIES:,}")
        if list(tables.shape) not in (shape, [len(scopes), *shape]):
            raise InputError(f"log_tables must have shape {[len(scopes), *shape]} or {shape}; got {list(tables.shape)}")
        stacked = tables.expand(len(scopes), *shape).movedim(0, -1)[..., None]
        shared = tables.ndim == len(shape)
        return self._add(TableFactors(scopes, max(shape), stacked if shared else stacked.contiguous()), tables)

    def add_pairwise(self, pairs: Any, log_matrix: Any) -> "FactorGraph":
        """Factors over pairs [F, 2] that share one matrix [c1, c2]."""
        pairs = self._scopes(pairs)
        matrix = self._log_weights(log_matrix, "log_matrix")
        if not len(pairs):
            return self
        if pairs.shape[1] != 2:
            raise InputError(f"pairs must have shape [F, 2]; got {list(pairs.shape)}")
        if list(matrix.shape) != self._shape(pairs):
            raise InputError(f"log_matrix must have shape {self._shape(pairs)}; got {list(matrix.shape)}")
        spread = (matrix.detach().amax() - matrix.detach().amin()).nan_to_num(inf, inf).item()
        return self._add(PairwiseFactors(pairs, max(matrix.shape), matrix, spread), matrix)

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
        self._groups.append(FORMS[messages](scopes, states))  # type: ignore[abstract]
        return self

    def add_evidence(self, log_weights: Any, variables: Any = None) -> "FactorGraph":
        """Weights [..., K, S] on the states of `variables` [K], by default all. Leading axes are a batch.

        S is the most states among them; entries past a variable's own are ignored.
        """
        chosen = np.arange(len(self._counts)) if variables is None else self._variables(variables).reshape(-1)
        weights = self._log_weights(log_weights, "log_weights")
        weights = weights[None] if weights.ndim == 1 else weights
        shape = [len(chosen), int(self._counts[chosen].max(initial=1))]
        if list(weights.shape[-2:]) != shape:
            raise InputError(f"log_weights must have shape [..., {shape[0]}, {shape[1]}]; got {list(weights.shape)}")
        self._add_evidence(chosen, weights)
        self._weights.append(weights)
        return self

    def observe(self, variables: Any, states: Any) -> "FactorGraph":
        """Fix `variables` [K] to `states` [..., K]. Leading axes are a batch, and -1 means not observed."""
        chosen, seen = self._variables(variables), as_indices(states, "states")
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
        self._add_evidence(chosen, torch.from_numpy(np.where(allowed, 0, -inf)))
        return self

    def _add_evidence(self, variables: np.ndarray, weights: Tensor) -> None:
        try:
            np.broadcast_shapes(self._batch_shape(), weights.shape[:-2])
        except ValueError:
            raise InputError(
                f"this evidence has batch shape {list(weights.shape[:-2])}, "
                f"but earlier evidence has {list(self._batch_shape())}"
            ) from None
        self._evidence.append((variables, weights))

    def _add(self, group: Factors, weights: Tensor) -> "FactorGraph":
        self._groups.append(group)
        self._weights.append(weights)
        return self

    def _log_weights(self, data: Any, name: str) -> Tensor:
        weights = as_float(data, name)
        check_log_weights(weights, name)
        return weights

    def _variables(self, data: Any) -> np.ndarray:
        variables = as_indices(data, "variables")
        if (wrong := variables[(variables < 0) | (variables >= len(self._counts))]).size:
            raise InputError(f"variables are numbered 0 to {len(self._counts) - 1}; got {wrong[0]}")
        return variables

    def _scopes(self, data: Any) -> np.ndarray:
        scopes = self._variables(data)
        if not scopes.size:
            return scopes.reshape(0, 1)
        if scopes.ndim not in (1, 2):
            raise InputError(f"scopes must have shape [F, A] or [A]; got {list(scopes.shape)}")
        scopes = np.atleast_2d(scopes)
        if (repeats := (np.diff(np.sort(scopes)) == 0).any(1)).any():
            raise InputError(f"a scope must not name a variable twice; got {scopes[repeats][0].tolist()}")
        return scopes

    def _shape(self, scopes: np.ndarray) -> list[int]:
        shapes = self._counts[scopes]
        if (differs := (shapes != shapes[0]).any(1)).any():
            raise InputError(
                "the factors of a group must have tables of one shape; "
                f"got {shapes[0].tolist()} and {shapes[differs][0].tolist()}"
            )
        return shapes[0].tolist()

    def _batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(weights.shape[:-2] for _, weights in self._evidence))


def compile_graph(graph: FactorGraph, device: Device = None) -> tuple[list[Factors], Tensor, tuple[int, ...]]:
    """A graph's groups, its evidence [S, V, B] and its batch shape, on one device and in one type."""
    weights, counts, batch = graph._weights, graph._counts, graph._batch_shape()
    dtype = reduce(torch.promote_types, (each.dtype for each in weights), torch.float32)
    devices = [each.device for each in weights if each.device.type != "cpu"] or [torch.device("cpu")]
    states = max([int(counts.max()), *(group.states for group in graph._groups)])
    exists = torch.from_numpy(np.arange(states)[:, None] < counts).to(resolve_device(device or devices[0]))
    evidence = exists.to(dtype).log()[..., None].repeat(1, 1, prod(batch))
    for variables, given in graph._evidence:
        flat = given.to(evidence).expand(*batch, -1, -1).reshape(prod(batch), *given.shape[-2:]).permute(2, 1, 0)
        evidence[: len(flat)].index_add_(1, torch.from_numpy(variables).to(evidence.device), flat)
    return [group.to(evidence) for group in graph._groups], evidence, batch
