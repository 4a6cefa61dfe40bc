"""Regions, cages and diagonals that come from the records."""

import json
from pathlib import Path

import numpy as np
import pytest

from pgm_torch import InputError, sudoku
from tests.cli.sudoku.test_records import PUZZLES, SOLUTIONS, WRITERS

# Each puzzle has one solution under its rules, and another one or several without them.
KILLER = "1234341221434321"
CAGES = [(1, [0]), (5, [1, 2]), (6, [3, 7]), (5, [4, 8]), (5, [5, 9]), (4, [10]), (7, [12, 13]), (1, [15])]
REGIONS = "1112211222333345344455554"
IRREGULAR = sudoku.generate(1, regions=np.array(list(REGIONS), int).reshape(5, 5))
FIVE = "".join(map(str, IRREGULAR.flatten().tolist()))
FIVE_SOLVED = "".join(
    map(str, sudoku.solve(IRREGULAR, regions=np.array(list(REGIONS), int).reshape(5, 5)).grids.flatten().tolist())
)
CELLS = {
    "pairs from 0": lambda cell: list(divmod(cell, 4)),
    "pairs from 1": lambda cell: [cell // 4 + 1, cell % 4 + 1],
    "numbers from 0": lambda cell: cell,
    "numbers from 1": lambda cell: cell + 1,
    "names": lambda cell: f"r{cell // 4 + 1}c{cell % 4 + 1}",
    "objects": lambda cell: {"row": cell // 4, "col": cell % 4},
}


def cages(name=CELLS["names"], given=CAGES):
    return [{"sum": total, "cells": list(map(name, cells))} for total, cells in given]


@pytest.mark.parametrize("name", CELLS)
def test_every_way_to_name_a_cell(name, solve):
    done = solve([{"puzzle": "." * 16, "variant": "killer", "cages": cages(CELLS[name])}] * 2, "--check-unique")
    assert done.column("solution") == [KILLER] * 2 and done.column("unique") == ["yes"] * 2


@pytest.mark.parametrize("form", WRITERS)
def test_each_record_has_its_own_rules_and_size(form, solve):
    rows = "\n".join(FIVE_SOLVED[start : start + 5] for start in range(0, 25, 5))
    blank = {"puzzle": "", "regions": "", "cages": "", "reply": ""}
    records = [
        blank | {"puzzle": FIVE, "regions": REGIONS, "reply": f"It is\n{rows}\nI think."},
        blank | {"puzzle": "." * 16, "cages": json.dumps(cages()), "reply": "4321214334121234"},
        blank | {"puzzle": PUZZLES[0], "reply": SOLUTIONS[0]},
        blank | {"puzzle": "." * 16, "cages": str(cages(CELLS["pairs from 0"])), "reply": KILLER},
    ]
    done = solve(records * 10, form=form)
    assert done.column("solution") == [FIVE_SOLVED, KILLER, SOLUTIONS[0], KILLER] * 10
    assert done.column("check") == ["same", "wrong", "same", "same"] * 10


def test_regions_in_every_form_and_killers_with_no_clues(solve):
    labels = np.array(list(REGIONS), int).reshape(5, 5)
    lists = [np.argwhere(labels == label).tolist() for label in range(1, 6)]
    letters = "\n".join("".join(chr(96 + label) for label in row) for row in labels)
    forms = [
        (labels - 1).tolist(),
        labels.ravel().tolist(),
        lists,
        letters,
        letters.split(),
        int(REGIONS),
        dict(zip("abcde", lists)),
    ]
    records = [{"board": IRREGULAR[0].tolist(), "rules": {"regions": each}} for each in forms]
    assert solve(records).column("solution") == [FIVE_SOLVED] * 7
    whole = cages(given=[*CAGES, (1, [6]), (3, [11]), (2, [14])])
    assert solve([{"id": 1, "cages": whole}] * 2).column("solution") == [KILLER] * 2
    shared = {"cages": cages(), "puzzles": ["." * 16, "1" + "." * 15, "." * 16]}
    assert solve(json.dumps(shared)).column("solution") == [KILLER] * 3
    with open("in", "wb") as file:
        np.savez(file, puzzles=IRREGULAR.repeat(2, 1, 1), regions=labels)
    puzzles, rules = sudoku.read("in", with_rules=True)
    assert "".join(map(str, sudoku.solve(puzzles, **rules).grids[1].flatten().tolist())) == FIVE_SOLVED


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"cages": cages(given=[(3, [0, 1]), (5, [1, 2])])}, "overlap at r1c2"),
        ({"cages": [{"sum": 3, "cells": [[0, 0], [0, 4]]}]}, "0, 4 is outside the 4x4 grid"),
        ({"cages": [{"sum": 3, "cells": [[1, 1], [1, 2]]}]}, "from 0 or from 1"),
        ({"cages": [{"sum": "three", "cells": ["r1c1"]}]}, "whole number"),
        ({"cages": [{"op": "*", "target": 3, "cells": ["r1c1"]}]}, "expected a cage"),
        ({"regions": "1111122233334444"}, "needs 4 cells"),
        ({"regions": "111222233334444"}, "15 labels"),
        ({"regions": "".join(str(row) * 6 for row in range(6))}, "has 36 cells, and the puzzle 16"),
        ({"regions": 1.11112e80}, "rounded"),
        ({"regions": "1122"}, "4 labels"),
        ({"regions": "1122112233443344", "extra_regions": [[5, 6, 9, 10]]}, "asks for extra regions"),
        ({"cages": cages(), "little_killers": [{"sum": 3}]}, "asks for little killer"),
        ({"cages": cages(), "killer_cages": cages()[:1]}, "other rules"),
        ({"cages": [{"type": "product", "value": 3, "cells": ["r1c1"]}]}, "expected a cage"),
        ({"cages": [[0] * 4] * 4, "cage_sums": [[0] * 4] * 4}, "a cage has 16 cells"),
        ({"diagonal-": True, "diagonal+": False}, "asks for diagonals"),
        ({"cages": cages(), "arrows": [[0, 1]]}, "asks for arrows"),
    ],
)
def test_bad_rules_cost_one_record(fields, cause, solve):
    done = solve([{"puzzle": "." * 16} | fields, {"puzzle": "." * 16, "cages": cages()}])
    assert done.column("solution") == [None, KILLER] and done.column("status")[0] == "malformed" and cause in done.err


def test_a_flag_says_where_cells_count_from(solve):
    records = [{"puzzle": "." * 16, "cages": [[3, [[1, 1]]]]}] * 2
    assert [solve(records, "--cells-from", first).column("solution")[0][cell] for first, cell in ((0, 5), (1, 0))] == [
        "3"
    ] * 2
    with pytest.raises(InputError, match="with_rules"):
        sudoku.read("in", cells_from=0)


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet"])
def test_generated_variants_carry_their_rules_to_solve_and_rate(suffix, run):
    Path("map").write_text(REGIONS)
    for flags in (["--regions", "map"], ["--diagonals", "--size", 6, "--box", "2x3"]):
        run("sudoku", "generate", "--count", 20, "--difficulty", "hidden", *flags, "-o", f"in.{suffix}")
        summary = run("sudoku", "solve", f"in.{suffix}", "--check-unique", "--json").summary()
        assert (summary["solved"], summary["multiple"]) == (20, 0)
        assert run("sudoku", "rate", f"in.{suffix}").out == "hidden 0 unique\n" * 20


def test_rating_keeps_every_record(run):
    records = [{"puzzle": each} for each in (PUZZLES[0], "." * 81, "11" + "." * 79, "123")]
    WRITERS["jsonl"]([*records, {"puzzle": "." * 16, "cages": cages()}])
    done = run("sudoku", "rate", "in", "--format", "jsonl")
    rated = list(map(json.loads, done.out.splitlines()))
    assert [each["status"] for each in rated] == ["unique", "multiple", "unsolvable", "malformed", "malformed"]
    assert rated[1]["difficulty"] == "guessing" and rated[1]["guesses"] > 0 and done.status == 1


@pytest.mark.parametrize("name", ["killer", "irregular"])
def test_published_variants(name, solve, data):
    done = solve(data.path(f"sudoku/{name}.jsonl").read_text(), "--check-unique")
    assert done.status == 0 and set(done.column("status")) == {"solved"}
    assert all(each["pgm_solution"] == each["solution"] for each in done.records if each["unique"] == "yes")


def test_rules_that_stand_apart_from_the_puzzles(solve):
    def keeps_a_diagonal(done):
        return [len(set(each[::5])) == 4 for each in done.column("solution")]

    assert keeps_a_diagonal(solve(json.dumps({"meta": {"diagonals": True}, "puzzles": ["." * 16] * 3}))) == [True] * 3
    frame = {"columns": ["puzzle", "region_ids"], "data": [[FIVE, REGIONS]] * 2}
    assert solve(json.dumps(frame)).column("solution") == [FIVE_SOLVED] * 2
    assert len(solve([{"size": 6, "cages": cages()[:2]}] * 2).column("solution")[0]) == 36
    with open("in", "wb") as file:
        np.savez(file, cages=-np.ones((2, 4, 4)), cage_sums=np.zeros((2, 4, 4)), diagonals=True)
    assert set(sudoku.read("in", with_rules=True)[1]) == {"cages", "cage_sums", "extra_regions"}
