"""Which answers count as right, and which records are refused for their rules."""

import csv
import datetime
import decimal
import json
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pgm_torch import InputError, sudoku
from pgm_torch.io import streams
from tests.cli.sudoku.test_records import GRIDS, PUZZLES, SOLUTIONS, SOLVED, WRITERS, WRONG

PUZZLE, RIGHT = PUZZLES[0], SOLUTIONS[0]
OPEN = "1" + "." * 80


def drawn(line, between=" "):
    return "\n".join(between.join(line[start : start + 9]) for start in range(0, 81, 9))


REPLIES = {
    f"Perhaps\n{drawn(RIGHT)}\n<answer>\n{drawn(WRONG)}\n</answer>": False,
    f"Perhaps\n{drawn(RIGHT)}\n<answer>{SOLUTIONS[1]}</answer>": False,
    f"Perhaps {RIGHT}. <answer>There is none.</answer>": False,
    f"Perhaps {RIGHT}, so \\boxed{{{RIGHT[:80]}}}": False,
    f"<think>{drawn(RIGHT)}</think>I give up.": False,
    f"<think>So far I have\n{drawn(RIGHT)}": False,
    f"<answer>{RIGHT}</answer> No, wait. <answer>{WRONG}</answer>": False,
    f"<answer>{RIGHT}</answer> Correction: \\boxed{{{WRONG}}}": False,
    f"<think>It goes in <answer> tags.\n{drawn(RIGHT)}\nBut wait": False,
    f"Draft:\n{drawn(RIGHT)}\nNo. Final answer:\n{drawn(RIGHT)[:90]}": False,
    f"So r1c3 is \\boxed{{5}}.\n{drawn(RIGHT)}": True,
    f"\\boxed{{{RIGHT}}} is in \\boxed{{}}, and not in <answer></answer> tags.": True,
    "So: " + drawn(RIGHT, "\\,").replace("\n", " \\\\ \\hdashline ").replace("5", "\\color{red}{5}"): True,
    f"<answer>{RIGHT}</answer> For comparison: {WRONG}": True,
    f"<think>Put it in <answer> tags. {WRONG}?</think>\n{drawn(RIGHT)}": True,
    f"Not {WRONG}, but $\\boxed{{\\text{{{RIGHT}}}}}$": True,
    f"First {WRONG}, and mended:\n{drawn(RIGHT, ', ')}": True,
}


def test_only_the_final_answer_counts_in_a_file_and_in_a_call(solve):
    done = solve([{"puzzle": PUZZLE, "response": reply} for reply in REPLIES])
    assert done.column("check") == ["same" if is_right else "wrong" for is_right in REPLIES.values()]
    assert sudoku.check(f"Solve this:\n{drawn(PUZZLE)}", list(REPLIES)).valid.tolist() == list(REPLIES.values())


def test_the_library_takes_strings():
    assert sudoku.solve([PUZZLES[0], drawn(PUZZLES[1])]).grids.equal(SOLVED[:2])
    assert sudoku.check(GRIDS[:3], [RIGHT, float("nan"), None]).valid.tolist() == [True, False, False]
    with pytest.raises(InputError, match=r"puzzles\[1\]: a puzzle of 80 cells"):
        sudoku.solve([PUZZLE, PUZZLE[1:]])
    with pytest.warns(UserWarning, match="suggest killer cages"):
        sudoku.solve(f"A killer sudoku: {OPEN}")


@pytest.mark.parametrize("form", ["csv", "jsonl", "parquet"])
def test_empty_answers_count_against_the_share(solve, form):
    records = [{"puzzle": PUZZLE, "response": reply} for reply in [RIGHT, *["", None, " "] * 13]]
    share = solve(records, form=form).summary()["answers"]["response"]
    assert share == {"checked": 40, "right": 1, "share_right": 1 / 40, "empty": 39}


def test_words_are_judged_only_if_they_show_or_are_said_to_be_answers(solve):
    records = [{"puzzle": PUZZLE, "comment": "A nice one.", "model_a": "I cannot."}] * 2
    assert "answers" not in solve(records).summary()
    done = solve(records, "--answers", "model_a")
    assert done.column("check") == ["wrong"] * 2 and list(done.summary()["answers"]) == ["model_a"]


@pytest.mark.parametrize("form", ["csv", "jsonl", "parquet"])
def test_a_word_for_a_variant_refuses_only_a_puzzle_that_needs_one(solve, form):
    plain = {"puzzle": OPEN, "symmetry_type": "diagonal", "author": "Nicolas Cage", "variant": "classic"}
    records = [plain, plain | {"variant": "thermo"}, plain | {"variant": "thermo", "puzzle": PUZZLE}]
    done = solve(records, form=form)
    assert done.column("status") == ["solved", "malformed", "solved"] and "suggests thermometers" in done.err
    assert solve(records, "--ignore-rule-words", form=form).column("status") == ["solved"] * 3


@pytest.mark.parametrize("order", [1, -1])
def test_a_field_of_other_rules_is_refused_in_any_order(solve, order):
    fields = [("puzzle", PUZZLE), ("diagonals", True), ("arrows", [[1, 2, 3]])]
    done = solve([dict(fields[::order])], "--diagonals", "--ignore-rule-words")
    assert done.column("status") == ["malformed"] and "asks for arrows" in done.err


def test_other_rules_in_words_get_one_warning(solve):
    done = solve([{"puzzle": PUZZLE, "rules": "No two neighbours may add up to ten."}] * 40, "--chunk-size", 7)
    assert set(done.column("status")) == {"solved"} and done.err.count("were not applied") == 1


def test_a_value_is_never_cut_short(solve):
    rows_as_regions = "".join(str(row) * 9 for row in range(1, 10))
    done = solve([{"problem": f"{drawn(PUZZLE)}\n{drawn(rows_as_regions)}"}, {"problem": drawn(PUZZLE)}])
    assert done.column("status") == ["malformed", "solved"] and "map of regions" in done.err


def test_no_record_is_dropped_or_made_up(solve):
    assert solve(f"{PUZZLE}\n" + "".join(f"{each};2.5;anon\n" for each in PUZZLES[1:])).column("solution") == SOLUTIONS
    done = solve(f"Puzzle:\n{drawn(PUZZLE)}\n\nSolution:\n{drawn(SOLUTIONS[1])}\n")
    assert done.column("check") == ["wrong"]


def test_values_are_kept_as_they_came(solve, run):
    groups = {"easy": [{"board": each} for each in PUZZLES[:2]], "hard": [{"board": each} for each in PUZZLES[2:]]}
    assert solve(json.dumps(groups)).column("group") == ["easy", "easy", "hard", "hard"]
    assert solve([{"puzzle": PUZZLE, "note": "  indented"}], form="csv").column("note") == ["  indented"]
    assert solve([{"puzzle": PUZZLE, "loss": [float("nan"), 1]}] * 2).column("loss") == [[None, 1]] * 2
    columns = {
        "puzzle": PUZZLES[:1],
        "bytes": [b"\xff\0"],
        "small": pa.array([3], pa.int8()),
        "day": [datetime.date(2020, 1, 2)],
        "price": [decimal.Decimal("1.50")],
    }
    pq.write_table(pa.table(columns), "in")
    run("sudoku", "solve", "in", "-o", "out.parquet")
    assert pq.read_table("out.parquet").select(list(columns)).equals(pq.read_table("in"))


def test_an_empty_solution_column_gets_ours_in_csv(run):
    WRITERS["jsonl"]([{"puzzle": each, "solution": None} for each in PUZZLES])
    run("sudoku", "solve", "in", "-o", "out.csv")
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    assert [row["solution"] for row in rows] == [row["pgm_solution"] for row in rows] == SOLUTIONS


def test_a_drawing_is_read_alike_as_a_file_as_a_value_and_in_a_prompt(solve, data):
    known = json.loads(data.path("wrong/verdicts/drawings.json").read_text())
    solution = "".join(map(str, sudoku.solve(known["puzzle"]).grids.flatten().tolist()))
    for name, text in known["drawings"].items():
        for given in (text, [{"puzzle": text}], [{"prompt": f"Solve this sudoku:\n{text}\nThink first."}]):
            assert solve(given).column("solution") == [solution], (name, given)


def chat(*turns):
    speakers = ["user", "assistant"] * len(turns)
    return {"messages": [{"role": who, "content": text} for who, text in zip(speakers, [drawn(PUZZLE), *turns])]}


@pytest.mark.parametrize(
    ("record", "verdict"),
    [
        (chat(f"<answer>{RIGHT}</answer>", "Are you sure?", f"Sorry: {WRONG}"), "wrong"),
        (chat(f"<answer>{WRONG}</answer>", "Are you sure?", f"Sorry: {RIGHT}"), "same"),
        (chat(RIGHT, "Thanks!\n" + "-" * 20, "<think>Be kind.</think>Welcome."), "same"),
        (chat([{"type": "reasoning", "text": RIGHT}, {"type": "text", "text": "I give up."}]), "wrong"),
        ({"prompt": f"Solve\n{drawn(PUZZLE)}\nin this form:\n{drawn('x' * 81)}", "reply": SOLUTIONS[1]}, "wrong"),
        ({"prompt": chat("Let me see. <think>")["messages"], "completion": f"</think>{RIGHT}"}, "same"),
        ({"puzzle": PUZZLE, "reasoning": f"Perhaps {WRONG}", "response": RIGHT}, "same"),
        ({"puzzle": PUZZLE, "rollouts": [{"text": RIGHT}, {"text": WRONG}]}, "wrong"),
        ({"puzzle": PUZZLE, "zero_shot_response": WRONG}, "wrong"),
        ({"puzzle": PUZZLE, "response": drawn(RIGHT)[:90]}, "wrong"),
    ],
    ids=range(10),
)
def test_which_text_of_a_record_is_its_answer(record, verdict, solve):
    assert solve([record] * 20).column("check") == [verdict] * 20


def test_a_few_odd_records_do_not_change_a_fields_role(solve):
    records = [{"puzzle": PUZZLE, "responses": [RIGHT, WRONG]}] * 40
    assert solve([{"puzzle": PUZZLE, "responses": []}, *records]).column("check") == [None, *["wrong"] * 40]
    records = [{"prompt": f"Solve\n{drawn(PUZZLE)}", "parsed_board": each} for each in ("0" + WRONG[1:], WRONG, RIGHT)]
    assert solve(records).column("check") == ["wrong", "wrong", "same"]


def test_a_field_that_comes_late_was_empty_before(solve, monkeypatch):
    monkeypatch.setattr(streams, "_BLOCK_BYTES", 5000)
    done = solve([{"puzzle": PUZZLE}] * 900 + [{"puzzle": PUZZLE, "response": RIGHT}] * 100)
    assert done.summary()["answers"]["response"] == {"checked": 1000, "right": 100, "share_right": 0.1, "empty": 900}


@pytest.mark.parametrize(
    "fields",
    [
        {"description": "Cells a king\u2019s move apart differ."},
        {"messages": [{"role": "system", "content": "This is Sudoku X."}]},
        {"tags": ["anti-knight"]},
        {"odd": [{"cell": "R1C1"}]},
        {"lines": [{"type": "renban", "cells": [0, 1]}]},
    ],
    ids=range(5),
)
def test_rules_are_noticed_wherever_they_stand(fields, solve):
    assert solve([{"puzzle": OPEN} | fields] * 20).column("status") == ["malformed"] * 20


def test_a_rule_for_a_whole_document_is_noticed_and_a_files_name_is_no_rule(solve):
    assert solve(json.dumps({"antiknight": True, "puzzles": PUZZLES})).column("status") == ["malformed"] * 4
    assert solve([{"puzzle": PUZZLE, "arrow_file": "0.arrow", "hyper_params": [1]}]).column("status") == ["solved"]
