"""Three puzzles, in every form of text."""

import json

import torch

from tests.oracles import ANANTHAGOPAL, ANANTHAGOPAL_SOLVED, WU, grid

LINES = [WU, ANANTHAGOPAL, "." * 9 + WU[9:72] + "." * 9]
PUZZLES = torch.stack([grid(line) for line in LINES])
HEX = [
    "".join("." if (r * 7 + c * c) % 3 == 0 else "0123456789ABCDEF"[(r * 4 + r // 4 + c) % 16] for c in range(16))
    for r in range(16)
]
BIG = torch.tensor([[0 if char == "." else int(char, 16) + 1 for char in row] for row in HEX], dtype=torch.uint8)


def rows(line, between="", blank="."):
    return [between.join(blank if cell == "." else cell for cell in line[i : i + 9]) for i in range(0, 81, 9)]


def grids(between, blank, gap):
    return gap.join("\n".join(rows(line, between, blank)) for line in LINES) + "\n"


def bordered(line, rule, blank="."):
    body = ["| " + " | ".join(" ".join(row[i : i + 3]) for i in (0, 3, 6)) + " |" for row in rows(line, "", blank)]
    return "\n".join([rule, *body[:3], rule, *body[3:6], rule, *body[6:], rule]) + "\n"


def indexed(between, corner, first_row, with_header=True):
    header = [between.join([*corner, *map(str, range(9))])] * with_header
    body = [row for line in LINES for row in rows(line, between, "0")]
    return "\n".join(
        [*header, *(f"{first_row + i}{between}{row}" if corner != "" else row for i, row in enumerate(body))]
    )


def cell_columns(header, before, after="", blank="0"):
    return "\n".join(
        [
            *header,
            *(before.format(i) + ",".join(c.replace(".", blank) for c in line) + after for i, line in enumerate(LINES)),
        ]
    )


CELL_NAMES = ",".join(f"r{i // 9}c{i % 9}" for i in range(81))
FORMS = {
    **{f"blank {blank}": "\n".join(line.replace(".", blank) for line in LINES) for blank in "0-_*xX?· "},
    "ids and ratings": "".join(f"{'ab12' * 16} {line} 7.{i} # nice, easy\n" for i, line in enumerate(LINES)),
    "count on top": "1465\n" + "\n".join(LINES),
    "titles between": "".join(f"Café puzzle {i}\n{line}\n" for i, line in enumerate(LINES)),
    "spaced": "\n".join(" ".join(line) for line in LINES),
    "rows by slashes": "\n".join("/".join(rows(line)) for line in LINES),
    "81 columns": "\n".join(
        [",".join(f"c{i}" for i in range(81)), *(",".join(line.replace(".", "0")) for line in LINES)]
    ),
    "grids back to back": grids("", "0", "\n"),
    "double spaced": grids(" ", ".", "\n").replace("\n", "\n\n"),
    "titled": "Saved 2024-01-02\n" + grids(" ", "0", "\n\nNo. 2\n"),
    "dashes for blanks and rules": grids("", "-", "\n-----------------\n"),
    "rules as long as rows": grids("", ".", "\n---------\n"),
    "borders": "".join(bordered(line, "+-------+-------+-------+") for line in LINES),
    "box drawing": "\n".join(bordered(line, "├───────┼───────┤", "_").replace("|", "│") for line in LINES),
    "bars with empty cells": "\n".join("".join(f"| {row} |\n" for row in rows(line, " | ", " ")) for line in LINES),
    "tabs with empty cells": grids("\t", "", "\n\n"),
    "spacer rows": grids(";", "", "\n" + ";" * 8 + "\n"),
    "trailing commas": "A,B,C,D,E,F,G,H,I,\n" + grids(",", "0", "\n").replace("\n", ",\n"),
    "floats": "\n".join(" ".join(f"{float(cell):.18e}" for cell in row) for puzzle in PUZZLES for row in puzzle),
    "named column": "My set, 2024\n\nid,clues,Puzzle\n,,\n" + "".join(f'"a\nb",17,"{line}"\n' for line in LINES),
    "unnamed column": "".join(f"{ANANTHAGOPAL_SOLVED}\t{line}\n" for line in LINES),
    "spaced column": "id,puzzle\n" + "".join(f"1,{' '.join(line)}\n" for line in LINES),
    "delimiters alone": "```\n" + "\n,,,,\n".join(LINES) + "\n```",
    "one column": "puzzle\n" + "".join(f'"{line}"\n' for line in LINES),
    "kept as text": "sep=;\nn;quiz\n" + "".join(f'1;="{line.replace(".", "0")}"\n' for line in LINES),
    "hash ids": "# A set\n" + "".join(f"#{i} {line}\n" for i, line in enumerate(LINES)) + f"#{WU}\n# {WU}",
    "pandas": indexed(",", [""], 0),
    "pandas, a named index": indexed(";", ["row"], 1),
    "pandas, printed": indexed("  ", [], 0),
    "pandas, padded": "My grid,,,,,,,,,,\n,,,,,,,,,,\n" + indexed(",", [""], 0).replace("\n", ",\n,,,,,,,,,,\n") + ",",
    "columns in another order": "".join(f"c{80 - i}," for i in range(81))
    + "id\n"
    + "".join(f"{','.join(line[::-1])},7\n" for line in LINES),
    "index row alone": indexed(",", "", 0),
    "index column alone": indexed(",", [], 0, False),
    "an id and 81 columns": cell_columns([f"id,{CELL_NAMES}"], "{},"),
    "the same with no header": cell_columns([], "{},", blank=""),
    "81 columns and a rating": cell_columns(["My set", f"{CELL_NAMES},rating"], "", ",3"),
    "81 columns and a comma": cell_columns([], "", ","),
    "hodoku": "".join(f":0300:4:{line.replace('2', '+2')}:424 425:435 436::\n" for line in LINES),
    "opensudoku": '<?xml version="1.0" encoding="UTF-8"?>\n<opensudoku><name>Café</name>\n'
    + "".join(f'<game data="{line.replace(".", "0")}"/>\n' for line in LINES)
    + "</opensudoku>",
    "printed array": str(PUZZLES.numpy()),
    "printed floats": "\n".join(str(puzzle.numpy() * 1.0) for puzzle in PUZZLES),
    "printed flat": "\n".join(str(puzzle.numpy().ravel()) for puzzle in PUZZLES),
    "an array's repr": repr(PUZZLES.numpy()),
    "printed tensor": str(PUZZLES).replace("dtype", "device='cuda:0', dtype"),
    "printed list of tensors": str(list(PUZZLES.float())),
    "json with any keys": json.dumps([{"a": ANANTHAGOPAL_SOLVED, "tags": ["x"], "q": line} for line in LINES]),
    "json in columns": json.dumps({"unsolved": LINES, "the_answers": [ANANTHAGOPAL_SOLVED] * 3}),
    "json by id": json.dumps({"output": {f"p{i}": line for i, line in enumerate(LINES)}}),
    "json flat lines": "\n".join(map(json.dumps, PUZZLES.flatten(1).tolist())),
    "json grids": json.dumps(PUZZLES.tolist(), indent=1),
    "json flat": json.dumps([[cell or None for cell in flat] for flat in PUZZLES.flatten(1).tolist()]),
    "json strings": json.dumps({"puzzles": LINES}),
    "json rows": json.dumps([rows(line) for line in LINES]),
    "json lines": "\n".join(json.dumps({"id": 1, "solution": ANANTHAGOPAL_SOLVED, "puzzle": line}) for line in LINES),
}
