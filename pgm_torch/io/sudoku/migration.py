"""All that it takes to resume a run which an earlier release began.

Such a run goes on with the records and the columns that it began with. Its checksum depended on how that release
happened to cut the input, so the input is instead held to the solutions that the run has saved.
"""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from pgm_torch.common.errors import InputError
from pgm_torch.io.journal import companions
from pgm_torch.io.sudoku.fields.names import names_solutions
from pgm_torch.io.sudoku.grids.bulk import plain_grids
from pgm_torch.io.sudoku.grids.values import GridReader
from pgm_torch.io.sudoku.records import NOTES_OF_A_LINE, Grid, Hints
from pgm_torch.io.sudoku.tables import Batch
from pgm_torch.io.sudoku.texts import decode_text
from pgm_torch.io.sudoku.writers.formats import Format
from pgm_torch.io.tables import table_rows

# The last versions of the progress file whose runs kept no notes, and no fields but a table's.
_NO_NOTES, _NO_FIELDS = 1, 2
_OUR_HEADING = re.compile("(pgm_)*solution")


def chunk_sizes_of_version_1(method: str) -> list[int]:
    """It stored no plan."""
    return [65_536 if method == "exact" else 2048, 1024, 16]


def _with_one_answer(batch: Batch) -> Batch:
    names = [name for name in batch.answers if names_solutions(name)]
    if not names and not batch.has_objects:
        names = list(batch.answers)
    return replace(
        batch, answers={name: batch.answers[name] for name in names[:1]}, checked_fields=(), expected_answers=()
    )


def _solutions_in_csv(lines: Iterator[str]) -> Iterator[str]:
    first = next(lines, "")
    delimiter = next((mark for mark in ",;\t" if re.search(f"solution{mark}(pgm_)*status", first)), ",")
    place = 0
    for row, *_ in table_rows(chain([first], lines), delimiter, lambda *_: False):
        ours = [
            at
            for at, (heading, then) in enumerate(pairwise(row))
            if _OUR_HEADING.fullmatch(heading) and then.endswith("status")
        ]
        if ours:
            place = ours[-1]
        else:
            yield row[place] if place < len(row) else ""


def _saved_solutions(partial: Path, kind: str) -> Iterator[Any]:
    """One for each record. Anything that is no full grid stands for a record that was not solved."""
    with partial.open("rb") as file:
        lines = map(decode_text, file)
        if kind == "npy":
            while file.peek(1):
                yield from (grid.ravel().tolist() for grid in np.lib.format.read_array(file))
        elif kind == "csv":
            yield from _solutions_in_csv(lines)
        elif kind == "lines":
            yield from (line.strip().removesuffix(" multiple") for line in lines)
        else:
            yield from ("".join(re.findall(r'"(?:pgm_)*solution": (?:"([^"]*)"|null)', line)[-1:]) for line in lines)


def _keep_their_clues(solutions: list[Any], batch: Batch) -> bool:
    if len(solutions) < len(batch):
        return False
    if not batch.size or batch.puzzles.ndim != 3:
        return True
    grids, are_grids = plain_grids(solutions)
    if batch.size != 9 or batch.alphabet:
        reader = GridReader(Hints(alphabet=batch.alphabet or None))
        found = [reader.answer(solution, Grid()).cells for solution in solutions]
        are_grids = np.array([len(cells) == batch.size**2 for cells in found])
        grids = np.array([list(cells.ljust(batch.size**2, b"\0")[: batch.size**2]) for cells in found]).reshape(
            batch.puzzles.shape
        )
    differs = (batch.puzzles != grids) & (batch.puzzles > 0)
    return not (differs.any((1, 2)) & are_grids & grids.all((1, 2))).any()


class OlderRun:
    """For a progress file of any version before today's."""

    def __init__(self, version: int, output: str) -> None:
        self._version, self._output = version, output

    def format(self, form: Format, is_asked_for: bool) -> Format:
        """The first two releases wrote lines under a name that ends in .parquet."""
        is_lines = self._version <= _NO_FIELDS and form.kind == "parquet" and not is_asked_for
        return form._replace(kind="lines") if is_lines else form

    def written_as(self, form: Format, is_csv: bool) -> Format:
        return Format("csv" if is_csv else "lines") if self._version <= _NO_NOTES else form

    def hints(self, hints: Hints) -> Hints:
        hints = replace(hints, names_groups=False, applies_rules=False)
        return hints if self._version > _NO_FIELDS else replace(hints, looks_for_rules=False, joins_solutions=False)

    def batches(self, batches: Iterable[Batch], statuses: Sequence[str], kind: str) -> Iterator[Batch]:
        """As that release would have given them. Raises `InputError` if they are not those that it solved."""
        partial, record = companions(self._output)
        # Under torchrun, only the first rank need see these files.
        tally = json.loads(record.read_bytes())["tally"] if record.exists() else {}
        saved, saved_records = _saved_solutions(partial, kind), sum(tally.get(status, 0) for status in statuses)
        for batch in batches:
            done = batch[:saved_records]
            saved_records -= len(done)
            if len(done) and not _keep_their_clues(list(islice(saved, len(done))), done):
                raise InputError("cannot resume: the input is not that of the earlier run. Run again without --resume")
            if self._version <= _NO_FIELDS:
                is_of_a_line = self._version > _NO_NOTES and set(batch.notes) >= set(NOTES_OF_A_LINE)
                notes = NOTES_OF_A_LINE if is_of_a_line else ()
                batch = replace(_with_one_answer(batch), header=batch.header if batch.has_rows else None, notes=notes)
            yield batch
