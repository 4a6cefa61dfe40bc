"""Parsing in bulk gives the same records, and the same output, as parsing line by line."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pgm_torch import InputError
from pgm_torch.io import streams
from pgm_torch.io.sudoku import bulk
from pgm_torch.io.sudoku.output.writer import csv_rows, json_lines, note_columns
from pgm_torch.io.sudoku.reader import read_batches
from pgm_torch.io.sudoku.records import NOT_GIVEN, Hints
from pgm_torch.io.sudoku.texts import Texts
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
}
JUNK = [*'\n",; \t#-=x:/é\xa0\x0b', '""', ",,", " #", "0" * 40, "\n\n", ',"', '"\n', ",=1", f" {ANANTHAGOPAL_SOLVED}"]


def sample(header):
    fields = ({"puzzle": LINES[n % 3], "cells": ",".join(LINES[n % 3]).replace(".", "0"), "n": n} for n in range(90))
    return header + "".join(ROWS[header].format(**each, solution=ANANTHAGOPAL_SOLVED) + "\n" for each in fields)


def outcome(path, **options):
    """All that can be seen of each record, the lines skipped, and how many records were parsed in bulk."""
    hints, records, in_bulk = Hints(**options), [], 0
    try:
        for batch in read_batches(path, hints):
            in_bulk += len(batch) * (not batch.records)
            for one in (batch[index : index + 1] for index in range(len(batch))):
                given = None if one.expected is None or one.expected.flat[0] == NOT_GIVEN else one.expected.tobytes()
                records.append([one.lines[0], one.puzzles.tobytes(), given, "".join(r.problem for r in one.records)])
                if hints.keep_text:
                    notes = {} if one.table else note_columns(one)
                    records[-1] += csv_rows(one, {"a": Texts.of(["b"])}, notes, True), json_lines(one, {})
    except InputError as error:
        records.append(str(error))
    return (records, hints.skipped.lines), in_bulk


@pytest.mark.parametrize("header", ROWS, ids=range(len(ROWS)))
def test_regular_rows_are_parsed_in_bulk(header, save):
    assert outcome(save(sample(header)), keep_text=True)[1] >= 89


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
        patch.setattr(bulk, "_SHORTEST_RUN", 10**9)
        assert outcome(path, keep_text=keep_text) == (in_bulk, 0)


@pytest.mark.parametrize("values", [LINES, PUZZLES.tolist(), PUZZLES.flatten(1).tolist()], ids=range(3))
def test_json_in_bulk(values, save):
    for text in (json.dumps(values, indent=1), "\n".join(map(json.dumps, values))):
        if text.startswith("["):
            assert outcome(save(text)) == (outcome(save(text), in_bulk=False)[0], 3)
