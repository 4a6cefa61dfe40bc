"""Solving one chunk of the sudoku command's input, judging the answers beside it, and writing ours."""

from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pgm_torch import sudoku
from pgm_torch.cli.console import options_set, warn
from pgm_torch.cli.runs import Outcome
from pgm_torch.cli.sudoku.device import DeviceChoice
from pgm_torch.cli.sudoku.flags import SOLVER_OPTIONS
from pgm_torch.cli.sudoku.input import Part, Rules, by_kind, rules_for, settle_chunk
from pgm_torch.common.errors import InputError
from pgm_torch.common.progress import work_clock
from pgm_torch.common.tensors import to_numpy
from pgm_torch.io.sudoku.fields.names import names_replies
from pgm_torch.io.sudoku.tables import NOT_GIVEN, Batch, rules_of
from pgm_torch.io.sudoku.texts import Texts
from pgm_torch.io.sudoku.writers.formats import (
    Format,
    answer_lines,
    array_bytes,
    cell_names,
    choose_format,
    puzzle_texts,
)
from pgm_torch.io.sudoku.writers.tables import csv_rows, json_lines, late_keys, notes_of, parquet_part
from pgm_torch.sudoku import Status
from pgm_torch.sudoku.api import backend_in_use

# From the best to the worst, after the first. "Same" means the same as our solution.
_VERDICTS = ("", "same", "also valid", "wrong")
_UNCHECKED, _SAME, _ALSO_VALID, _WRONG = range(4)
# In a run's tally, these stand before the name of a field.
_CHECKED_IN = "checked in "
_WRONG_IN = "wrong in "
_EMPTY_IN = "empty in "

_Verdicts = Mapping[str, np.ndarray]
"""For each field that holds answers, an index into `_VERDICTS` for each record."""
# By status, with one more for records that could not be read.
WORDS = (*(status.name.lower().replace("_", " ") for status in Status), "malformed")
_LATE_KEYS = (
    "some keys first appear after the CSV header was written, and are kept as JSON in one more cell; "
    ".jsonl output keeps them as they are"
)


def _given_answers(batches: Sequence[Batch], name: str, shape: tuple[int, ...]) -> np.ndarray:
    absent = np.broadcast_to(np.uint8(NOT_GIVEN), shape)
    return np.concatenate([batch.answers.get(name, absent[: len(batch)]) for batch in batches])


def _are_valid(grids: np.ndarray, puzzles: np.ndarray, rules: dict[str, Any], chosen: np.ndarray) -> np.ndarray:
    """Whether the `chosen` grids solve their puzzles."""
    if not len(chosen):
        return np.zeros(0, bool)
    clues = puzzles[chosen]
    if clues.ndim == 4:  # Soft clues allow every digit that they give any probability.
        clues = clues > 0
    return to_numpy(sudoku.check(clues, grids[chosen], **rules_of(rules, chosen)).valid)


def judge(
    batches: Sequence[Batch], puzzles: np.ndarray, ours: np.ndarray, is_solved: np.ndarray, rules: dict[str, Any]
) -> _Verdicts:
    """An answer that differs from `ours` [B, N, N] is judged by the rules."""
    verdicts = {}
    for name in dict.fromkeys(name for batch in batches for name in batch.answers):
        given = _given_answers(batches, name, ours.shape)
        found = np.where(is_solved, _SAME, _UNCHECKED)
        found[np.flatnonzero(given != ours) // ours[0].size] = _UNCHECKED
        others = np.flatnonzero((given[:, 0, 0] != NOT_GIVEN) & (found != _SAME))
        found[others] = np.where(_are_valid(given, puzzles, rules, others), _ALSO_VALID, _WRONG)
        verdicts[name] = found
    return verdicts


def _worst(verdicts: _Verdicts, count: int) -> np.ndarray:
    return np.max([np.full(count, _UNCHECKED), *verdicts.values()], 0)


def _count_verdicts(verdicts: _Verdicts, batch: Batch, tally: Counter[str], warnings: list[str]) -> None:
    worst = _worst(verdicts, len(batch))
    tally.update(checked=int(np.count_nonzero(worst)), mismatched=int((worst == _WRONG).sum()))
    tally.update(same=int((worst == _SAME).sum()))
    for name in batch.expected_answers if batch.size else ():
        tally[_EMPTY_IN + name] += len(batch) - int(np.count_nonzero(verdicts.get(name, 0)))
        tally[_EMPTY_IN + name] += batch.earlier_empty.get(name, 0)
    for name, found in verdicts.items():
        wrong_lines = batch.lines[found == _WRONG].tolist()
        tally.update({_CHECKED_IN + name: int(np.count_nonzero(found)), _WRONG_IN + name: len(wrong_lines)})
        warnings += [f"{batch.source}:{line}: mismatch: {name!r} does not solve the puzzle" for line in wrong_lines]


def _check_columns(verdicts: _Verdicts, fields: Sequence[str], count: int) -> dict[str, Texts]:
    """`check` has a record's worst verdict. Where several `fields` hold answers, each has a column of its own too."""
    columns = {"check": _worst(verdicts, count)}
    if len(fields) > 1:
        columns |= {f"check_{name}": verdicts.get(name, np.full(count, _UNCHECKED)) for name in fields}
    return {name: Texts.of(_VERDICTS)[found] for name, found in columns.items()}


def shares_right(tally: Counter[str]) -> dict[str, dict[str, float]]:
    """For each field of answers, how many there are, and how many of those are right and how many empty.

    A field that is empty throughout counts only if it is named for replies. Otherwise it is a place for our solution.
    """
    shares = {}
    starts = (_CHECKED_IN, _EMPTY_IN)
    for name in dict.fromkeys(key.removeprefix(start) for key in tally for start in starts if key.startswith(start)):
        given, empty = tally[_CHECKED_IN + name], tally[_EMPTY_IN + name]
        if given or (empty and names_replies(name)):
            right = given - tally[_WRONG_IN + name]
            shares[name] = {"checked": given + empty, "right": right, "share_right": right / (given + empty)}
            shares[name] |= {"empty": empty} if empty else {}
    return shares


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
    verdicts: _Verdicts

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
        _count_verdicts(answers.verdicts, batch, outcome.tally, outcome.warnings)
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
            columns |= _check_columns(answers.verdicts, batch.checked_fields, len(batch))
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
            checks = _check_columns(answers.verdicts, part.checked_fields, len(batch))
        if batch.header:
            return csv_rows(batch, columns | checks, {}, part.needs_header)
        return csv_rows(batch, columns, notes_of(batch, part.notes) | checks, part.needs_header)
