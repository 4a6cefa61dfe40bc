"""`pgm-torch sudoku rate`."""

from argparse import Namespace
from collections import Counter
from functools import partial

import numpy as np
import torch

from pgm_torch import sudoku
from pgm_torch.cli import ranks
from pgm_torch.cli.console import is_leader, note, summarize
from pgm_torch.cli.devices import choose_device
from pgm_torch.cli.runs import Job, Outcome, run_in_chunks
from pgm_torch.cli.sudoku.answers import output_format
from pgm_torch.cli.sudoku.flags import DIFFICULTIES, READING
from pgm_torch.cli.sudoku.input import (
    Part,
    Rules,
    by_kind,
    from_files,
    reading_hints,
    rules_for,
    settle_chunk,
    split_into_chunks,
)
from pgm_torch.common.errors import InputError
from pgm_torch.common.tensors import to_numpy
from pgm_torch.io.journal import companions
from pgm_torch.io.output import check_outputs
from pgm_torch.io.sudoku.texts import Texts, as_lines
from pgm_torch.io.sudoku.writers.formats import Format
from pgm_torch.io.sudoku.writers.tables import csv_rows, json_lines, notes_of, parquet_part

# By the number of solutions, and then for the records that get no rating.
_STATUSES = ("unsolvable", "unique", "multiple", "malformed")
_MALFORMED = 3
_CHUNK_SIZES = [16_384, 256, 8]
_NOT_RATED = "killer cages and soft clues are not rated"


def _can_be_rated(part: Part) -> bool:
    return bool(part.batch.size) and not part.batch.is_soft and "cages" not in part.batch.rules


def _rate(parts: list[Part], rules: Rules, device: torch.device, remarks: list[str]) -> np.ndarray:
    """[3, B]: the status, the difficulty and the guesses."""
    puzzles = np.concatenate([part.batch.puzzles for part in parts])
    if not _can_be_rated(parts[0]):
        return np.full((3, len(puzzles)), _MALFORMED)
    keywords, remark = rules_for(parts, puzzles, rules)
    remarks += [remark] if remark else []
    rating = sudoku.rate(puzzles, device=device, **keywords)
    fields = sudoku.count_solutions(puzzles, device=device, **keywords), rating.difficulty, rating.guesses
    return np.stack(list(map(to_numpy, fields)))


def _write(part: Part, ratings: np.ndarray, form: Format) -> bytes:
    batch, (status, difficulty, guesses) = part.batch, ratings
    is_rated = status != _MALFORMED
    columns = {
        "difficulty": Texts.of(DIFFICULTIES)[difficulty].only(is_rated),
        "guesses": Texts.of(list(map(str, guesses.tolist()))).only(is_rated),
        "status": Texts.of(_STATUSES)[status],
    }
    if form.kind == "lines":
        return as_lines(list(columns.values()) if is_rated.all() else [columns["status"]], " ")
    if form.kind == "csv":
        return csv_rows(batch, columns, {} if batch.header else notes_of(batch, part.notes), part.needs_header)
    return parquet_part(batch, columns) if form.kind == "parquet" else json_lines(batch, columns)


def _work(rules: Rules, form: Format, device: torch.device, chunk: list[Part]) -> Outcome:
    chunk = settle_chunk(chunk, rules)
    remarks = [f"{part.batch.source}: {remark}" for part in chunk for remark in part.batch.remarks]
    found, tally, warnings = dict[int, np.ndarray](), Counter[str](), list[str]()
    for parts in by_kind(chunk):
        ends = np.cumsum([len(part.batch) for part in parts])
        found |= dict(zip((part.first for part in parts), np.split(_rate(parts, rules, device, remarks), ends, 1)))
    for part in chunk:
        status, difficulty, _ = found[part.first]
        tally.update(dict(zip(_STATUSES, np.bincount(status).tolist())))
        tally.update(dict(zip(DIFFICULTIES, np.bincount(difficulty[status == 1]).tolist())))
        problems = part.batch.problems or [_NOT_RATED] * len(part.batch) * (not _can_be_rated(part))
        warnings += [f"{part.batch.source}:{line}: {text}" for line, text in zip(part.batch.lines, problems)]
    return Outcome(b"".join(_write(part, found[part.first], form) for part in chunk), tally, warnings, remarks)


@ranks.connect_ranks()
def run(options: Namespace) -> int:
    inputs = [*options.files, options.config, options.regions, options.extra_regions]
    check_outputs([options.output, *companions(options.output)], inputs)
    rules, form = Rules(options), output_format(options)
    if form.kind == "npy":
        raise InputError("ratings are written as lines, CSV, JSON or Parquet, and not as an array")
    hints = reading_hints(options, rules, form)
    settings = {name: getattr(options, name) for name in READING} | {"the format": form, "regions": rules.checksums}
    chunks = partial(split_into_chunks, from_files(options, hints, defers=False), form.keeps_text)
    finish = form.finish if form.needs_finishing else None
    work = partial(_work, rules, form, choose_device(options.device, 0))
    job = Job("puzzles", settings, lambda _: {"chunk_sizes": _CHUNK_SIZES}, chunks, work, finish, may_read_ahead=False)
    tally = run_in_chunks(job, options, options.output)
    for text in (*hints.remarks.notes, *hints.remarks.skipped):
        note(text)
    facts = {"puzzles": sum(tally[word] for word in _STATUSES)}
    facts |= {word: tally[word] for word in (*DIFFICULTIES, *_STATUSES) if word != "unique"}
    counts = ", ".join(f"{count:,} {word}" for word, count in facts.items() if count and word != "puzzles")
    if is_leader():
        summarize(options, f"{facts['puzzles']:,} puzzles: {counts or 'none'}", facts)
    return int(tally["malformed"] > 0 and is_leader())
