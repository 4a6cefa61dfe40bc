"""Who has finished, with what, and after how many rounds."""

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.tensors import to_numpy
from pgm_torch.inference.retirement import select
from pgm_torch.sudoku.probabilistic.decoding import Decoded


class Ledger:
    """Decoded grids are only noted until the host looks, so that a round costs no operator for its bookkeeping.

    A look copies them to the host in one piece, and copies nothing back, so it waits for the device once.
    """

    def __init__(self, prior: Tensor, keep_beliefs: bool, history_rounds: int) -> None:
        _, area, count = prior.shape
        self.digits = np.zeros((count, area), np.uint8)
        """Each puzzle's first solution."""
        self.log_beliefs = torch.empty_like(prior) if keep_beliefs else None
        self.solved, self.rounds = np.zeros(count, bool), np.zeros(count, np.int64)
        self.history = np.zeros((count, history_rounds), np.uint8)
        """The units that are broken after each round."""
        self._active = np.arange(count)
        self._noted: list[tuple[int, Decoded]] = []

    def note(self, rounds: int, decoded: Decoded) -> None:
        self._noted.append((rounds, decoded))

    def _record_history(self, rounds: np.ndarray, broken: np.ndarray, done: np.ndarray) -> None:
        """From the `rounds` [K] of the decodings and their `broken` units [K, active]."""
        for number in np.unique(rounds[rounds > 0]):
            is_solved = (broken[rounds < number] == 0).any(0)
            self.history[self._active, number - 1] = np.where(is_solved, 0, broken[rounds == number].min(0))
        # A puzzle that leaves keeps its last count.
        leaving, now = self._active[done], rounds[-1]
        last = self.history[leaving, now - 1] if now else broken.min(0)[done]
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
        done = (on_host[:signal_count].min(0) == 0) | is_last
        if self.history.size:
            self._record_history(rounds, broken, done)
        if len(done) and not done.any():
            return None

        leaving, puzzles = np.flatnonzero(done), self._active[done]
        solved, first = (broken[:, done] == 0).any(0), broken[:, done].argmin(0)
        digits = on_host[signal_count:].reshape(len(decodings), len(best_digits), len(done))
        self.solved[puzzles], self.digits[puzzles] = solved, digits[first, :, leaving]
        self.rounds[puzzles] = np.where(solved, rounds[first], rounds[-1])
        if self.log_beliefs is not None:
            targets, sources = torch.from_numpy(np.stack([puzzles, leaving])).to(log_beliefs.device)
            self.log_beliefs[..., targets] = select(log_beliefs, sources)
        self._active = self._active[~done]
        if packed.is_cpu:
            return torch.from_numpy(np.flatnonzero(~done))
        is_done = packed[:signal_count].amin(0) == 0
        return is_done.argsort(stable=True)[: len(self._active)]
