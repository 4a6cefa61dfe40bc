"""Solving one chunk of the sudoku command's input, and putting its answers into words."""

from argparse import Namespace
from collections import Counter
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from pgm_torch import sudoku
from pgm_torch.cli.console import given, warn
from pgm_torch.cli.runs import Outcome
from pgm_torch.cli.sudoku.device import DeviceChoice
from pgm_torch.cli.sudoku.flags import SOLVER_OPTIONS
from pgm_torch.cli.sudoku.input import Part
from pgm_torch.cli.sudoku.rules import Rules
from pgm_torch.common.progress import work_clock
from pgm_torch.common.tensors import to_numpy
from pgm_torch.io.sudoku.output.formats import Format, choose_format
from pgm_torch.io.sudoku.output.writer import (
    answer_lines,
    array_bytes,
    cell_names,
    csv_rows,
    grid_lines,
    json_lines,
    note_columns,
)
from pgm_torch.io.sudoku.records import NOT_GIVEN
from pgm_torch.io.sudoku.texts import Texts
from pgm_torch.sudoku import Status
from pgm_torch.sudoku.for_drivers import backend_in_use

# By status, with one more for records that could not be read.
WORDS = (*(status.name.lower().replace("_", " ") for status in Status), "malformed")
# How a solution that the file gives compares with ours.
_VERDICTS = ("", "same", "also valid", "wrong")
_UNCHECKED, _SAME, _ALSO_VALID, _WRONG = range(4)
_CPU_BACKENDS = ("fused", "clauses")


def output_format(options: Namespace) -> Format:
    form, warning = choose_format(options.output, options.format)
    if warning:
        warn(warning)
    return form


class _Answers(NamedTuple):
    grids: np.ndarray
    status: np.ndarray
    multiple: np.ndarray
    verdicts: np.ndarray
    overruled: np.ndarray

    def part(self, start: int, stop: int) -> "_Answers":
        return _Answers(*(field[start:stop] for field in self))


def _given_solutions(parts: list[Part], like: np.ndarray) -> np.ndarray | None:
    batches = [part.batch for part in parts]
    if all(batch.expected is None for batch in batches):
        return None
    absent = np.broadcast_to(np.uint8(NOT_GIVEN), like.shape)
    return np.concatenate([absent[: len(batch)] if batch.expected is None else batch.expected for batch in batches])


def _rules_of(rules: dict[str, Any], chosen: np.ndarray | slice) -> dict[str, Any]:
    """The rules of some of the puzzles, each of which may have regions of its own."""
    if np.ndim(rules.get("regions", 0)) == 3:
        return rules | {"regions": rules["regions"][chosen]}
    return rules


def _are_valid(grids: np.ndarray, puzzles: np.ndarray, rules: dict[str, Any], chosen: np.ndarray) -> np.ndarray:
    """Whether the `chosen` grids solve their puzzles."""
    if not len(chosen):
        return np.zeros(0, bool)
    clues = puzzles[chosen]
    if clues.ndim == 4:  # Soft clues allow every digit that they give any probability.
        clues = clues > 0
    return to_numpy(sudoku.check(clues, grids[chosen], **_rules_of(rules, chosen)).valid)


class ChunkSolver:
    def __init__(self, options: Namespace, rules: Rules, choice: DeviceChoice, form: Format) -> None:
        self._options, self._rules, self._choice, self._form = options, rules, choice, form
        self._remarks_made: set[str] = set()
        self.first_grid = np.zeros(0)

    def __call__(self, chunk: list[Part]) -> Outcome:
        def kind(part: Part) -> tuple[tuple[int, ...], bool]:
            return part.batch.puzzles.shape[1:], part.batch.is_soft

        outcome, texts = Outcome(b"", Counter(), []), {}
        for _, group in groupby(sorted(chunk, key=kind), kind):
            parts = list(group)
            answers, stop = self._solve(parts, outcome), 0
            for part in parts:
                start, stop = stop, stop + len(part.batch)
                texts[part.first] = self._write(part, answers.part(start, stop), outcome)
        return outcome._replace(output=b"".join(texts[part.first] for part in chunk))

    def _run_solver(self, puzzles: np.ndarray, rules: dict[str, Any], tally: Counter[str]) -> sudoku.Result:
        """Solve on the device that the job now calls for, and tally the time and the backend."""
        (count, size), options = puzzles.shape[:2], self._options
        settings = given(options, *SOLVER_OPTIONS)

        def solve_on_cpu(chosen: slice) -> sudoku.Result:
            return sudoku.solve(puzzles[chosen], device="cpu", **_rules_of(rules, chosen), **settings)

        if self._choice.device.type == "cpu" and self._rules.are_plain:
            solve_on_cpu(slice(0))  # Importing Numba is no part of the rate.
        device = self._choice.for_chunk(count, size, solve_on_cpu)
        started = work_clock()
        result = sudoku.solve(puzzles, device=device, **rules, **settings)
        result = replace(result, grids=result.grids.cpu(), status=result.status.cpu())
        seconds = work_clock() - started
        self._choice.record(count, seconds)
        are_soft = puzzles.dtype.kind == "f"
        backend = backend_in_use(options.method, options.backend, device, size, self._rules.are_plain, are_soft)
        tally.update({"microseconds": round(1e6 * seconds), f"by {backend}": count})
        if device.type != "cpu" and backend in _CPU_BACKENDS:
            tally["handed to the CPU"] += count
        return result

    def _solve(self, parts: list[Part], outcome: Outcome) -> _Answers:
        puzzles = np.concatenate([part.batch.puzzles for part in parts])
        count, size = puzzles.shape[:2]
        multiple, verdicts = np.zeros(count, bool), np.full(count, _UNCHECKED)
        overruled = np.broadcast_to(False, (count, size, size))
        if not size:
            return _Answers(puzzles, np.full(count, WORDS.index("malformed")), multiple, verdicts, overruled)
        numbers = np.concatenate([part.first + np.arange(len(part.batch)) for part in parts])
        rules, remark = self._rules.choose(puzzles, numbers)
        if remark and remark not in self._remarks_made:
            self._remarks_made.add(remark)
            outcome.warnings.append(remark)
        result = self._run_solver(puzzles, rules, outcome.tally)
        grids, status = to_numpy(result.grids), to_numpy(result.status)
        self.first_grid = self.first_grid if self.first_grid.size else grids[0]
        if result.finished is not None:
            outcome.tally["solved by exact"] += int(to_numpy(result.finished)[status == Status.SOLVED].sum())
        if result.unique is not None:
            multiple = (status == Status.SOLVED) & ~to_numpy(result.unique)
        if result.overruled is not None:
            overruled = to_numpy(result.overruled)
            outcome.tally.update(soft=count, overruled=int(overruled.sum()), corrected=int(overruled.any((1, 2)).sum()))
        if (expected := _given_solutions(parts, grids)) is not None:
            verdicts[status == Status.SOLVED] = _SAME
            verdicts[np.flatnonzero(expected != grids) // size**2] = _UNCHECKED
            others = np.flatnonzero((expected[:, 0, 0] != NOT_GIVEN) & (verdicts != _SAME))
            verdicts[others] = np.where(_are_valid(expected, puzzles, rules, others), _ALSO_VALID, _WRONG)
        return _Answers(grids, status, multiple, verdicts, overruled)

    def _write(self, part: Part, answers: _Answers, outcome: Outcome) -> bytes:
        batch, kind = part.batch, self._form.kind
        wrong = batch.lines[answers.verdicts == _WRONG].tolist()
        outcome.tally.update(
            dict(zip(WORDS, np.bincount(answers.status).tolist())), multiple=int(answers.multiple.sum())
        )
        outcome.tally.update(checked=int(np.count_nonzero(answers.verdicts)), mismatched=len(wrong))
        outcome.tally.update(same=int((answers.verdicts == _SAME).sum()))
        outcome.warnings.extend(f"{batch.source}:{r.line}: {r.problem}" for r in batch.records if r.problem)
        outcome.warnings.extend(
            f"{batch.source}:{line}: mismatch: the file's solution does not solve its puzzle" for line in wrong
        )
        if kind == "lines":
            failed = {index: WORDS[answers.status[index]] for index in np.flatnonzero(answers.status).tolist()}
            marked = dict.fromkeys(np.flatnonzero(answers.multiple).tolist(), "multiple")
            return answer_lines(answers.grids, batch.alphabet, failed, marked)
        if kind == "npy":
            return array_bytes(answers.grids * (answers.status == Status.SOLVED)[:, None, None])

        solutions = Texts.of_lines(grid_lines(answers.grids, batch.alphabet)).only(answers.status == Status.SOLVED)
        columns = {"solution": solutions, "status": Texts.of(WORDS)[answers.status]}
        if self._options.check_unique:
            columns["unique"] = Texts.of(["yes", "no", ""])[np.where(answers.status, 2, answers.multiple)]
        if batch.table or (kind != "csv" and batch.expected is not None):
            columns["check"] = Texts.of(_VERDICTS)[answers.verdicts]
        if batch.is_soft and kind != "csv":  # A table's columns could not wait for the first soft puzzle.
            columns["overruled"] = cell_names(answers.overruled)
        if kind == "csv":
            return csv_rows(batch, columns, note_columns(batch) if part.has_notes else {}, part.needs_header)
        return json_lines(batch, columns)
