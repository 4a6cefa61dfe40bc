"""Every way to spell one grid, alone and amid words."""

import json

import pytest

from pgm_torch.io.sudoku.grids.values import GridReader
from pgm_torch.io.sudoku.records import Grid, Hints
from tests.io.sudoku.samples import bordered, rows
from tests.oracles import ANANTHAGOPAL, ANANTHAGOPAL_SOLVED, WU


def digits(line):
    return bytes(0 if cell == "." else int(cell) for cell in line)


def nested(line, blank=0):
    return [[blank if cell == "." else int(cell) for cell in row] for row in rows(line)]


def numbered(pattern, line, between=" ", blank="."):
    return "\n".join(pattern.format(number, row) for number, row in enumerate(rows(line, between, blank), 1))


SPELLINGS = {
    "a line": lambda line: line,
    "full width": lambda line: "".join(chr(ord(cell) + 0xFEE0) for cell in line),
    "spaced": lambda line: " ".join(line),
    "rows": lambda line: "\n".join(rows(line, "", "0")),
    "rows on a line": lambda line: " ".join(rows(line, "", "0")),
    "rows by slashes": lambda line: "/".join(rows(line)),
    "rows by semicolons": lambda line: ";".join(rows(line, ",", "0")),
    "escaped line ends": lambda line: "\\n".join(rows(line, " ", "_")),
    "spaced rows": lambda line: "\n".join(rows(line, " ", "_")),
    "double spaced": lambda line: "\n\n".join(rows(line, " ", "*")),
    "commas": lambda line: "\n".join(rows(line, ",", "?")),
    "borders": lambda line: bordered(line, "+-------+-------+-------+"),
    "dashes between bands": lambda line: bordered(line, "-" * 21, "x"),
    "box drawing": lambda line: bordered(line, "├───────┼───────┤").replace("|", "│"),
    "a list": lambda line: str(nested(line)),
    "a flat list": lambda line: str(list(digits(line))),
    "a list with None": lambda line: str(nested(line, None)),
    "a list with stars": lambda line: str(nested(line, "*")).replace("'", ""),
    "a list of floats": lambda line: str([[float(cell) for cell in row] for row in nested(line)]),
    "a list of strings": lambda line: json.dumps(rows(line)),
    "a list over lines": lambda line: "[\n" + numbered("    [{1}],", line, ", ", "0") + "\n]",
    "a number on each line": lambda line: json.dumps(nested(line), indent=2),
    "an object": lambda line: json.dumps({"grid": nested(line), "sure": True}),
    "labelled rows": lambda line: numbered("Row {}: {}", line),
    "bold labels": lambda line: numbered("- **Row {}:** [{}]", line, ", ", "0"),
    "numbered rows": lambda line: numbered("{}. {}", line, " ", "0"),
    "bullets": lambda line: numbered("- {1}", line, " ", "0"),
    "indexes": lambda line: "    1 2 3 4 5 6 7 8 9\n" + numbered("{} | {}", line),
    "markdown": lambda line: "|   " * 9 + "|\n" + "|---" * 9 + "|\n" + numbered("| {1} |", line, " | ", " "),
    "markdown with headings": lambda line: (
        ("| | " + " | ".join(f"C{n}" for n in range(1, 10)) + " |\n" + "|---" * 10 + "|\n")
        + numbered("| R{} | {} |", line, " | ", "0")
    ),
    "latex": lambda line: (
        "\\begin{array}{|c|c|}\n\\hline\n" + numbered("{1} \\\\ \\hline", line, " & ", "0") + "\n\\end{array}"
    ),
}
WRAPPINGS = (
    "{}",
    "Fill this 9x9 grid with the digits 1-9, where 0 is a blank:\n{}\nGive only the grid.",
    "Here it is: {}.",
    "<answer>\n{}\n</answer><|eot_id|>",
    "Use 1, 2, 3, 4, 5, 6, 7, 8, 9\n```text\n{}\n```\nDone in 12.5 seconds, on 2024-01-02.",
    "答案\n{}",
)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_in_every_wrapping(spelling):
    spell, puzzle = SPELLINGS[spelling], Grid(digits(ANANTHAGOPAL))
    for wrapping in WRAPPINGS:
        reader = GridReader(Hints())
        assert reader.puzzle(wrapping.format(spell(ANANTHAGOPAL)), "field").cells == puzzle.cells, wrapping
        assert reader.answer(wrapping.format(spell(ANANTHAGOPAL_SOLVED)), puzzle).cells == digits(ANANTHAGOPAL_SOLVED)


@pytest.mark.parametrize("value", [nested(WU), nested(WU, None), nested(WU, ""), list(WU), rows(WU), rows(WU, " ")])
def test_lists(value):
    assert GridReader(Hints()).puzzle(value, "field").cells == digits(WU)


def test_a_reply_is_judged_by_its_last_full_grid():
    puzzle, draft = Grid(digits(ANANTHAGOPAL)), "1" + ANANTHAGOPAL_SOLVED[1:]
    columns = "".join(ANANTHAGOPAL_SOLVED[column::9] for column in range(9))
    reply = f"Given {ANANTHAGOPAL}, I try {draft}. No, it is\n" + "\n".join(rows(ANANTHAGOPAL_SOLVED, " "))
    for ending in ("", f"\nThat solves {ANANTHAGOPAL}.", "\nIts columns are\n" + "\n".join(rows(columns, " "))):
        assert GridReader(Hints()).answer(reply + ending, puzzle).cells == digits(ANANTHAGOPAL_SOLVED)
    assert GridReader(Hints()).answer(f"{reply}\nOr rather {draft}", puzzle).cells == digits(draft)
    for no_grid in ("I cannot.", "It is\n" + "\n".join(rows(ANANTHAGOPAL_SOLVED, " ")[:8])):
        assert not GridReader(Hints()).answer(no_grid, puzzle).cells


def test_a_prompt_asks_for_its_last_puzzle_as_it_first_stood():
    further = ANANTHAGOPAL_SOLVED[:9] + ANANTHAGOPAL[9:]
    reader = GridReader(Hints())
    assert reader.puzzle(f"Solve {ANANTHAGOPAL}. So far you have {further}", "x").cells == digits(ANANTHAGOPAL)
    assert not reader.has_chosen
    prompt = f"Example: {ANANTHAGOPAL} gives {ANANTHAGOPAL_SOLVED}. Now solve {WU}"
    assert reader.puzzle(prompt, "x").cells == digits(WU) and reader.has_chosen


@pytest.mark.parametrize(
    "text", ["1003\n0300\n3210\n4132", "1003030032104132", "1 0|0 3\n0 3|0 0\n---+---\n3 2|1 0\n4 1|3 2"]
)
def test_small_grids_amid_words(text):
    for wrapping in ("Solve this 4x4.\n{}", "Use the digits 1-4.\n{}\nGo.", "**{}**" if "\n" not in text else "{}"):
        assert GridReader(Hints()).puzzle(wrapping.format(text), "x").cells == digits("1003030032104132")
