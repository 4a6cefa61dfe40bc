import gzip
import io
import json
import lzma

import numpy as np
import openpyxl
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pgm_torch import InputError, sudoku
from pgm_torch.io import streams
from pgm_torch.io.sudoku.pipeline import read_batches
from pgm_torch.io.sudoku.records import Hints
from pgm_torch.io.sudoku.writers.formats import grid_lines
from tests.io.sudoku.samples import BIG, FORMS, HEX, LINES, PUZZLES, rows
from tests.oracles import ANANTHAGOPAL, ANANTHAGOPAL_SOLVED, WU, grid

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
        *((f"{WU}\n{WU[:cut]}\n{WU}", 2, f"{cut} cells, but a 9x9") for cut in (9, 16, 36, 50, 64, 70)),
        (f"Puzzle 1: {WU}\nPuzzle 2:\nPuzzle 3: {WU}", 2, "0 cells, but a 9x9"),
        (f"#1 {WU}\n# A remark\n#2 {WU[:12]}\n#3 {WU}", 3, "12 cells, but a 9x9"),
        (f"a7f {WU} 2.5\n0bb {WU[:20]} 1.0\nc3d {WU} 9", 2, "20 cells, but a 9x9"),
        (f"id,puzzle\n#1,{WU}\n# Hard, or so\n#2,\n#3,{WU}", 4, "no puzzle"),
        (f"id,puzzle\na,{WU}\n#b,{WU[:20]}\nc,{WU}", 3, "20 cells, but a 9x9"),
        ("\n".join(f"{n},{','.join(line)}" for n, line in enumerate([WU, WU[:70], WU])), 2, "71 fields"),
        (json.dumps([{"m": m, "solution": ANANTHAGOPAL_SOLVED} for m in (WU, None, WU)]), 2, "no puzzle"),
        (json.dumps([{"m": m, "solution": ANANTHAGOPAL_SOLVED} for m in (WU, WU[:20], WU)]), 2, "20 cells, but a 9x9"),
        (json.dumps({"p1": WU, "p2": "", "p3": WU}), 2, "no puzzle"),
        (f'<opensudoku><game data="{WU}"/>\n<game/>\n<game data="{WU}"/></opensudoku>', 2, "0 cells"),
        (f"{WU}\n{'0 ' * 49**2}\n{WU}", 2, "49x49 grid"),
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
        (b"PAR1\x15\x04", "Parquet"),
        (b"%PDF-1.7", "PDF"),
        ("<!DOCTYPE html><p>1 2 3 4 5</p>", "HTML"),
        (("0," * 48 + "0\n") * 49, "49x49 grid"),
        (json.dumps([list(range(64))] * 64), "64x64 grid"),
        (str(np.zeros((2000, 9, 9), int)), "leaves cells out"),
        ("<opensudoku><game", "not valid XML"),
        (lzma.compress(WU.encode() * 1000)[:-20], "xz data is damaged or cut short"),
        (f"{WU}\n11..............", "size 4 after"),
    ],
    ids=range(15),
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
    for name, expected in json.loads(data.path("formats/expected.json").read_text()).items():
        assert [
            " ".join(map(str, flat)) for flat in sudoku.read(data.path(f"formats/{name}")).flatten(1).tolist()
        ] == expected


def described(path, **hints):
    hints = Hints(**hints)
    return [
        (line, batch.size) for batch in read_batches(path, hints) for line in batch.lines
    ], hints.remarks.skipped_lines


@pytest.mark.parametrize(
    ("text", "records", "skipped"),
    [
        (f"Puzzle 1:\nPuzzle 2: {WU}\nLevel: hard\nPuzzle 3: 12", [(1, 0), (2, 9), (4, 0)], 1),
        (f"#1,\n#2,{WU}\n", [(1, 0), (2, 9)], 0),
        (f"{WU}\n{WU[:12]}\n{WU[:9]}\n{WU[:20]}\n{WU}", [(1, 9), (2, 0), (3, 0), (4, 0), (5, 9)], 0),
        (f"My set\n# of 2024\nid,puzzle\n1,{WU}\n# the end", [(4, 9)], 3),
        (f"1465\n# A remark\n\nEasy\n{WU} # no line of its own", [(5, 9)], 3),
    ],
)
def test_every_line_is_accounted_for(text, records, skipped, save):
    assert described(save(text)) == (records, skipped)


def test_a_json_solution_is_checked_and_never_solved(save):
    pairs = [[ANANTHAGOPAL, ANANTHAGOPAL_SOLVED]] * 2
    for value in (pairs, [dict(zip("xy", pair)) for pair in pairs], dict(zip(["puzzles", "solutions"], zip(*pairs)))):
        (batch,) = read_batches(save(json.dumps(value)), Hints())
        assert (next(iter(batch.answers.values())) == grid(ANANTHAGOPAL_SOLVED).numpy()).all() and len(batch) == 2


def test_pencilmarks_as_lines_and_as_grids(save):
    marks = np.random.default_rng(0).random((81, 9)) < 0.4
    marks[:, 4], marks[:9] = True, np.eye(9)
    line = "".join(str(place % 9 + 1) if mark else "." for place, mark in enumerate(marks.flat))
    cells = [line[start : start + 9].replace(".", "") for start in range(0, 729, 9)]
    plain = [" ".join(cells[start : start + 9]) for start in range(0, 81, 9)]
    drawn = [".------.------.", *(f"| {row} |" for row in plain[:3]), ":------+------:", *plain[3:], "'------'------'"]
    for text in (
        line,
        f"id,puzzle\n7,{line}",
        json.dumps([line]),
        "\n".join(drawn),
        "\n".join(plain).replace(" ", ","),
    ):
        assert np.array_equal(sudoku.read(save(text)).view(81, 9), marks)
    mixed = sudoku.read(save(f"{line}\n{ANANTHAGOPAL}"))
    assert torch.equal(sudoku.solve(mixed[1]).grids[0], grid(ANANTHAGOPAL_SOLVED))
    for damaged, message in ((line[:-5], "724 characters"), ("2" + line[1:], "pencilmark 1 is '2'")):
        with pytest.raises(InputError, match=message):
            sudoku.read(save(damaged))
    assert sudoku.read(save("A" + "." * 727 + "R"), alphabet="1-9A-R").shape == (1, 27, 27)
