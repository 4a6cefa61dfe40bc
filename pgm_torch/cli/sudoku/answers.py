"""Solving one chunk of the sudoku command's input, and putting its answers into words."""

from argparse import Namespace
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pgm_torch import sudoku
from pgm_torch.cli.console import options_set, warn
from pgm_torch.cli.runs import Outcome
from pgm_torch.cli.sudoku.checks import Verdicts, check_columns, count_verdicts, judge
from pgm_torch.cli.sudoku.device import DeviceChoice
from pgm_torch.cli.sudoku.flags import SOLVER_OPTIONS
from pgm_torch.cli.sudoku.input import Part, by_kind, rules_for, settle_chunk
from pgm_torch.cli.sudoku.rules import Rules
from pgm_torch.common.errors import InputError
from pgm_torch.common.progress import work_clock
from pgm_torch.common.tensors import to_numpy
from pgm_torch.io.sudoku.batches import Batch, rules_of
from pgm_torch.io.sudoku.texts import Texts
from pgm_torch.io.sudoku.writers.formats import Format, array_bytes, choose_format
from pgm_torch.io.sudoku.writers.grids import answer_lines, cell_names, puzzle_texts
from pgm_torch.io.sudoku.writers.tables import csv_rows, json_lines, late_keys, notes_of, parquet_part
from pgm_torch.sudoku import Status
from pgm_torch.sudoku.api import backend_in_use

# By status, with one more for records that could not be read.
WORDS = (*(status.name.lower().replace("_", " ") for status in Status), "malformed")
_LATE_KEYS = (
    "some keys first appear after the CSV header was written, and are kept as JSON in one more cell; "
    ".jsonl output keeps them as they are"
)


def output_format(options: Namespace) -> Format:
    form, warning = choose_format(options.output, options.format)
    if warning:
        warn(warning)
    return form


class _Answers(NamedTuple):
    grids: np.ndarray
    status: np.ndarray
    multiple: np.ndarray
    overruled: np.ndarray
    verdicts: Verdicts

    def part(self, start: int, stop: int) -> "_Answers":
        chosen = slice(start, stop)
        verdicts = {name: found[chosen] for name, found in self.verdicts.items()}
        return _Answers(
            self.grids[chosen], self.status[chosen], self.multiple[chosen], self.overruled[chosen], verdicts
        )


def _remarks_of(batch: Batch, form: Format) -> list[str]:
    late = [_LATE_KEYS] if form.kind == "csv" and batch.has_objects and late_keys(batch) else []
    return [*batch.remarks, *late]


class ChunkSolver:
    def __init__(self, options: Namespace, rules: Rules, choice: DeviceChoice, form: Format) -> None:
        self._options = options
        self._rules = rules
        self._choice = choice
        self._form = form
        self._remarks: list[str] = []
        """Those of the chunk that is being solved."""
        self.first_grid = np.zeros(0)

    def __call__(self, chunk: list[Part]) -> Callable[[], Outcome]:
        """Solve, and return the function that writes."""
        chunk = settle_chunk(chunk, self._rules)
        self._remarks = [
            f"{part.batch.source}: {remark}" for part in chunk for remark in _remarks_of(part.batch, self._form)
        ]
        outcome = Outcome(b"", Counter(), [], self._remarks)
        found = {}
        for parts in by_kind(chunk):
            answers = self._solve(parts, outcome)
            stop = 0
            for part in parts:
                found[part.first] = answers.part(stop, stop := stop + len(part.batch))
        return lambda: outcome._replace(
            output=b"".join(self._write(part, found[part.first], outcome) for part in chunk)
        )

    def _run_solver(self, puzzles: np.ndarray, rules: dict[str, Any], tally: Counter[str]) -> sudoku.Result:
        """Solve on the device that the job now calls for, and tally the time and the backend."""
        count, size = puzzles.shape[:2]
        options = self._options
        settings = options_set(options, *SOLVER_OPTIONS)

        def solve_on_cpu(chosen: slice) -> sudoku.Result:
            return sudoku.solve(puzzles[chosen], device="cpu", **rules_of(rules, chosen), **settings)

        are_plain = set(rules) == {"box"}
        if self._choice.device.type == "cpu":
            solve_on_cpu(slice(0))  # Importing Numba is no part of the rate.
        device = self._choice.for_chunk(count, size, are_plain, solve_on_cpu)
        started = work_clock()
        are_soft = puzzles.dtype.kind == "f"
        try:
            result = sudoku.solve(puzzles, device=device, **rules, **settings)
            result = replace(result, grids=result.grids.cpu(), status=result.status.cpu())
        except (InputError, RuntimeError):
            if not self._choice.leave_lost_device():
                raise
            return self._run_solver(puzzles, rules, tally)
        seconds = work_clock() - started
        self._choice.record(count, seconds)
        backend = backend_in_use(options.method, options.backend, device, size, are_plain, are_soft)
        tally.update({"microseconds": round(1e6 * seconds), f"by {backend}": count})
        if device.type != "cpu" and backend == "fused":
            tally["handed to the CPU"] += count
        return result

    def _solve(self, parts: list[Part], outcome: Outcome) -> _Answers:
        puzzles = np.concatenate([part.batch.puzzles for part in parts])
        count, size = puzzles.shape[:2]
        multiple = np.zeros(count, bool)
        overruled = np.broadcast_to(False, (count, size, size))
        if not size:
            return _Answers(puzzles, np.full(count, WORDS.index("malformed")), multiple, overruled, {})
        rules, remark = rules_for(parts, puzzles, self._rules)
        if remark:
            self._remarks.append(remark)
        result = self._run_solver(puzzles, rules, outcome.tally)
        grids, status = to_numpy(result.grids), to_numpy(result.status)
        if not self.first_grid.size:
            self.first_grid = grids[0]
        if result.finished is not None:
            outcome.tally["solved by exact"] += int(to_numpy(result.finished)[status == Status.SOLVED].sum())
        if result.unique is not None:
            multiple = (status == Status.SOLVED) & ~to_numpy(result.unique)
        if result.overruled is not None:
            overruled = to_numpy(result.overruled)
            outcome.tally.update(soft=count, overruled=int(overruled.sum()), corrected=int(overruled.any((1, 2)).sum()))
        verdicts = judge([part.batch for part in parts], puzzles, grids, status == Status.SOLVED, rules)
        return _Answers(grids, status, multiple, overruled, verdicts)

    def _write(self, part: Part, answers: _Answers, outcome: Outcome) -> bytes:
        batch = part.batch
        kind = self._form.kind
        outcome.tally.update(dict(zip(WORDS, np.bincount(answers.status).tolist())))
        outcome.tally["multiple"] += int(answers.multiple.sum())
        outcome.warnings.extend(f"{batch.source}:{line}: {text}" for line, text in zip(batch.lines, batch.problems))
        count_verdicts(answers.verdicts, batch, outcome.tally, outcome.warnings)
        if kind == "lines":
            failed = {index: WORDS[answers.status[index]] for index in np.flatnonzero(answers.status).tolist()}
            marked = dict.fromkeys(np.flatnonzero(answers.multiple).tolist(), "multiple")
            return answer_lines(answers.grids, batch.alphabet, failed, marked)
        if kind == "npy":
            is_solved = answers.status == Status.SOLVED
            return array_bytes(np.where(is_solved[:, None, None], answers.grids, 0))
        if kind == "csv":
            return self._as_csv(part, answers)
        columns = self._our_columns(batch, answers)
        if batch.has_rows or batch.checked_fields or batch.answers:
            columns |= check_columns(answers.verdicts, batch.checked_fields, len(batch))
        if batch.is_soft:  # A table's columns could not wait for the first soft puzzle.
            columns["overruled"] = cell_names(answers.overruled)
        return parquet_part(batch, columns) if kind == "parquet" else json_lines(batch, columns)

    def _our_columns(self, batch: Batch, answers: _Answers) -> dict[str, Texts]:
        solutions = puzzle_texts(answers.grids, batch.alphabet).only(answers.status == Status.SOLVED)
        columns = {"solution": solutions, "status": Texts.of(WORDS)[answers.status]}
        if self._options.check_unique:
            columns["unique"] = Texts.of(["yes", "no", ""])[np.where(answers.status, 2, answers.multiple)]
        return columns

    def _as_csv(self, part: Part, answers: _Answers) -> bytes:
        batch = part.batch
        columns = self._our_columns(part.batch, answers)
        checks = {}
        if batch.has_rows or part.checked_fields:
            checks = check_columns(answers.verdicts, part.checked_fields, len(batch))
        if batch.header:
            return csv_rows(batch, columns | checks, {}, part.needs_header)
        return csv_rows(batch, columns, notes_of(batch, part.notes) | checks, part.needs_header)
