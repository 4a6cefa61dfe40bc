"""What a release stored opens whole. Each folder here holds files that one release wrote."""

import gzip
import json
import shutil
from pathlib import Path

import pytest
import torch
from pyarrow.parquet import read_table

from pgm_torch import jigsaw
from pgm_torch.cli.commands import parse
from pgm_torch.jigsaw.seams.measures.table import measure_seams
from pgm_torch.jigsaw.weights import as_json, weights
from tests.promises.test_surface import breaks

# The second release calls itself 0.1.0 too, and the third 0.2.0.
FIRST, SECOND, THIRD = "0.1.0", "d6aea12", "7acf883"


@pytest.fixture(autouse=True, params=[FIRST, SECOND, THIRD])
def release(request, run):
    """Copy a release's files into the folder in which commands run."""
    shutil.copytree(Path(__file__).parent / request.param, ".", dirs_exist_ok=True)
    for packed in Path().glob("*.partial.gz"):
        packed.with_suffix("").write_bytes(gzip.decompress(packed.read_bytes()))
    return request.param


def load(name):
    return json.loads(Path(name).read_text())


def test_a_preset(release, run):
    settings = {
        FIRST: {"max_guesses": 500, "box": (3, 3), "damping": 0.25},
        SECOND: {"restarts": 2, "elimination": "locked", "format": "jsonl"},
        THIRD: {"method": "sinkhorn", "balancing_steps": 3, "format": "csv"},
    }[release]
    settings = {"method": "sum-product", "rounds": 40, "finish": True} | settings
    options = parse(["--config", "preset.toml"], "sudoku solve")
    assert {name: getattr(options, name) for name in settings} == settings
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


@pytest.mark.parametrize(
    ("release", "expected"),
    [(SECOND, [69.985, 68.357, 71.517]), (THIRD, [69.093, 68.494, 66.685])],
    indirect=["release"],
)
def test_weights_give_the_costs_that_they_gave_in_their_release(expected):
    pieces, _ = jigsaw.scramble(jigsaw.read_image("pictures/waves0.png"), 8)
    costs = measure_seams(pieces, False, "weights.pt", tabled=True).table
    assert costs[0, 0, 1:4].tolist() == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("release", [THIRD], indirect=True)
def test_restoring_weights_still_name_every_stage_and_feature():
    """A file from `fit-restoring` takes the place of the shipped one."""
    stored, shipped = load("restoring.json"), json.loads(as_json(weights()))
    assert (stored["format"], stored["version"]) == (shipped["format"], shipped["version"])
    assert all(set(features) <= set(shipped["weights"][stage]) for stage, features in stored["weights"].items())


def test_an_evaluation_is_written_as_it_was(run):
    """Only users' own programs read one, so they must find in a new one all that the old one had."""
    run("jigsaw", "evaluate", "pictures", "--piece-size", 8, "-o", "new.json")
    old, new = load("evaluation.json"), load("new.json")
    old["images"], new["images"] = dict(enumerate(old["images"])), dict(enumerate(new["images"]))
    assert breaks(old, new) == []


@pytest.mark.parametrize(
    ("release", "command", "output", "kept"),
    [
        (FIRST, "sudoku solve puzzles.txt --chunk-size 2", "answers.txt", b"1"),
        (FIRST, "sudoku solve puzzles.csv --chunk-size 2 --check-unique", "answers.csv", b"id"),
        (FIRST, "sudoku solve small.txt.gz --method sum-product", "small.txt", b"1"),
        (FIRST, "jigsaw evaluate pictures --piece-size 8", "scores.json", b"waves0"),
        (SECOND, "sudoku solve puzzles.txt --chunk-size 2", "answers.txt", b"1"),
        (SECOND, "sudoku solve puzzles.csv --chunk-size 2 --check-unique", "answers.csv", b"id"),
        (SECOND, "sudoku solve puzzles.txt --chunk-size 2 --method sinkhorn --finish", "answers.json", b"solved"),
        (SECOND, "jigsaw evaluate pictures --piece-size 8", "scores.json", b"waves0"),
        (SECOND, "infer model.uai --evidence rows.csv", "posteriors.csv", b"first"),
        (THIRD, "sudoku solve puzzles.txt --chunk-size 2", "answers.txt", b"1"),
        (THIRD, "sudoku solve puzzles.csv --chunk-size 2 --check-unique", "answers.csv", b"id"),
        (THIRD, "sudoku solve puzzles.txt --chunk-size 2 --method sinkhorn --finish", "answers.json", b"solved"),
        (THIRD, "jigsaw evaluate pictures --piece-size 8", "scores.json", b"waves0"),
        (THIRD, "infer model.uai --evidence rows.csv", "posteriors.csv", b"first"),
    ],
    indirect=["release"],
)
def test_a_broken_run_resumes(command, output, kept, run):
    # A mark in the finished part shows that it was kept, and not done again.
    partial, mark = Path(f"{output}.partial"), b"_" * len(kept)
    partial.write_bytes(partial.read_bytes().replace(kept, mark, 1))
    assert run(*command.split(), "--device", "cpu", "-o", output, "--resume").status == 0
    run(*command.split(), "--device", "cpu", "-o", f"whole_{output}")
    assert Path(output).read_bytes() == Path(f"whole_{output}").read_bytes().replace(kept, mark, 1)


@pytest.mark.parametrize("release", [THIRD], indirect=True)
@pytest.mark.parametrize(
    ("source", "output", "read"),
    [
        ("objects.jsonl", "objects.csv", Path.read_bytes),
        ("objects.jsonl", "judged.jsonl", Path.read_bytes),
        ("objects.jsonl", "objects.parquet", read_table),
        ("puzzles.txt", "answers.npy", Path.read_bytes),
    ],
)
def test_a_broken_run_ends_as_its_release_would_have_ended_it(source, output, read, run):
    assert run("sudoku", "solve", source, "--chunk-size", 2, "--device", "cpu", "-o", output, "--resume").status == 0
    assert read(Path(output)) == read(Path(f"finished_{output}"))


def test_an_option_that_is_newer_than_the_run_must_have_its_default(run):
    progress = load("answers.txt.progress")
    del progress["settings"]["check_unique"]
    Path("answers.txt.progress").write_text(json.dumps(progress))
    command = ("sudoku", "solve", "puzzles.txt", "--chunk-size", 2, "--device", "cpu", "-o", "answers.txt", "--resume")
    assert "check_unique was False" in run(*command, "--check-unique").err
    assert "6 solved" in run(*command).err


@pytest.mark.parametrize("release", [SECOND], indirect=True)
def test_a_run_that_dropped_fields_goes_on_without_them(run):
    command = "sudoku solve objects.jsonl --chunk-size 2 --device cpu -o objects.csv --resume"
    assert "6 given solutions checked, 0 wrong" in run(*command.split()).err
    given = map(json.loads, Path("objects.jsonl").read_text().splitlines())
    rows = [f"{record['puzzle']},{record['solution']},solved" for record in given]
    assert Path("objects.csv").read_text().splitlines() == ["puzzle,solution,status", *rows]
