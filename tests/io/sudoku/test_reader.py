import gzip
import io
import json

import numpy as np
import openpyxl
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pgm_torch import InputError, sudoku
from pgm_torch.io import streams
from pgm_torch.io.sudoku.reader import read_batches
from pgm_torch.io.sudoku.records import Hints
from pgm_torch.io.sudoku.writer import grid_lines
from tests.oracles import ANANTHAGOPAL, ANANTHAGOPAL_SOLVED, WU, grid

LINES = [WU, ANANTHAGOPAL, "." * 9 + WU[9:72] + "." * 9]
PUZZLES = torch.stack([grid(line) for line in LINES])
HEX = [
    "".join("." if (r * 7 + c * c) % 3 == 0 else "0123456789ABCDEF"[(r * 4 + r // 4 + c) % 16] for c in range(16))
    for r in range(16)
]
BIG = torch.tensor([[0 if char == "." else int(char, 16) + 1 for char in row] for row in HEX], dtype=torch.uint8)


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "puzzles"

    def write(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def rows(line, between="", blank="."):
    return [between.join(blank if cell == "." else cell for cell in line[i : i + 9]) for i in range(0, 81, 9)]


def grids(between, blank, gap):
    return gap.join("\n".join(rows(line, between, blank)) for line in LINES) + "\n"


def bordered(line, rule, blank="."):
    body = ["| " + " | ".join(" ".join(row[i : i + 3]) for i in (0, 3, 6)) + " |" for row in rows(line, "", blank)]
    return "\n".join([rule, *body[:3], rule, *body[3:6], rule, *body[6:], rule]) + "\n"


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
    "json grids": json.dumps(PUZZLES.tolist(), indent=1),
    "json flat": json.dumps([[cell or None for cell in flat] for flat in PUZZLES.flatten(1).tolist()]),
    "json strings": json.dumps({"puzzles": LINES}),
    "json rows": json.dumps([rows(line) for line in LINES]),
    "json lines": "\n".join(json.dumps({"id": 1, "solution": ANANTHAGOPAL_SOLVED, "puzzle": line}) for line in LINES),
}
every_form = pytest.mark.parametrize("form", FORMS)


@every_form
def test_every_form_in_every_dress(form, save):
    text = FORMS[form]
    dresses = [text.encode(codec) for codec in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")]
    dresses += [text.replace("\n", end) for end in ("\r\n", "\r")] + [
        gzip.compress(text.encode()),
        f"\n\n{text}\n\n",
    ]
    dresses += [] if form == "box drawing" else [text.encode("cp1252")]
    for dress in dresses:
        assert torch.equal(sudoku.read(save(dress)), PUZZLES)


def binary_forms():
    arrays = [
        PUZZLES.numpy(),
        PUZZLES.flatten(1).double().numpy(),
        np.asfortranarray(PUZZLES.long()),
        np.array(LINES),
    ]
    files = [io.BytesIO() for _ in range(len(arrays) + 2)]
    for file, array in zip(files, arrays):
        np.save(file, array)
    listed, drawn = openpyxl.Workbook(), openpyxl.Workbook()
    for row in [["id", "puzzle"], *enumerate(LINES)]:
        listed.active.append(row)
    drawn.active.append(["Read me first"])
    for puzzle in PUZZLES.tolist():
        sheet = drawn.create_sheet()
        for row in puzzle:
            sheet.append([None, *row])
    listed.save(files[-2])
    drawn.save(files[-1])
    return [file.getvalue() for file in files]


BINARY = binary_forms()


@pytest.mark.parametrize("index", range(len(BINARY)))
def test_arrays_and_workbooks(index, save):
    assert torch.equal(sudoku.read(save(BINARY[index])), PUZZLES)


@pytest.mark.parametrize("symbols", ["0123456789abcdef", "123456789ABCDEFG", "ABCDEFGHIJKLMNOP"])
@pytest.mark.parametrize(("between", "end"), [("", "\n"), (" ", "\n"), (",", "\n"), ("", "")])
def test_alphabets(symbols, between, end, save):
    text = end.join(between.join(("." + symbols)[cell] for cell in row) for row in BIG.tolist())
    assert torch.equal(sudoku.read(save(text))[0], BIG)


def test_ambiguity_names_the_flag_that_settles_it(save):
    full = "\n".join("".join("0123456789ABCDEF"[(r * 4 + r // 4 + c) % 16] for c in range(16)) for r in range(16))
    with pytest.raises(InputError, match=r"0 may be a blank or a digit.*--alphabet 1-9A-G or --alphabet 0-9A-F"):
        sudoku.read(save(full))
    assert [int(sudoku.read(save(full), alphabet=each).count_nonzero()) for each in ("0-9A-F", "1-9a-g")] == [
        256,
        240,
    ]
    with pytest.raises(InputError, match="--size"):
        sudoku.read(save("1..............2\n" * 16))
    assert [sudoku.read(save("1..............2\n" * 16), size=size, alphabet="1-9A-G").shape for size in (4, 16)] == [
        (16, 4, 4),
        (1, 16, 16),
    ]
    with pytest.raises(InputError, match=r"'a' and 'b'.*--column"):
        sudoku.read(save(f"a,b\n{WU},{ANANTHAGOPAL}"))
    for column in ("B", 2):
        assert torch.equal(sudoku.read(save(f"a,b\n{WU},{ANANTHAGOPAL}"), column=column)[0], PUZZLES[1])


@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        (f"{WU}\n{WU[1:]}\n{WU}", 2, "80 cells"),
        (f"{WU}\n{WU[:30]}\n{WU}", 2, "30 cells"),
        (f"{WU}\nnonsense\n{WU}", 2, "nonsense"),
        (f"{WU}\n{WU[:-1]}Q\n{WU}", 2, "row 9, column 9 holds 'Q'"),
        (f"{WU}\n4.3E+80\n{WU}", 2, "spreadsheet"),
        (f"id;puzzle\n1;{WU}\n2;4,3E+80\n3;{WU}", 3, "spreadsheet"),
        (f"id,puzzle\n1,{WU}\n2,\n3,{WU}", 3, "no puzzle"),
        ("\n".join([*rows(WU), "", *rows(WU)[1:], "", *rows(WU)]), 11, "8 row"),
        ("\n".join([*rows(WU), *rows(WU)[:8], "12345678", *rows(WU)]), 18, "8 cells"),
        ("\n".join([*rows(WU, " "), *rows(WU, " ")[:8], "0 0 0 0 0 0 0 0 10", *rows(WU, " ")]), 10, "'10'"),
        (f'id,puzzle\n1,{WU}\n"2,{WU}\n3,{WU}\n', 3, "quote"),
        (json.dumps([WU, "oops", WU]), 2, "oops"),
    ],
)
def test_a_malformed_record_keeps_its_place(text, line, message, save):
    with pytest.raises(InputError, match=f"puzzles:{line}: .*{message}"):
        sudoku.read(save(text))
    assert [(len(batch), batch.size) for batch in read_batches(save(text), Hints())] == [
        (1, 9),
        (1, 0),
        (1, 9),
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Dear diary", "no puzzle found"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
        ("1" * 3_000_000, "at most 1,048,576 characters"),
        (gzip.compress(WU.encode() * 1000)[:-20], "cut short"),
        (BINARY[0][:-5], "cut short"),
        ("[" * 5000, "too deeply"),
        (f"{WU}\n11..............", "size 4 after"),
    ],
    ids=range(7),
)
def test_unreadable_files(content, message, save):
    with pytest.raises(InputError, match=message):
        sudoku.read(save(content))


def test_blocks_may_end_anywhere(save, monkeypatch):
    monkeypatch.setattr(streams, "_BLOCK_BYTES", 5003)
    text = ("\r\n".join(LINES * 20) + "\r\n" + FORMS["borders"]) * 9
    assert torch.equal(sudoku.read(save(text.encode("utf-16"))), PUZZLES.repeat(21 * 9, 1, 1))
    with pytest.raises(InputError, match=":201: "):
        sudoku.read(save(f"{WU}\n" * 200 + "?\n" + f"{WU}\n" * 200))


@given(st.sampled_from([4, 6, 8, 9, 12, 16, 25]), st.integers(1, 5), st.integers(0, 10**6), st.booleans())
def test_round_trip(save, size, count, seed, as_grids):
    rng = np.random.default_rng(seed)
    puzzles = (
        rng.permuted(np.tile(np.arange(1, size + 1), (count, size, 1)), axis=2)
        * (rng.random((count, size, size)) < 0.6)
    ).astype(np.uint8)
    text = (
        "\n".join(" ".join(map(str, row)) for puzzle in puzzles for row in puzzle) if as_grids else grid_lines(puzzles)
    )
    assert np.array_equal(sudoku.read(save(text)), puzzles)


@given(st.data())
def test_mangled_files_raise_only_input_errors(save, mangle, data):
    sample = data.draw(st.sampled_from([*(text.encode() for text in FORMS.values()), "\n".join(HEX).encode(), *BINARY]))
    try:
        puzzles = sudoku.read(save(mangle(data, sample)))
    except InputError as error:
        assert "puzzles" in str(error)
    else:
        assert puzzles.dtype == torch.uint8 and (puzzles <= puzzles.shape[1]).all()


def test_public_samples(data):
    for name, expected in json.loads((data / "formats" / "expected.json").read_text()).items():
        assert [
            " ".join(map(str, flat)) for flat in sudoku.read(data / "formats" / name).flatten(1).tolist()
        ] == expected
