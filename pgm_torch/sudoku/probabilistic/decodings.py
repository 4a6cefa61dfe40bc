"""Telling from the decoded grids which puzzles are done, while the device is asked as seldom as possible."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.tensors import to_numpy
from pgm_torch.inference.retirement import Retirement, select
from pgm_torch.sudoku.probabilistic.decoding import Decoded


class Outcome(NamedTuple):
    """Of B puzzles. All but the beliefs are on the CPU."""

    digits: Tensor
    """uint8 [N * N, B]: each puzzle's first solution."""
    solved: Tensor
    """bool [B]."""
    rounds: Tensor
    """long [B]."""
    log_beliefs: Tensor | None = None
    """[N, N * N, B], if they were asked for."""


class Decodings:
    """Decoded grids are only noted until the host looks, so that a round costs no operator for its bookkeeping.

    A look copies them to the host in one piece, and copies nothing back, so it waits for the device once.
    """

    def __init__(self, count: int, keeps_beliefs: bool, history_rounds: int) -> None:
        self.history = np.zeros((count, history_rounds), np.uint8)
        """How many units are broken after each round."""
        self._keeps_beliefs = keeps_beliefs
        self._retirement = Retirement(count, torch.device("cpu"))
        self._noted: list[tuple[int, Decoded]] = []

    def note(self, rounds: int, decoded: Decoded) -> None:
        self._noted.append((rounds, decoded))

    def _record_history(self, rounds: np.ndarray, broken: np.ndarray, is_done: np.ndarray) -> None:
        """From the `rounds` [K] of the decodings and their `broken` units [K, active]."""
        active = self._retirement.active.numpy()
        for number in np.unique(rounds[rounds > 0]):
            is_solved = (broken[rounds < number] == 0).any(0)
            self.history[active, number - 1] = np.where(is_solved, 0, broken[rounds == number].min(0))
        # A puzzle that leaves keeps its last count.
        leaving = active[is_done]
        now = rounds[-1]
        last = self.history[leaving, now - 1] if now else broken.min(0)[is_done]
        self.history[leaving, now:] = last[:, None]

    def look(self, log_beliefs: Tensor, best_digits: Tensor, is_last: bool) -> Tensor | None:
        """Retire the puzzles that are solved, or stuck with a 0 among their present `best_digits` [N * N, active].

        Returns the positions that stay, or None if all do.
        """
        rounds = np.array([number for number, _ in self._noted])
        decodings = [decoded for _, decoded in self._noted]
        self._noted = []
        # A puzzle is done if any of its signals is 0.
        signals = [*(decoded.broken[None] for decoded in decodings), best_digits]
        signal_count = len(decodings) + len(best_digits)
        packed = torch.cat([*signals, *(decoded.digits for decoded in decodings)])
        on_host = to_numpy(packed)
        broken = on_host[: len(decodings)]
        is_done = (on_host[:signal_count].min(0) == 0) | is_last
        if self.history.size:
            self._record_history(rounds, broken, is_done)
        if len(is_done) and not is_done.any():
            return None

        is_solved = (broken[:, is_done] == 0).any(0)
        first_solved = broken[:, is_done].argmin(0)
        all_digits = on_host[signal_count:].reshape(len(decodings), len(best_digits), len(is_done))
        digits = all_digits[first_solved, :, np.flatnonzero(is_done)].T
        spent = np.where(is_solved, rounds[first_solved], rounds[-1])
        results = [torch.from_numpy(array) for array in (digits, is_solved, spent)]
        leaving, staying = self._retirement.split(torch.from_numpy(is_done))
        if self._keeps_beliefs:
            results.append(select(log_beliefs, leaving.to(log_beliefs.device)))
        self._retirement.retire(leaving, staying, *results)
        if packed.is_cpu:
            return staying
        # The device finds the same positions for itself, since copying them there would make it wait.
        return (packed[:signal_count].amin(0) == 0).argsort(stable=True)[: len(staying)]

    def outcome(self) -> Outcome:
        """Once every puzzle has been retired."""
        return Outcome(*self._retirement.results())
