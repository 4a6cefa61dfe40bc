"""Solving one chunk of the sudoku command's input, and putting its answers into words."""

from argparse import Namespace
from collections import Counter
from typing import NamedTuple

import numpy as np
import torch

from pgm_torch import sudoku
from pgm_torch.cli.console import given
from pgm_torch.cli.runs import Outcome
from pgm_torch.cli.sudoku.flags import SOLVER_OPTIONS
from pgm_torch.cli.sudoku.input import Part, detect_box
from pgm_torch.common.progress import work_clock
from pgm_torch.common.tensors import to_numpy
from pgm_torch.io.sudoku.records import Batch
from pgm_torch.io.sudoku.writer import answer_lines, csv_rows, grid_lines
from pgm_torch.sudoku import Status
from pgm_torch.sudoku.for_drivers import Box, backend_in_use, completes

# By status, with one more for records that could not be read.
WORDS = (*(status.name.lower().replace("_", " ") for status in Status), "malformed")


class _Answers(NamedTuple):
    grids: np.ndarray
    status: np.ndarray
    multiple: np.ndarray

    def part(self, start: int, stop: int) -> "_Answers":
        return _Answers(*(field[start:stop] for field in self))


class ChunkSolver:
    def __init__(self, options: Namespace, device: torch.device, as_csv: bool) -> None:
        self._options, self._device, self._as_csv = options, device, as_csv
        self._remarks_made: set[str] = set()
        self.first_grid = np.zeros(0)

    def __call__(self, chunk: list[Part]) -> Outcome:
        outcome = Outcome(b"", Counter(), [])
        texts = [b""] * len(chunk)
        for size in sorted({part.batch.size for part in chunk}):
            members = [index for index, part in enumerate(chunk) if part.batch.size == size]
            answers, box = self._solve(np.concatenate([chunk[index].batch.puzzles for index in members]), outcome)
            stop = 0
            for index in members:
                start, stop = stop, stop + len(chunk[index].batch)
                texts[index] = self._write(chunk[index], answers.part(start, stop), box, outcome)
        return outcome._replace(output=b"".join(texts))

    def _solve(self, puzzles: np.ndarray, outcome: Outcome) -> tuple[_Answers, Box]:
        count = len(puzzles)
        if not puzzles.shape[1]:
            return _Answers(puzzles, np.full(count, WORDS.index("malformed")), np.zeros(count, bool)), Box(0, 0)
        box, remark = detect_box(puzzles, self._options.box)
        if remark and remark not in self._remarks_made:
            self._remarks_made.add(remark)
            outcome.warnings.append(remark)
        settings = {"device": self._device, "box": box, **given(self._options, *SOLVER_OPTIONS)}
        if self._device.type == "cpu":
            sudoku.solve(puzzles[:0], **settings)  # Importing Numba is no part of the rate.
        started = work_clock()
        result = sudoku.solve(puzzles, **settings)
        grids, status = to_numpy(result.grids), to_numpy(result.status)
        outcome.tally["microseconds"] += round(1e6 * (work_clock() - started))
        backend = backend_in_use(self._options.method, self._options.backend, self._device, box.size)
        outcome.tally[f"by {backend}"] += count
        self.first_grid = self.first_grid if self.first_grid.size else grids[0]
        if result.finished is not None:
            outcome.tally["solved by exact"] += int((result.finished & result.solved).sum())
        multiple = np.zeros(count, bool) if result.unique is None else to_numpy(result.solved & ~result.unique)
        return _Answers(grids, status, multiple), box

    def _write(self, part: Part, answers: _Answers, box: Box, outcome: Outcome) -> bytes:
        batch = part.batch
        outcome.tally.update(
            dict(zip(WORDS, np.bincount(answers.status).tolist())), multiple=int(answers.multiple.sum())
        )
        outcome.warnings.extend(f"{batch.source}:{r.line}: {r.problem}" for r in batch.records if r.problem)
        verdicts = _check_solutions(batch, answers, box, outcome)
        if not self._as_csv:
            failed = {index: WORDS[answers.status[index]] for index in np.flatnonzero(answers.status).tolist()}
            marked = dict.fromkeys(np.flatnonzero(answers.multiple).tolist(), "multiple")
            return answer_lines(answers.grids, batch.alphabet, failed, marked)
        status, lines = (
            answers.status.tolist(),
            grid_lines(answers.grids, batch.alphabet).decode().splitlines(),
        )
        columns = {
            "solution": ["" if code else line for code, line in zip(status, lines)],
            "status": [WORDS[code] for code in status],
        }
        if self._options.check_unique:
            columns["unique"] = [
                "" if code else "no" if many else "yes" for code, many in zip(status, answers.multiple)
            ]
        if batch.table:
            columns["check"] = verdicts
        return csv_rows(batch, columns, part.needs_header)


def _check_solutions(batch: Batch, answers: _Answers, box: Box, outcome: Outcome) -> list[str]:
    """How each solution that the file gives compares with ours: "same", "also valid", "wrong" or nothing."""
    verdicts, ours, area = [], answers.grids.tobytes(), batch.size**2
    for index, record in enumerate(batch.records):
        if not record.expected or record.problem:
            verdicts.append("")
        elif record.expected == ours[index * area : (index + 1) * area] and not answers.status[index]:
            verdicts.append("same")
        elif _solves(record.expected, batch.puzzles[index], box):
            verdicts.append("also valid")
        else:
            verdicts.append("wrong")
            outcome.warnings.append(
                f"{batch.source}:{record.line}: mismatch: the file's solution does not solve its puzzle"
            )
    outcome.tally.update(checked=len(verdicts) - verdicts.count(""), mismatched=verdicts.count("wrong"))
    return verdicts


def _solves(cells: bytes, puzzle: np.ndarray, box: Box) -> bool:
    if len(cells) != puzzle.size:
        return False
    grid = np.frombuffer(cells, np.uint8).reshape(puzzle.shape)
    return bool(completes(torch.tensor(grid[None]), torch.tensor(puzzle[None]), box))
