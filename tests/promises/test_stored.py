"""What a release stored opens whole. The files in `0.1.0` were written by that release."""

import gzip
import json
import shutil
from pathlib import Path

import pytest
import torch

from pgm_torch import jigsaw
from pgm_torch.cli.parsing import parse
from tests.promises.test_surface import breaks


@pytest.fixture(autouse=True)
def stored(run):
    shutil.copytree(Path(__file__).parent / "0.1.0", ".", dirs_exist_ok=True)
    Path("small.txt.partial").write_bytes(gzip.decompress(Path("small.txt.partial.gz").read_bytes()))


def load(name):
    return json.loads(Path(name).read_text())


def test_a_preset(run):
    options = parse(["--config", "preset.toml"], "sudoku solve")
    assert (options.method, options.rounds, options.max_guesses) == ("sum-product", 40, 500)
    assert (options.finish, options.box, options.damping) == (True, (3, 3), 0.25)
    assert "6 solved" in run("sudoku", "solve", "puzzles.txt", "--config", "preset.toml").err


@pytest.mark.parametrize("name", ["layout.json", "scrambled.key.json"])
def test_a_layout(name):
    jigsaw.write_layout("again.json", jigsaw.read_layout(name))
    assert load("again.json")["boards"] == load(name)["boards"]


def test_a_key_still_scores_its_puzzle(run):
    done = run("jigsaw", "unscramble", "scrambled.png", "--piece-size", 8, "--rotations", "--key", "scrambled.key.json")
    assert done.status == 0 and "direct accuracy 100.0%" in done.err
    pieces = jigsaw.read_image("scrambled.png").unfold(1, 8, 8).unfold(2, 8, 8).flatten(1, 2).transpose(0, 1)
    picture = jigsaw.render(pieces, *jigsaw.read_layout("scrambled.key.json"))
    assert torch.equal(picture, jigsaw.read_image("pictures/waves0.png"))


def test_an_evaluation_is_written_as_it_was(run):
    """Only users' own programs read one, so they must find in a new one all that the old one had."""
    run("jigsaw", "evaluate", "pictures", "--piece-size", 8, "-o", "new.json")
    old, new = load("evaluation.json"), load("new.json")
    old["images"], new["images"] = dict(enumerate(old["images"])), dict(enumerate(new["images"]))
    assert breaks(old, new) == []


@pytest.mark.parametrize(
    ("command", "output", "kept"),
    [
        ("sudoku solve puzzles.txt --chunk-size 2", "answers.txt", b"1"),
        ("sudoku solve puzzles.csv --chunk-size 2 --check-unique", "answers.csv", b"id"),
        ("sudoku solve small.txt.gz --method sum-product", "small.txt", b"1"),
        ("jigsaw evaluate pictures --piece-size 8", "scores.json", b"waves0"),
    ],
)
def test_a_broken_run_resumes(command, output, kept, run):
    # A mark in the finished part shows that it was kept, and not done again.
    partial, mark = Path(f"{output}.partial"), b"_" * len(kept)
    partial.write_bytes(partial.read_bytes().replace(kept, mark, 1))
    assert run(*command.split(), "--device", "cpu", "-o", output, "--resume").status == 0
    run(*command.split(), "--device", "cpu", "-o", f"whole_{output}")
    assert Path(output).read_bytes() == Path(f"whole_{output}").read_bytes().replace(kept, mark, 1)


def test_an_option_that_is_newer_than_the_run_must_have_its_default(run):
    progress = load("answers.txt.progress")
    del progress["settings"]["check_unique"]
    Path("answers.txt.progress").write_text(json.dumps(progress))
    command = ("sudoku", "solve", "puzzles.txt", "--chunk-size", 2, "--device", "cpu", "-o", "answers.txt", "--resume")
    assert "check_unique was False" in run(*command, "--check-unique").err
    assert "6 solved" in run(*command).err
