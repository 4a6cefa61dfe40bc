"""The probabilistic sudoku methods, a round at a time. Log beliefs are [N, N * N, B]."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import InputError, check_choice, check_integer, check_number
from pgm_torch.common.tensors import random_source
from pgm_torch.inference.engine import Updates
from pgm_torch.inference.logspace import MAX_PRODUCT, SUM_PRODUCT, finite_or_zero, keep_finite, log_complement
from pgm_torch.inference.model.graph import FactorGraph, compile_graph
from pgm_torch.inference.retirement import select
from pgm_torch.inference.scaling.api import sinkhorn
from pgm_torch.sudoku.cages import Cages
from pgm_torch.sudoku.geometry import Shape, unit_lists
from pgm_torch.sudoku.probabilistic.decoding import shared_units
from pgm_torch.sudoku.probabilistic.operations import Operations, change_units, kinds_of_unit


@dataclass(frozen=True)
class Settings:
    """A method's options, which `sudoku.solve` explains. None marks one that the method does not have."""

    rounds: int
    elimination: str = "hidden"
    decoding: str = "relative"
    messages: str | None = None
    schedule: str | None = None
    damping: float | None = None
    tempering: float | None = None
    decimation: int | None = None
    tolerance: float | None = None
    restarts: int | None = None
    balancing_steps: int | None = None


# A tolerance of 1 is met by any matrix, so it leaves the balancing to `balancing_steps`.
_NO_TOLERANCE = 1.0
DEFAULTS = {
    "sum-product": Settings(
        64, "locked", messages="auto", schedule="sequential", damping=0, tempering=0.5, decimation=0, restarts=4
    ),
    "max-product": Settings(
        64, messages="auto", schedule="sequential", damping=0, tempering=0.5, decimation=0, restarts=0
    ),
    "sequential": Settings(50),
    "randomized": Settings(50),
    "sinkhorn": Settings(256, tolerance=_NO_TOLERANCE, balancing_steps=5),
}
# Fixing cells any sooner spoils puzzles that more rounds would have solved.
_ROUNDS_BEFORE_DECIMATION = 24
_ROUNDS_BEFORE_RESTARTS = 8
# The scale, in nats, of the Gumbel noise that a restart adds to the priors.
_NUDGE = 0.7
_NUDGES_PER_COPY = 16
# Beliefs count a cage again in every round, which this offsets.
_POWER_OF_CAGES = 0.25


def choose_settings(method: str, options: dict[str, object]) -> Settings:
    """The method's defaults, overridden by `options`."""
    for name in options:
        if getattr(DEFAULTS[method], name) is None:
            takers = [other for other, settings in DEFAULTS.items() if getattr(settings, name) is not None]
            raise InputError(f"{name} is an option of {' and '.join(takers)}; got method {method!r}")
    if "decimation" in options:  # It takes the place of restarts, as a way out of a fixed point.
        options = {"restarts": 0} | options
    settings = replace(DEFAULTS[method], **options)  # type: ignore[arg-type]
    check_integer("balancing_steps", options.get("balancing_steps", 1), 1, 10**6)
    check_integer("restarts", options.get("restarts", 0))
    check_integer("rounds", settings.rounds, 0, 10**6)
    check_integer("decimation", options.get("decimation", 0))
    check_number("tolerance", options.get("tolerance", 0))
    if "balancing_steps" in options and (settings.tolerance or 0) < _NO_TOLERANCE:
        raise InputError("give either balancing_steps or a tolerance, since each says when balancing ends")
    check_choice("decoding", settings.decoding, ["argmax", "relative"])
    check_choice("elimination", settings.elimination, ["none", "naked", "hidden", "locked"])
    return settings


def restarts_after(rounds: int, settings: Settings) -> bool:
    return bool(settings.restarts and rounds >= _ROUNDS_BEFORE_RESTARTS and rounds % settings.restarts == 0)


def _nudges(prior: Tensor, seed: int) -> Iterator[Tensor]:
    """The noise [N, N * N, 1] of each restart in turn. It goes to the device in blocks, since each copy waits."""
    random = random_source(seed, "restart")
    while True:
        noise = random.gumbel(size=(_NUDGES_PER_COPY, *prior.shape[:2], 1))
        yield from torch.from_numpy(_NUDGE * noise).to(prior)


class Method(Protocol):
    def run_round(self) -> None: ...

    def log_beliefs(self) -> Tensor: ...

    def keep(self, positions: Tensor) -> None:
        """Go on with only these puzzles."""


class _BeliefPropagation:
    """Wu's factor graph: a variable for each cell, and an all-different factor for each unit."""

    def __init__(
        self, prior: Tensor, operations: Operations, settings: Settings, maximize: bool, seed: int, cages: Cages | None
    ) -> None:
        shape = operations.shape
        semiring = MAX_PRODUCT if maximize else SUM_PRODUCT
        graph = FactorGraph([shape.size] * shape.size**2)
        graph.add_all_different(unit_lists(shape), str(settings.messages))
        updates = Updates(semiring, settings.schedule, settings.damping, settings.tempering, seed)  # type: ignore[arg-type]
        of_cages = cages.factors(shape.size) if cages else []
        self._engine = operations.message_passing([*compile_graph(graph).groups, *of_cages], prior, updates)
        self._has_cages = cages is not None
        self._messages = self._engine.start(prior)
        self._settings = settings
        self._decimation = settings.decimation
        self._nudges = _nudges(prior, seed)

    def run_round(self) -> None:
        rounds = self._messages.rounds
        if self._decimation and rounds >= _ROUNDS_BEFORE_DECIMATION and rounds % self._decimation == 0:
            self._fix_surest_cell()
        if restarts_after(rounds, self._settings):
            self._restart()
        self._messages = self._engine.run_round(self._messages)

    def _restart(self) -> None:
        """Leave a fixed point that is no solution. Zeros are proved, and stay; nothing is assumed or taken back.

        Every puzzle gets the same noise, so that it fares the same in any batch.
        """
        messages, evidence = self._messages.joined(), self._messages.evidence
        forgotten = messages[:, evidence.shape[1] :]
        forgotten -= finite_or_zero(forgotten)
        evidence += next(self._nudges)

    def _fix_surest_cell(self) -> None:
        """Decimation: the open cell whose best digit leads by most gets that digit as a clue."""
        beliefs = self.log_beliefs()
        behind = beliefs < beliefs.amax(0)
        second_best = beliefs.masked_fill(~behind, -inf).amax(0)
        lead = (beliefs.amax(0) - second_best).nan_to_num_(-1, -1)
        cell = lead.max(0).indices.expand(len(beliefs), 1, -1)
        is_best = ~behind.gather(1, cell)
        self._messages.evidence.scatter_add_(1, cell, is_best.to(beliefs.dtype).log())

    def log_beliefs(self) -> Tensor:
        return self._engine.log_beliefs(self._messages)

    def keep(self, positions: Tensor) -> None:
        self._messages = self._messages.select(positions)
        if self._has_cages:
            self._engine = self._engine.select(positions)


class _CellByCell:
    """Ananthagopal's solvers: each cell in turn multiplies its belief by the product rule's messages."""

    def __init__(self, prior: Tensor, shape: Shape, shuffle: bool, seed: int) -> None:
        # A last cell that sends no message pads the lists of peers.
        self._beliefs = prior.clone()
        self._complements = torch.cat([log_complement(prior, 0), torch.zeros_like(prior[:, :1])], 1)
        self._shared = shared_units(shape).astype(int)
        # A peer appears once for each unit that it shares, as it sends a message through each.
        counts = self._shared.sum(1, keepdims=True)
        with_padding = np.hstack([self._shared, counts.max() - counts])
        peers = np.stack([np.repeat(np.arange(len(row)), row) for row in with_padding])
        self._peers = torch.from_numpy(peers).to(prior.device)
        self._random = random_source(seed, "visit") if shuffle else None

    def _waves(self) -> list[Tensor]:
        """The visiting order in groups. Cells that are not peers commute, so each group goes at once."""
        area = len(self._shared)
        wave = np.zeros(area, int)
        for cell in self._random.permutation(area) if self._random else range(area):
            wave[cell] = 1 + wave[self._shared[cell] > 0].max()
        order = torch.from_numpy(wave.argsort(kind="stable")).to(self._peers.device)
        return list(order.split(np.bincount(wave)[1:].tolist()))

    def run_round(self) -> None:
        for cells in self._waves():
            peers = self._peers.index_select(0, cells)
            messages = self._complements.index_select(1, peers.flatten()).unflatten(1, peers.shape).sum(2)
            beliefs = keep_finite(SUM_PRODUCT.normalize(self._beliefs.index_select(1, cells) + messages, 0))
            self._beliefs.index_copy_(1, cells, beliefs)
            self._complements.index_copy_(1, cells, log_complement(beliefs, 0))

    def log_beliefs(self) -> Tensor:
        return self._beliefs

    def keep(self, positions: Tensor) -> None:
        self._beliefs = select(self._beliefs, positions)
        self._complements = select(self._complements, positions)


class _SinkhornSudoku:
    """Each unit's matrix of digits by cells is made doubly stochastic: rows, then columns, then boxes."""

    def __init__(self, prior: Tensor, operations: Operations, settings: Settings) -> None:
        self._beliefs = prior.clone(memory_format=torch.contiguous_format)
        self._operations = operations
        self._tolerance = settings.tolerance or 0
        self._steps = settings.balancing_steps or 1

    @cached_property
    def _kinds(self) -> list[Tensor]:
        return kinds_of_unit(self._operations.shape, self._operations.device)

    def run_round(self) -> None:
        if self._tolerance >= _NO_TOLERANCE:
            self._operations.balance_units(self._beliefs, self._steps)
        else:
            change_units(self._beliefs, self._kinds, self._balance_to_tolerance)

    def _balance_to_tolerance(self, matrices: Tensor) -> Tensor:
        return sinkhorn(matrices.permute(2, 0, 1), tolerance=self._tolerance).log_plan.permute(1, 2, 0)

    def log_beliefs(self) -> Tensor:
        return self._beliefs

    def keep(self, positions: Tensor) -> None:
        self._beliefs = select(self._beliefs, positions)


class _WithCages:
    """For the methods that keep only beliefs: before each round, those are multiplied by the cages' messages."""

    def __init__(self, method: _CellByCell | _SinkhornSudoku, cages: Cages) -> None:
        self._method = method
        self._factors = cages.factors(len(method.log_beliefs()))

    def run_round(self) -> None:
        beliefs = self._method.log_beliefs()
        for factor in self._factors:
            sent, _ = factor.messages(beliefs[:, :, None], None, SUM_PRODUCT)
            beliefs.copy_(keep_finite(SUM_PRODUCT.normalize(beliefs + _POWER_OF_CAGES * sent[:, :, 0], 0)))
        self._method.run_round()

    def log_beliefs(self) -> Tensor:
        return self._method.log_beliefs()

    def keep(self, positions: Tensor) -> None:
        self._method.keep(positions)
        self._factors = [factor.select(positions) for factor in self._factors]


def start(
    method: str, prior: Tensor, operations: Operations, settings: Settings, seed: int, cages: Cages | None = None
) -> Method:
    if method in ("sum-product", "max-product"):
        return _BeliefPropagation(prior, operations, settings, method == "max-product", seed, cages)
    plain: _CellByCell | _SinkhornSudoku
    if method == "sinkhorn":
        plain = _SinkhornSudoku(prior, operations, settings)
    else:
        plain = _CellByCell(prior, operations.shape, method == "randomized", seed)
    return _WithCages(plain, cages) if cages else plain
