"""What holds for records in every form of file."""

import csv
import gzip
import io
import json
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

from pgm_torch import InputError, sudoku
from pgm_torch.io import streams
from pgm_torch.io.sudoku.writers.formats import grid_lines
from tests.io.sudoku.samples import rows

COUNT = 4
GRIDS = sudoku.generate(COUNT, clues=36)
SOLVED = sudoku.solve(GRIDS).grids
PUZZLES, SOLUTIONS = (grid_lines(grids.numpy()).decode().split() for grids in (GRIDS, SOLVED))
WRONG = SOLUTIONS[0][1] + SOLUTIONS[0][0] + SOLUTIONS[0][2:]


def write_csv(records):
    text = io.StringIO()
    writer = csv.DictWriter(text, list(records[0]))
    writer.writeheader()
    writer.writerows(records)
    Path("in").write_text(text.getvalue())


def write_workbook(records):
    book = openpyxl.Workbook()
    for row in [list(records[0]), *(list(record.values()) for record in records)]:
        book.active.append(row)
    book.save("in")


def as_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


WRITERS = {
    "csv": write_csv,
    "xlsx": write_workbook,
    "json": lambda records: Path("in").write_text(json.dumps(records, indent=1)),
    "wrapped": lambda records: Path("in").write_text(json.dumps({"summary": {"n": 4}, "results": records})),
    "jsonl": lambda records: Path("in").write_text(as_lines(records)),
    "fenced": lambda records: Path("in").write_text(f"Here you are:\n```json\n{json.dumps(records)}\n```\nEnjoy!\n"),
    "parquet": lambda records: pq.write_table(pa.Table.from_pylist(records), "in"),
}


@pytest.fixture
def solve(run):
    return lambda *flags: run("sudoku", "solve", "in", "--json", *flags)


@pytest.fixture(params=WRITERS)
def write(request, run):
    return WRITERS[request.param]


def read_objects(text):
    return [json.loads(line) for line in text.splitlines()]


def test_every_answer_is_checked_and_every_field_is_kept(write, solve):
    replies = [f"I think\n{WRONG}", "No idea, sorry.", "So:\n" + "\n".join(rows(SOLUTIONS[2], " ")) + "\nDone.", ""]
    records = [
        {"id": f"n{n}", "out": replies[n], "task": "Solve:\n" + "\n".join(rows(PUZZLES[n], ",")), "x": SOLUTIONS[n]}
        for n in range(COUNT)
    ]
    write(records)
    done = solve("--format", "jsonl")
    assert done.status == 1 and done.summary()["answers"] == {
        "out": {"checked": 4, "right": 1, "share_right": 1 / 4, "empty": 1},
        "x": {"checked": 4, "right": 4, "share_right": 1},
    }
    as_table = list(csv.DictReader(io.StringIO(solve("--format", "csv").out)))
    for output in (read_objects(done.out), as_table):
        assert [{key: row[key] for key in records[0]} for row in output] == records
        assert [row["solution"] for row in output] == SOLUTIONS
        assert [row["check"] for row in output] == ["wrong", "wrong", "same", "same"]
        assert [row["check_x"] for row in output] == ["same"] * COUNT


def test_column_names_the_puzzles_field(write, solve):
    write([{"puzzle": one, "harder": other} for one, other in zip(PUZZLES, PUZZLES[::-1])])
    assert solve().out.split() == SOLUTIONS and solve("--column", "Harder").out.split() == SOLUTIONS[::-1]
    done = solve("--column", "hard")
    assert done.status == 2 and "did you mean 'harder'" in done.err


def test_a_bad_value_costs_one_record(write, solve):
    write([{"n": "a", "quiz": str(value)} for value in ([["n/a", *[0] * 8]] + [[0] * 9] * 8, [], *GRIDS[2:].tolist())])
    assert solve().out.split() == ["malformed", "malformed", *SOLUTIONS[2:]]


@pytest.mark.parametrize(
    ("field", "plain", "variant", "name"),
    [
        ("arrows", "[]", "[[0, 1, 9]]", "arrows"),
        ("antiKnight", "false", "true", "knight"),
        ("rules", "Normal sudoku rules apply.", "Digits rise along each thermometer.", "thermometers"),
        ("variant", "classic", "diagonal", "--diagonals"),
    ],
)
def test_unknown_rules_are_refused_by_name(field, plain, variant, name, write, solve):
    cases = [(PUZZLES[0], plain), (PUZZLES[0], variant), ("." * 81, plain), ("." * 81, variant)]
    write(
        [
            {"puzzle": puzzle, "difficulty": "killer", "symmetry_type": "diagonal", field: value}
            for puzzle, value in cases
        ]
    )

    def refused(*flags):
        return [line == "malformed" for line in solve(*flags).out.split()]

    is_in_words = field in ("rules", "variant")
    assert refused() == [False, not is_in_words, False, True] and name in solve().err
    assert refused("--ignore-rule-words") == [False, not is_in_words] * 2
    assert refused("--diagonals")[3] == (name != "--diagonals")


@pytest.mark.parametrize(("offset", "numbering"), [(-1, "zero-based"), (1, "plus-one")])
def test_other_numberings(offset, numbering, write, solve):
    puzzles, solutions = (grids.long() + offset for grids in (GRIDS, SOLVED))
    write([{"x": str(one), "y": str(other)} for one, other in zip(puzzles.tolist(), solutions.tolist())])
    done = solve()
    assert done.out.split() == SOLUTIONS and "--numbering" in done.err and done.summary()["answers"]["y"]["right"] == 4
    assert "--numbering" not in solve("--numbering", numbering).err
    assert solve("--numbering", "standard").out.split() != SOLUTIONS


@pytest.mark.parametrize("offset", [-1, 1])
def test_other_numberings_in_text_and_arrays(offset, solve):
    puzzles, solutions = (grids.numpy().astype(int) + offset for grids in (GRIDS, SOLVED))
    for save in (
        lambda file: np.save(file, puzzles),
        lambda file: np.savez(file, labels=solutions, inputs=puzzles.reshape(-1, 81)),
        lambda file: np.savetxt(file, puzzles.reshape(-1, 9), "%d"),
        lambda file: np.savetxt(file, puzzles.reshape(-1, 81), "%d", ","),
        lambda file: file.write(json.dumps(puzzles.tolist()).encode()),
    ):
        with open("in", "wb") as file:
            save(file)
        done = solve()
        assert (done.status, done.out.split()) == (0, SOLUTIONS) and "--numbering" in done.err
        with pytest.warns(UserWarning, match="read, and answered, as 1 to 9"):
            assert torch.equal(sudoku.read("in"), GRIDS)


def test_chats_and_nested_fields(solve):
    def record(n):
        turns = [("system", "Be brief."), ("user", f"Solve {PUZZLES[n - 1]}"), ("assistant", SOLUTIONS[n - 1])]
        turns += [("user", f"Now solve {PUZZLES[n]}"), ("assistant", f"It is {SOLUTIONS[n]}."), ("user", "Thanks")]
        messages = [{"role": role, "content": [{"type": "text", "text": text}]} for role, text in turns]
        return {"messages": messages, "reward": {"truth": SOLVED[n].tolist()}, "samples_pred": [SOLUTIONS[n], WRONG]}

    Path("in").write_text(as_lines(map(record, range(COUNT))))
    done = solve()
    right = {name: share["right"] for name, share in done.summary()["answers"].items()}
    assert done.out.split() == SOLUTIONS and "the last is taken" in done.err
    assert right == {"messages.assistant": 4, "reward.truth": 4, "samples_pred.1": 4, "samples_pred.2": 0}


def test_a_solution_with_no_name_belongs_to_the_puzzle_before_it(solve):
    lines = [line for pair in zip(PUZZLES, SOLUTIONS) for line in pair]
    grids = "\n\n".join("\n".join(rows(line, " ")) for line in lines)
    for text in (
        "\n".join(lines),
        grids,
        json.dumps(lines),
        as_lines({"text": f"Q: {p}\nA: {s}"} for p, s in zip(PUZZLES, SOLUTIONS)),
    ):
        Path("in").write_text(text)
        done = solve()
        assert done.out.split() == SOLUTIONS and done.summary()["checked"] == COUNT
    Path("in").write_text("\n".join(PUZZLES * 10 + SOLUTIONS[-1:]))
    last = read_objects(solve("--format", "jsonl").out)[39:]
    assert [(row["answer"], row["check"]) for row in last] == [(SOLUTIONS[-1], "same")]


@pytest.mark.parametrize("cut", [0, 2, 3])
def test_a_cut_line_costs_one_record_and_is_kept(cut, solve):
    lines = as_lines({"puzzle": puzzle, "id": 7} for puzzle in PUZZLES).splitlines()
    lines[cut] = lines[cut][:60]
    Path("in").write_text("\n".join(lines))
    output = read_objects(solve("--format", "jsonl").out)
    assert [row["solution"] for row in output] == [None if n == cut else SOLUTIONS[n] for n in range(COUNT)]
    assert output[cut]["unread_line"] == lines[cut]


def test_a_list_that_is_cut_keeps_its_whole_members(solve):
    Path("in").write_text(json.dumps([{"puzzle": puzzle} for puzzle in PUZZLES])[:-30])
    assert solve().out.split() == [*SOLUTIONS[:3], "malformed"]


def test_json_lines_stream_and_late_fields_are_kept(solve, monkeypatch):
    monkeypatch.setattr(streams, "MAX_DOCUMENT_BYTES", 10_000)
    monkeypatch.setattr(streams, "_BLOCK_BYTES", 5000)
    records = [{"id": n, "puzzle": PUZZLES[0]} for n in range(500)]
    records[400] |= {"guess": WRONG, "status": "late"}
    Path("in").write_text(as_lines(records))
    done = solve("--format", "jsonl")
    late = read_objects(done.out)[400]
    assert done.summary()["mismatched"] == 1 and (late["status"], late["pgm_status"]) == ("late", "solved")
    assert json.loads(list(csv.reader(io.StringIO(solve("--format", "csv").out)))[401][-1])["guess"] == WRONG


def test_a_csv_field_may_be_long_and_hold_lines(solve):
    limit = csv.field_size_limit()
    write_csv([{"puzzle": puzzle, "trace": f"{puzzle}\nthinking, hard\n" * 2000} for puzzle in PUZZLES])
    assert solve().out.split() == SOLUTIONS and csv.field_size_limit() == limit


def test_parquet_output_keeps_types(solve, monkeypatch):
    records = [{"n": n, "grid": GRIDS[n].tolist(), "mixed": [1, "a"][n % 2], "empty": {}} for n in range(COUNT)]
    Path("in").write_text(as_lines(records))
    assert solve("-o", "out.parquet").status == 0
    output = pq.read_table("out.parquet").to_pylist()
    assert [(row["n"], row["grid"], row["solution"]) for row in output] == list(
        zip(range(4), GRIDS.tolist(), SOLUTIONS)
    )
    assert [row["mixed"] for row in output] == ["1", "a"] * 2 and torch.equal(sudoku.read("out.parquet"), GRIDS)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert "pip install pyarrow" in solve("-o", "other.parquet").err
    with pytest.raises(InputError, match="pip install pyarrow"):
        sudoku.read("out.parquet")


def test_workbooks(solve):
    book = openpyxl.Workbook()
    book.active.append(["Made in 2024", 1, 2, 3, 4])
    for title in ("good", "hidden", "formula"):
        sheet = book.create_sheet(title)
        for row in GRIDS[0].tolist():
            sheet.append([cell or None for cell in row])
    book["hidden"].sheet_state = "hidden"
    book["formula"]["A1"] = "=4+4"
    book.save("in")
    done = solve()
    assert done.out.split() == [SOLUTIONS[0], "malformed"]
    assert "=4+4" in done.err and "the sheet is hidden" in done.err and "in[Sheet]: skipped" in done.err
    book.active["XFD3000"] = 1
    book.save("in")
    assert "the limit is 33,554,432 cells" in solve().err


def test_arrays(solve):
    with open("in", "wb") as file:
        for array in (GRIDS[:1], GRIDS[1:].long(), SOLVED[1:]):
            np.save(file, array)
    done = solve()
    assert done.out.split() == SOLUTIONS and done.summary()["checked"] == 3

    logits = 5.0 * torch.nn.functional.one_hot(SOLVED.long() - 1) - 2
    torch.save([{"x": GRIDS[n], "prediction": logits[n], "id": n} for n in range(COUNT)], "in")
    output = read_objects(solve("--format", "jsonl").out)
    assert [(row["id"], row["prediction"], row["check"]) for row in output] == [
        (str(n), SOLUTIONS[n], "same") for n in range(COUNT)
    ]
    torch.save(GRIDS, "in", pickle_protocol=4)
    assert "pickle protocol 4" in solve().err

    with open("in", "wb") as file:
        np.save(file, sudoku.generate(16, 4).flatten(1))
    assert "give --size" in solve().err and solve("--size", 4).summary()["solved"] == 16


@pytest.mark.parametrize(
    "content",
    ["\n" * 3_000_000, f"id,puzzle\n1,{PUZZLES[0]}\n" + "\n" * 200_000, "[]\n" * 200_000, f"[{'[],' * 200_000}[]]"],
    ids=range(4),
)
def test_long_runs_without_puzzles_are_refused(content, solve):
    with zipfile.ZipFile("in", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.gz", gzip.compress(content.encode()))
    done = solve("-o", "out")
    assert done.status == 2 and "the limit is 100,000" in done.err.splitlines()[-1]


def test_json_as_people_type_it(solve):
    first, second = ({"url": "a//b,]", "puzzle": puzzle} for puzzle in PUZZLES[:2])
    line = json.dumps(first)[:-1] + ",}"
    for text in (f"// A set\n[\n// One\n{line},\n{json.dumps(second)},\n]", f"{line}\n{json.dumps(second)}"):
        Path("in").write_text(text)
        output = read_objects(solve("--format", "jsonl").out)
        assert [(row["url"], row["solution"]) for row in output] == [("a//b,]", line) for line in SOLUTIONS[:2]]
