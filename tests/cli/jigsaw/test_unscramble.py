import json
import shutil
import zipfile
from pathlib import Path

import pytest
import torch

from pgm_torch import jigsaw
from pgm_torch.io.images import write_image
from pgm_torch.jigsaw.weights import weights


@pytest.fixture
def puzzles(run, coffee):
    Path("in").mkdir()
    write_image("coffee.png", [coffee])
    for output in ("a.png", "b"):
        run("jigsaw", "scramble", "coffee.png", "--piece-size", 100, "-o", f"in/{output}", "--key", f"{output}.json")


def test_the_summary_and_the_layout_name_the_grid(run, puzzles, coffee):
    write_image("wide.png", [torch.nn.functional.pad(jigsaw.read_image("in/a.png"), (9, 30, 4, 0))])
    done = run("jigsaw", "unscramble", "wide.png", "--region", "4,9,400,600", "--layout", "layout.json", "--json")
    grid = json.loads(Path("layout.json").read_text())["grid"]
    assert grid == done.summary()["grid"] and grid["cols"] == {"origin": 9, "pitch": 100, "count": 6, "gap": 0}
    assert torch.equal(jigsaw.read_image("wide_solved.png"), coffee) and "--keep-frame" in done.err
    assert (
        "grid of 4x6 from top 4, left 9" in run("jigsaw", "unscramble", "wide.png", "--keep-frame", "-o", "k.png").err
    )
    assert jigsaw.read_image("k.png").shape == (3, 404, 639)
    assert "does not fit" in run("jigsaw", "unscramble", "wide.png", "--region", "9,9,400,600").err


def test_a_zip_file_is_read_like_its_folder(run, puzzles):
    shutil.make_archive("b", "zip", "in", "b")
    with zipfile.ZipFile("b.zip", "a") as archive:
        archive.writestr("__MACOSX/b/._00.png", "junk")
    assert run("jigsaw", "unscramble", "b.zip", "--key", "b.json", "--json").summary()["scores"][0]["perfect"]
    Path("cut.zip").write_bytes(Path("b.zip").read_bytes()[:5000])
    done = run("jigsaw", "unscramble", "cut.zip")
    assert done.status == 2 and "cut.zip: the zip file cannot be read" in done.err


def test_each_goes_on_after_a_failure(run, puzzles, coffee):
    Path("in/a.jpg").write_text("no picture")
    shutil.copy("coffee.png", "in/plain.png")
    done = run("jigsaw", "unscramble", "in", "--each", "-o", "out", "--json")
    assert done.status == 1 and done.summary()["failed"] == 2 and "plain.png: the picture does not look" in done.err
    assert sorted(path.name for path in Path("out").iterdir()) == ["a.png.png", "b.png"]
    assert all(torch.equal(jigsaw.read_image(path), coffee) for path in Path("out").iterdir())
    assert run("jigsaw", "unscramble", "in", "--each", "-o", "in").status == 2


def test_a_blank_tile_in_a_folder_is_skipped_with_a_note(run, puzzles, coffee):
    write_image("in/b/blank.png", [torch.full((3, 20, 30), 255, dtype=torch.uint8)])
    done = run("jigsaw", "unscramble", "in/b", "-o", "b.png", "--layout", "layout.json")
    assert done.status == 0 and "skipped blank.png" in done.err
    assert torch.equal(jigsaw.read_image("b.png"), coffee)


def test_fitting_gives_a_weight_for_each_that_is_shipped(run, coffee, one_thread):
    Path("photos").mkdir()
    write_image("photos/coffee.png", [coffee])
    assert run("jigsaw", "fit-restoring", "photos", "--cases", 3, "-o", "fitted.json").status == 0
    fitted = json.loads(Path("fitted.json").read_text())
    assert (fitted["format"], fitted["version"]) == ("pgm_torch.restoring", 1)
    assert {stage: list(table) for stage, table in fitted["weights"].items()} == {
        stage: list(table) for stage, table in weights().items()
    }
