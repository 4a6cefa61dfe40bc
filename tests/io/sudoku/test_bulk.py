"""Parsing in bulk gives the same records, and the same output, as parsing line by line."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pgm_torch import InputError
from pgm_torch.io import streams
from pgm_torch.io.sudoku import reading, tables
from pgm_torch.io.sudoku.pipeline import read_batches
from pgm_torch.io.sudoku.records import Hints
from pgm_torch.io.sudoku.tables import NOT_GIVEN
from pgm_torch.io.sudoku.texts import Texts
from pgm_torch.io.sudoku.writers.tables import csv_rows, json_lines, notes_of
from tests.io.sudoku.samples import LINES, PUZZLES
from tests.oracles import ANANTHAGOPAL_SOLVED

ROWS = {
    "": "{puzzle}",
    "My set\n": "A{n} {puzzle} 3.{n}",
    "# By hand\n": "Puzzle {n}: {puzzle}\t# café, or a remark that goes on for longer than any rating",
    "quizzes,solutions\n": "{puzzle},{solution}",
    "source;question;answer;rating\n": "café {n};{puzzle};{solution};",
    '"","puzzle","note"\n': '"{n}","{puzzle}","a, b"',
    "id\tpuzzle\n": "#{n}\t{puzzle}",
    "id," + ",".join(f"c{i}" for i in range(81)) + "\n": "{n},{cells}",
    "type,puzzle,prediction,truth,late\n": "classic,{puzzle},{solution},{solution},",
    "\n": '{{"id": {n}, "quiz": "{puzzle}", "meta": {{"type": "classic", "truth": "{solution}"}}, "late": null}}',
    "\n\n": '{{"puzzle": [{cells}], "tags": ["a"], "solution": "{solution}"}}',
}
JUNK = [*'\n",; \t#-=x:/é\xa0\x0b', '""', ",,", " #", "0" * 40, "\n\n", ',"', '"\n', ",=1", f" {ANANTHAGOPAL_SOLVED}"]
JUNK += [
    ANANTHAGOPAL_SOLVED,
    f"\n{ANANTHAGOPAL_SOLVED}\n",
    " killer ",
    ', "cages": [1]',
    f', "late": "{ANANTHAGOPAL_SOLVED}"',
]


def sample(header):
    fields = ({"puzzle": LINES[n % 3], "cells": ",".join(LINES[n % 3]).replace(".", "0"), "n": n} for n in range(90))
    return header + "".join(ROWS[header].format(**each, solution=ANANTHAGOPAL_SOLVED) + "\n" for each in fields)


def outcome(path, **options):
    """All that can be seen of each record, the lines skipped, and how many records were parsed in bulk."""
    hints, records, one_by_one = Hints(**options), [], []
    read = reading._Reader._read

    def counting(reader, record):
        one_by_one.append(record)
        return read(reader, record)

    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(reading._Reader, "_read", counting)
            batches = list(read_batches(path, hints))
    except InputError as error:
        return (str(error), 0), 0
    for batch in batches:
        for one in (batch[index : index + 1] for index in range(len(batch))):
            given = {name: grids.tobytes() for name, grids in one.answers.items() if grids.flat[0] != NOT_GIVEN}
            records.append([one.lines[0], one.puzzles.tobytes(), given, list(one.problems)])
            if hints.keep_text:
                notes = {name: texts for name, texts in notes_of(one, one.notes).items() if texts.lengths[0]}
                records[-1] += csv_rows(one, {"a": Texts.of(["b"])}, notes, True), json_lines(one, {})
    return (records, hints.remarks.skipped_lines), len(records) - len(one_by_one)


@pytest.mark.parametrize("header", ROWS, ids=range(len(ROWS)))
def test_regular_rows_are_parsed_in_bulk(header, save):
    assert outcome(save(sample(header)), keep_text=True)[1] >= 88


@settings(max_examples=300)
@given(st.sampled_from(list(ROWS)), st.integers(0, 10**6), st.booleans())
def test_both_paths_agree(save, header, seed, keep_text):
    text, rng = sample(header), np.random.default_rng(seed)
    for _ in range(rng.integers(6)):
        place = int(rng.integers(len(text)))
        place = text.find("\n", place) + rng.integers(-2, 4) if rng.random() < 0.5 else place
        text = text[:place] + JUNK[rng.integers(len(JUNK))] + text[place + rng.choice([0, 0, 1, 30, 81]) :]
    path = save(text)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(streams, "_BLOCK_BYTES", 6000)
        in_bulk = outcome(path, keep_text=keep_text)[0]
        patch.setattr(tables, "SHORTEST_RUN", 10**9)
        one_by_one, taken_in_bulk = outcome(path, keep_text=keep_text)
        for ours, theirs in zip(one_by_one[0], in_bulk[0], strict=True):
            assert ours == theirs
        assert one_by_one[1] == in_bulk[1] and taken_in_bulk <= 0


@pytest.mark.parametrize("values", [LINES, PUZZLES.tolist(), PUZZLES.flatten(1).tolist()], ids=range(3))
def test_json_in_bulk(values, save):
    for text in (json.dumps(values * 20, indent=1), "\n".join(map(json.dumps, values * 20))):
        if text.startswith("["):
            (records, _), taken_in_bulk = outcome(save(text))
            assert [record[1] for record in records] == [grid.numpy().tobytes() for grid in PUZZLES] * 20
            assert taken_in_bulk == 60
