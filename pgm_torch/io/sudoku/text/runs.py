"""Runs of 9x9 puzzles, one a line and perhaps between an id and a rating, parsed in bulk."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pgm_torch.io.sudoku.batches import Batch
from pgm_torch.io.sudoku.bulk import IS_ALPHANUMERIC, SHORTEST_BLOCK, Lines, full_among_puzzles
from pgm_torch.io.sudoku.records import Hints
from pgm_torch.io.sudoku.text.labels import NOTE_ENDS, Labelled
from pgm_torch.io.sudoku.texts import Texts, decode_text

# With its space. Anything longer could be a puzzle itself.
_LONGEST_NOTE = 37


class Run(NamedTuple):
    batch: Batch
    """Its lines count from 0."""
    last: Labelled


def _puzzle_starts(lines: Lines) -> np.ndarray:
    """[L]: where each line's last word of 81 characters starts, or -1."""
    word_starts = np.concatenate([[0], lines.breaks[:-1] + 1])
    found = word_starts[lines.breaks - word_starts == 81]
    starts = np.full(len(lines), -1)
    starts[lines.line_of(found)] = found
    return starts


def _has_plain_notes(lines: Lines, starts: np.ndarray) -> np.ndarray:
    """[L]: what stands around the puzzle is short, and no comment starts before it."""
    raw = lines.raw
    before = starts - lines.starts
    after = lines.ends - starts - 81
    next_word = starts + 81 + len(" ")
    has_comment = raw.take(next_word, mode="clip") == ord("#")
    plain = (before == 0) | (before <= _LONGEST_NOTE) & IS_ALPHANUMERIC[raw[lines.starts]]
    plain &= (after <= _LONGEST_NOTE) | has_comment
    for places in (lines.find("#"), lines.find("/")):
        owners = lines.line_of(places)
        plain[owners[places < starts[owners]]] = False
    controls = lines.breaks[~np.isin(raw[lines.breaks], list(b" \t\n"), kind="table")]
    plain[lines.line_of(controls)] = False
    return plain


def _notes(lines: Lines, starts: np.ndarray, stops: np.ndarray) -> Texts:
    return Texts(lines.raw, starts, stops - starts).strip(NOTE_ENDS.encode())


def find_runs(block: str, source: str, hints: Hints) -> Iterator[Run | str]:
    """The runs in whole lines of text, and what lies between them."""
    if len(block) < SHORTEST_BLOCK or not hints.allow_plain_9x9:
        yield block
        return
    lines = Lines(block)
    starts = _puzzle_starts(lines)
    grids, are_cells = lines.grids_at(starts)
    is_bare = lines.ends - lines.starts == 81
    is_usual = _has_plain_notes(lines, starts) if hints.in_bulk and not is_bare.all() else is_bare
    regular = (starts >= 0) & are_cells & is_usual
    if not hints.as_older_run:
        regular &= ~full_among_puzzles(grids)
    for run in lines.split(regular):
        if isinstance(run, str):
            yield run
            continue
        batch = Batch(source, np.arange(run.stop - run.start), grids[run])
        if hints.keep_text and not is_bare[run].all():
            ids = _notes(lines, lines.starts[run], starts[run])
            ratings = _notes(lines, starts[run] + 81, lines.ends[run])
            if ids.lengths.any() or ratings.lengths.any():
                batch = replace(batch, notes={"id": ids, "rating": ratings})
        last = run.stop - 1
        start = starts[run.stop - 1]
        before = lines.data[lines.starts[last] : start]
        after = lines.data[start + 81 : lines.ends[last]]
        yield Run(batch, Labelled(decode_text(before), decode_text(lines.data[start : start + 81]), decode_text(after)))
