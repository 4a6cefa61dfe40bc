"""Who has finished, with what, and after how many rounds."""

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.tensors import to_numpy
from pgm_torch.inference.retirement import select
from pgm_torch.sudoku.probabilistic.decoding import Decoded


class Ledger:
    """Decoded grids are only noted until the host looks, so that a round costs no operator for its bookkeeping."""

    def __init__(self, prior: Tensor, keep_beliefs: bool, history_rounds: int) -> None:
        count = prior.shape[2]
        self.digits = torch.zeros_like(prior[0], dtype=torch.uint8)
        """[N * N, B]: each puzzle's first solution."""
        self.log_beliefs = torch.empty_like(prior) if keep_beliefs else None
        self.solved, self.rounds = np.zeros(count, bool), np.zeros(count, np.int64)
        self.history = np.zeros((count, history_rounds), np.uint8)
        """The units that are broken after each round."""
        self._active = np.arange(count)
        self._noted: list[tuple[int, Decoded]] = []

    def note(self, rounds: int, decoded: Decoded) -> None:
        self._noted.append((rounds, decoded))

    def _record_history(self, rounds: np.ndarray, broken: np.ndarray) -> None:
        """A puzzle that leaves keeps its last count."""
        for each in np.unique(rounds[rounds > 0]):
            is_solved = (broken[rounds < each] == 0).any(0)
            fewest = np.where(is_solved, 0, broken[rounds == each].min(0)).clip(max=255)
            self.history[self._active, each - 1] = fewest

    def look(self, log_beliefs: Tensor, stuck: Tensor, is_last: bool) -> Tensor | None:
        """Wait for the device, and retire who is solved or `stuck`. Returns the positions that stay, if any leave."""
        rounds, decodings = np.array([each for each, _ in self._noted]), [each for _, each in self._noted]
        *counts, are_stuck = to_numpy(torch.stack([*(each.broken for each in decodings), stuck]))
        broken, self._noted = np.array(counts), []
        self._record_history(rounds * bool(self.history.size), broken)
        solved, first = (broken == 0).any(0), broken.argmin(0)
        done = solved | (are_stuck > 0) | is_last
        leaving, puzzles = np.flatnonzero(done), self._active[done]
        if not len(leaving):
            return None if len(done) else stuck[:0].long()

        self.solved[puzzles], self.rounds[puzzles] = solved[done], np.where(solved, rounds[first], rounds[-1])[done]
        if self.history.size:
            last = self.history[puzzles, rounds[-1] - 1] if rounds[-1] else broken.min(0)[done].clip(max=255)
            self.history[puzzles, rounds[-1] :] = last[:, None]
        indices = torch.from_numpy(np.stack([puzzles, first[done], leaving])).to(stuck.device)
        self.digits[:, indices[0]] = torch.stack([each.digits for each in decodings], 1)[:, indices[1], indices[2]]
        if self.log_beliefs is not None:
            self.log_beliefs[..., indices[0]] = select(log_beliefs, indices[2])
        self._active = self._active[~done]
        return torch.from_numpy(np.flatnonzero(~done)).to(stuck.device)
