import bz2
import gzip
import io
import lzma
import pickle
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pgm_torch import InputError, sudoku
from pgm_torch.io import streams
from pgm_torch.io.sudoku.pipeline import read_batches
from pgm_torch.io.sudoku.records import Hints
from tests.io.sudoku.samples import FORMS, LINES, PUZZLES

SOLUTIONS = torch.tensor([[(r * 3 + r // 3 + c) % 9 + 1 for c in range(9)] for r in range(9)]).repeat(3, 1, 1)
ONE_HOT = torch.nn.functional.one_hot(PUZZLES.long(), 10)
TEXT = "\n".join(LINES).encode()


def written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def npy(array):
    return written(lambda file: np.save(file, array))


def npz(**arrays):
    return written(lambda file: np.savez_compressed(file, **arrays))


def pt(stored, **options):
    return written(lambda file: torch.save(stored, file, **options))


def zipped(members, method=zipfile.ZIP_DEFLATED):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


FILES = {
    "xz": lzma.compress(TEXT),
    "bz2": bz2.compress(FORMS["json grids"].encode()),
    "zip": zipped({"README.md": LINES[0], "about.txt": "Some words", "__MACOSX/._a": "\0", "a/": "", "a/b.csv": TEXT}),
    "zip of several": zipped({"1.txt.gz": gzip.compress(TEXT[:82]), "2.npz": npz(x=PUZZLES[1:])}),
    "npz": npz(ids=np.arange(81), y=SOLUTIONS, x=PUZZLES),
    "npz by name": npz(other=SOLUTIONS * 0, quizzes=PUZZLES.flatten(1), solutions=SOLUTIONS),
    "npz of strings": npz(arr_0=np.array(LINES)),
    "pt": pt(PUZZLES.bfloat16()),
    "pt of the old kind": pt(PUZZLES, _use_new_zipfile_serialization=False),
    "pt with a gradient": pt(PUZZLES.float().requires_grad_()),
    "pt of a pair": pt((ONE_HOT[..., 1:].float(), SOLUTIONS)),
    "pt of a dict": pt({"train": {"inputs": PUZZLES[:, None], "labels": SOLUTIONS}, "epoch": 3}),
    "pt of a list": pt(list(PUZZLES)),
    "one-hot": npy(ONE_HOT[..., 1:].bool()),
    "one-hot with blanks": npy(ONE_HOT.flatten(1, 2)),
    "one-hot, flat": npy(ONE_HOT[..., 1:].flatten(1).double()),
    "one-hot, digits first": npy(ONE_HOT[..., 1:].permute(0, 3, 1, 2).contiguous()),
    "one-hot with blanks first": npy(ONE_HOT.permute(0, 3, 1, 2)),
}


@pytest.mark.parametrize("name", FILES)
def test_every_container(name, save):
    assert torch.equal(sudoku.read(save(FILES[name])), PUZZLES)


def test_solutions_and_leftovers_are_not_lost(save):
    hints = Hints()
    (batch,) = read_batches(path := save(FILES["npz"]), hints)
    assert np.array_equal(batch.answers["y"], SOLUTIONS)
    assert hints.remarks.skipped == [f"{path}[ids]: skipped, as it holds no puzzles to solve"]
    assert torch.equal(sudoku.read(path, column="y").long(), SOLUTIONS)
    assert len(list(read_batches(save(FILES["zip"]), hints))) == 1 and len(hints.remarks.skipped) == 3


def test_flags_are_pencilmarks_if_a_cell_has_several(save):
    marks = np.random.default_rng(0).random((2, 6, 6, 6)) < 0.5
    assert np.array_equal(sudoku.read(save(npy(marks))), marks)
    assert torch.equal(sudoku.read(save(npy(ONE_HOT[0, :, :, 1:]))), PUZZLES[:1])


class Touch:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


def test_a_file_runs_no_code(save, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for content in (pt(Touch()), pickle.dumps(Touch()), npy(np.array([Touch()])), npz(a=np.array([Touch()]))):
        with pytest.raises(InputError, match="could run code"):
            sudoku.read(save(content))
    assert not Path("ran").exists()


def tar(file):
    with tarfile.open(fileobj=file, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.txt"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (written(tar), "tar archive"),
        (zipped({"META-INF/manifest.xml": ""}), "OpenDocument"),
        (zipped({}), "holds no puzzles"),
        (zipped({"a.png": b"\x89PNG"}), r"\[a.png\]: a PNG picture"),
        (zipped({"a": TEXT}, zipfile.ZIP_BZIP2), "bzip2"),
        (zipped({"a": zipped({"b": zipped({"c": TEXT})})}), "nest too deeply"),
        (FILES["zip"][:-30], "cut short"),
        (npy(np.zeros((2, 49, 49))), "49x49 grid"),
        (npy(np.full((1, 9, 9, 9), 2)), "holds 2; expected 0 or 1"),
        (npy(np.full((1, 9, 9, 9), -0.5)), "row 1, column 1 holds -0.5 .* softmax"),
        (npz(solutions=SOLUTIONS), "no puzzles"),
        (pt(torch.zeros(1).expand(10**9, 9, 9)), "limit"),
    ],
    ids=range(12),
)
def test_what_is_not_read_is_named(content, message, save):
    with pytest.raises(InputError, match=message):
        sudoku.read(save(content))


def test_limits_are_on_the_unpacked_size(save, monkeypatch):
    monkeypatch.setattr(streams, "MAX_DOCUMENT_BYTES", 50_000)
    document, array = b"[" + b" " * 60_000 + b"]", torch.zeros(1000, 81, dtype=torch.uint8)
    packed = [pack(document) for pack in (lzma.compress, bz2.compress, lambda content: zipped({"a": content}))]
    for content in (*packed, npz(a=array), pt(array)):
        with pytest.raises(InputError, match="limit"):
            sudoku.read(save(content))
    assert len(sudoku.read(save(zipped({"a": (TEXT + b"\n") * 1000})))) == 3000


@given(st.data())
def test_mangled_containers_raise_only_input_errors(save, mangle, data):
    try:
        puzzles = sudoku.read(save(mangle(data, FILES[data.draw(st.sampled_from(sorted(FILES)))])))
    except InputError as error:
        assert "puzzles" in str(error)
    else:
        assert (puzzles <= puzzles.shape[1]).all()


def test_files_that_were_once_misread(data):
    counts = {"mission.json": 2, "cols82.csv": 2, "hash_ids.csv": 4, "colon_cut.txt": 4, "ids.txt": 3}
    malformed = {"hash_ids.csv": [3, 4], "colon_cut.txt": [2, 3], "ids.txt": [2]}
    for path in data.matching("failing/sudoku/*"):
        batches = list(read_batches(path, Hints()))
        assert sum(map(len, batches)) == counts.get(path.name, 1)
        assert [line for batch in batches if not batch.size for line in batch.lines] == malformed.get(path.name, [])
        assert all(sudoku.solve(batch.puzzles, check_unique=True).unique.all() for batch in batches if batch.size)
