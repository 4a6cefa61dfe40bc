"""Telling from the decoded grids which puzzles are done, while the device is asked as seldom as possible."""

from typing import NamedTuple

import torch
from torch import Tensor

from pgm_torch.inference.retirement import Retirement, select
from pgm_torch.sudoku.probabilistic.decoding import Decoded


class Outcome(NamedTuple):
    digits: Tensor
    """uint8 [N * N, B]: each puzzle's first solution."""
    solved: Tensor
    """bool [B]."""
    rounds: Tensor
    """long [B]."""
    log_beliefs: Tensor | None = None
    """[N, N * N, B], if they were asked for."""


class Decodings:
    """Decoded grids are only noted until the next look, so that a round costs no operator for its bookkeeping.

    A look works on the device, and waits for it once, to learn how many puzzles stay.
    """

    def __init__(self, count: int, keeps_beliefs: bool, history_rounds: int, device: torch.device) -> None:
        self.history = torch.zeros(history_rounds, count, dtype=torch.uint8, device=device)
        """[rounds, B]: how many units are broken after each round."""
        self._keeps_beliefs = keeps_beliefs
        self._retirement = Retirement(count, device)
        self._noted: list[Decoded] = []
        self._rounds: list[int] = []
        """The round of every decoding so far."""
        self._rounds_at_look: list[int] = []
        """For each of those that was looked at, the round in which that happened."""

    def note(self, rounds: int, decoded: Decoded) -> None:
        self._noted.append(decoded)
        self._rounds.append(rounds)

    def _record_history(self, rounds: list[int], broken: Tensor) -> None:
        """From the `rounds` [K] of the decodings, and their `broken` units [K, active]."""
        was_unsolved = torch.ones_like(broken[0], dtype=torch.bool)
        for number in sorted(set(rounds)):
            first = rounds.index(number)
            fewest = broken[first : first + rounds.count(number)].amin(0) * was_unsolved
            was_unsolved = fewest > 0
            if number:
                self.history[number - 1, self._retirement.active] = fewest
        # A puzzle that leaves now keeps its last count.
        self.history[rounds[-1] :, self._retirement.active] = fewest

    def look(self, log_beliefs: Tensor, best_digits: Tensor, is_last: bool) -> Tensor | None:
        """Retire the puzzles that are solved, or stuck with a 0 among their present `best_digits` [N * N, active].

        Returns the positions that stay, or None if all do.
        """
        noted, self._noted = self._noted, []
        earlier = len(self._rounds_at_look)
        self._rounds_at_look += self._rounds[-1:] * len(noted)
        signals = torch.cat([*(decoded.broken[None] for decoded in noted), best_digits])
        broken = signals[: len(noted)]
        if len(self.history):
            self._record_history(self._rounds[earlier:], broken)
        least_signal = signals.amin(0)
        count = len(least_signal)
        leaving_count = count if is_last else count - int(least_signal.count_nonzero())
        if count and not leaving_count:
            return None

        order = torch.arange(count, device=signals.device) if is_last else least_signal.bool().argsort(stable=True)
        leaving, staying = order[:leaving_count], order[leaving_count:]
        fewest_broken, first_best = broken.index_select(1, leaving).min(0)
        digits = torch.stack([decoded.digits for decoded in noted])[first_best, :, leaving].T
        results = [digits, fewest_broken, first_best + earlier]
        if self._keeps_beliefs:
            results.append(select(log_beliefs, leaving))
        self._retirement.retire(leaving, staying, *results)
        return staying

    def outcome(self) -> Outcome:
        """Once every puzzle has been retired."""
        digits, broken, decoding, *beliefs = self._retirement.results()
        solved = broken == 0
        if_solved, if_unsolved = decoding.new_tensor([self._rounds, self._rounds_at_look])[:, decoding]
        return Outcome(digits, solved, torch.where(solved, if_solved, if_unsolved), *beliefs)
