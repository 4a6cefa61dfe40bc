import csv
import json
import os
from pathlib import Path

import pytest
import torch
from PIL import Image

from pgm_torch import jigsaw
from pgm_torch.io.images import write_image
from pgm_torch.io.journal import Journal


@pytest.fixture
def photo(run, cat):
    write_image("cat.png", [cat[:, :, :450]])
    return cat[:, :, :450]


def test_bp_with_no_options_never_overwrites(run):
    Path("grace_hopper_bp.png").write_text("mine")
    done = run("jigsaw", "bp", "--json")
    facts = done.summary()
    assert (
        done.status == 0
        and 400 <= facts["pieces"] <= 500
        and facts["direct"] > 0.9
        and "2x2 pieces" in facts["evidence"]
    )
    assert "cropped" in done.err and "direct accuracy" in done.out
    assert Path("grace_hopper_bp.png").read_text() == "mine" and Image.open(facts["files"]["sheet"]).width > 1000


@pytest.mark.parametrize("command", ["bp", "ga"])
def test_a_scrambled_picture_is_restored(command, run, photo):
    run("jigsaw", "scramble", "cat.png", "--piece-size", 50, "-o", "mixed.png")
    done = run("jigsaw", command, "mixed.png", "--animation", "run.gif", "--json")
    assert done.status == 0
    assert "already scrambled, so it is restored" in done.err
    assert "ignored --animation" in done.err
    assert done.summary()["method"] == {"bp": "bp", "ga": "genetic"}[command]
    assert torch.equal(jigsaw.read_image("mixed_solved.png"), photo)


def test_a_scrambled_picture_is_scrambled_again_if_a_flag_describes_a_puzzle(run, photo):
    run("jigsaw", "scramble", "cat.png", "--piece-size", 50, "-o", "mixed.png")
    done = run("jigsaw", "bp", "mixed.png", "--grid", "3x4", "--json")
    assert "already scrambled, and is scrambled again because of --grid" in done.err
    assert done.summary()["pieces"] == 12
    assert "already" not in run("jigsaw", "bp", "cat.png", "--grid", "3x4").err


@pytest.mark.parametrize(
    ("name", "start"), [("sheet.svg", b"<?xml"), ("sheet.pdf", b"%PDF"), ("sheet.jpg", b"\xff\xd8")]
)
def test_the_sheet_takes_the_form_that_its_name_says(name, start, run, photo):
    assert run("jigsaw", "bp", "cat.png", "--grid", "2x3", "-o", name).status == 0
    assert Path(name).read_bytes().startswith(start)


def test_ga_draws_its_plot_maps_and_animation(run, photo):
    done = run(
        "jigsaw",
        "ga",
        "cat.png",
        "--config",
        "joshi",
        "--grid",
        "6x9",
        "--rotations",
        "--missing",
        2,
        "--maps",
        "maps.png",
        "--animation",
        "run.gif",
        "--json",
    )
    assert done.summary()["pieces"] == 52 and done.summary()["best_buddies"]["correct"] > 100
    assert {"maps.png", "cat_genetic.png", "cat_genetic_fitness.png"} < {path.name for path in Path().iterdir()}
    assert Image.open("run.gif").n_frames > 1


def test_bp_refuses_too_many_pieces(run, photo):
    done = run("jigsaw", "bp", "cat.png", "--piece-size", 2)
    assert done.status == 2 and done.err.count("\n") == 1 and "GiB" in done.err and "'auto'" in done.err


@pytest.mark.parametrize("scrambled", ["puzzle.png", "pieces"])
def test_scramble_and_unscramble(scrambled, run, photo):
    run("jigsaw", "scramble", "cat.png", "--piece-size", 30, "-o", scrambled, "--key", "key.json")
    if scrambled == "pieces":
        Path("pieces/Thumbs.db").write_text("stray")
    done = run(
        "jigsaw",
        "unscramble",
        scrambled,
        "-o",
        "out.png",
        "--layout",
        "layout.json",
        "--doubts",
        "doubts.png",
        "--key",
        "key.json",
    )
    assert torch.equal(jigsaw.read_image("out.png"), photo) and "100.0%" in done.err and "warning" not in done.err
    assert torch.equal(jigsaw.read_layout("layout.json")[0].pieces, jigsaw.read_layout("key.json")[0].pieces)
    assert ("skipped Thumbs.db" in done.err) == (scrambled == "pieces") and Image.open("doubts.png").size == (
        450,
        300,
    )


def test_unscramble_notices_jpeg_and_rotation(run, photo):
    run(
        "jigsaw",
        "scramble",
        "cat.png",
        "--piece-size",
        50,
        "--rotations",
        "--jpeg-quality",
        90,
        "-o",
        "puzzle.jpg",
    )
    done = run("jigsaw", "unscramble", "puzzle.jpg", "--key", "puzzle.key.json", "--json")
    assert done.summary()["scores"][0]["perfect"] and "rotated" in done.err


def test_unscramble_a_bag(run, photo, coffee):
    write_image("coffee.png", [coffee])
    run("jigsaw", "scramble", "cat.png", "coffee.png", "--piece-size", 50, "-o", "bag.png")
    assert run("jigsaw", "unscramble", "bag.png", "--puzzles", "auto", "-o", "out.png").status == 0
    assert torch.equal(jigsaw.read_image("out_1.png"), coffee) and torch.equal(jigsaw.read_image("out_2.png"), photo)


def test_unscramble_says_when_it_is_unsure(run, photo):
    done = run("jigsaw", "unscramble", "cat.png")
    assert done.status == 2 and "--piece-size" in done.err
    write_image(
        "noise.png",
        [torch.randint(256, (3, 80, 80), dtype=torch.uint8, generator=torch.Generator().manual_seed(0))],
    )
    assert "probably wrong" in run("jigsaw", "unscramble", "noise.png", "--piece-size", 10).err


def test_evaluate(run, photo):
    Path("set").mkdir()
    Path("cat.png").rename("set/=cat.PNG")
    Path("set/cut.png").write_bytes(Path("set/=cat.PNG").read_bytes()[:999])
    arguments = ("jigsaw", "evaluate", "set", "--method", "bp", "--piece-size", 20, "--resize", 200)
    done = run(*arguments, "-o", "out.csv")
    good, bad, mean = csv.DictReader(Path("out.csv").read_text().splitlines())
    assert (good["image"], good["pieces"], bad["direct"]) == ("'=cat.PNG", "100", "") and float(mean["direct"]) > 0.95
    assert done.status == 1 and "cut.png: the image is damaged" in done.err
    assert json.loads(run(*arguments, "--format", "json").out)["mean"]["direct"] == float(mean["direct"])


def test_compare_shows_runs_that_hit_the_budget(run, photo):
    flags = (
        "--sizes",
        "4x5",
        "--methods",
        "stochastic",
        "csp",
        "--missing",
        1,
        "--missing-size",
        "3x4",
        "--repeats",
        1,
    )
    done = run("jigsaw", "compare", "cat.png", *flags, "--seconds", 0.2, "--plot", "plot.svg")
    header, row = done.out.splitlines()[2:4]
    assert header.split()[2:] == ["stochastic", "csp", "auto"] and row.split()[:2] == ["4x5", "budget"]
    assert "blank-first" in done.out and Path("plot.svg").stat().st_size


@pytest.mark.parametrize("method", ["greedy", "genetic", "csp"])
def test_every_method_tries_rotation_and_says_when_it_fails(method, run, photo):
    run("jigsaw", "scramble", "cat.png", "--piece-size", 50, "--rotations", "-o", "z.png")
    command = ("jigsaw", "unscramble", "z.png", "--key", "z.key.json", "--method", method, "--json")
    done = run(*command)
    assert done.summary()["scores"][0]["perfect"] and "rotated" in done.err and "warning" not in done.err
    assert "probably wrong" in run(*command, "--no-rotations", *["--steps", 9] * (method == "csp")).err


def test_a_key_for_another_puzzle_is_refused(run, photo):
    for size, name in ((75, "few"), (50, "many")):
        run("jigsaw", "scramble", "cat.png", "--piece-size", size, "-o", name)
    done = run("jigsaw", "unscramble", "many", "--key", "few.key.json")
    assert done.status == 2 and "24 pieces, not 54" in done.err
    Path("many/00.png").rename("many/last.png")
    done = run("jigsaw", "unscramble", "many", "--key", "many.key.json")
    assert done.status == 2 and "no piece named '00.png'" in done.err
    Path("many.key.json").write_text(Path("many.key.json").read_text().replace("00.png", "last.png"))
    assert run("jigsaw", "unscramble", "many", "--key", "many.key.json", "--json").summary()["scores"][0]["perfect"]


def test_scramble_keeps_the_key_of_a_namesake(run, photo):
    def scramble(name, seed):
        return run("jigsaw", "scramble", "cat.png", "--piece-size", 75, "--seed", seed, "-o", name, "--json")

    scramble("z.png", 0)
    key = Path("z.key.json").read_text()
    assert scramble("z.jpg", 1).summary()["files"][1] == "z.jpg.key.json" and "kept" in scramble("z", 1).err
    assert Path("z.key.json").read_text() == key
    assert scramble("z.png", 2).summary()["files"][1] == "z.key.json"


def test_scramble_fills_an_empty_folder_where_rename_cannot(run, photo, monkeypatch):
    def as_on_windows(source, target):
        assert not target.is_dir()
        os.rename(source, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    Path("empty").mkdir()
    assert (
        run("jigsaw", "scramble", "cat.png", "--grid", 2, "-o", "empty").status == 0 and len(os.listdir("empty")) == 4
    )


def test_resume_notices_an_image_of_the_same_size(run, photo, monkeypatch):
    Path("set").mkdir()
    for name in "ab":
        write_image(f"set/{name}.bmp", [photo])
    command, append = ("jigsaw", "evaluate", "set", "--piece-size", 75, "-o", "out.csv"), Journal.append

    def interrupted(*arguments):
        append(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Journal, "append", interrupted)
        assert run(*command).status == 130
    write_image("set/a.bmp", [photo.flip(1)])
    assert "not that of the earlier run" in run(*command, "--resume").err
    write_image("set/a.bmp", [photo])
    assert run(*command, "--resume").status == 0
