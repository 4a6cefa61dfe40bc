"""What the demos say of pictures that are no photographs, and `evaluate` on small puzzles."""

import json
from pathlib import Path

import numpy as np
import torch

from pgm_torch import jigsaw
from pgm_torch.io.images import write_image
from pgm_torch.jigsaw.scores import commonest_shift, visible_errors


def test_pieces_that_look_alike_are_no_errors(run, cat):
    picture = cat[:, :240, :240].clone()
    picture[:, :80] = 255
    write_image("flat.png", [picture])
    done = run("jigsaw", "bp", "flat.png", "--piece-size", 40, "-o", "sheet.png")
    assert "(100.0% by appearance)" in done.out and done.out.rstrip().endswith("perfect by appearance")
    last_panel = jigsaw.read_image("sheet.png")[:, :, -460:]
    assert last_panel[2, 70:].min() >= 128  # A mark is darker in blue than the pale copy can be.


def test_only_differences_that_can_be_seen_are_marked():
    pieces = torch.tensor([0, 3, 100, 200], dtype=torch.uint8).view(4, 1, 1, 1).expand(4, 3, 2, 2)
    marked = visible_errors(pieces, np.array([[1, 0, 3, 2]]), np.array([[0, 1, 2, 3]]))
    assert marked.tolist() == [[False, False, True, True]]


def test_a_shift_is_found():
    truth = np.arange(40).reshape(4, 10)
    shifted = np.roll(truth, (1, -3), (0, 1))
    shifted[0, :2] = shifted[0, 1::-1].copy()
    assert commonest_shift(shifted, truth) == (1, -3) and commonest_shift(truth, truth) == (0, 0)


def test_an_icon_gets_larger_pieces(run):
    y, x = np.indices((48, 48))
    disc = (np.hypot(y - 22, x - 25) < 21) & (abs(x - y) > 3) & (np.hypot(y - 12, x - 30) > 5)
    write_image("icon.png", [torch.from_numpy(255 * disc).byte().expand(3, -1, -1)])
    done = run("jigsaw", "bp", "icon.png", "--json")
    assert "px were cut" in done.err and done.summary()["direct_by_appearance"] > 0.9
    assert run("jigsaw", "bp", "icon.png", "--piece-size", 4, "--json").summary()["pieces"] == 144


def test_noise_is_said_to_have_no_size_that_works(run):
    noise = torch.randint(256, (3, 60, 60), generator=torch.Generator().manual_seed(0), dtype=torch.uint8)
    write_image("noise.png", [noise])
    assert "were tried failed too: the edges" in run("jigsaw", "bp", "noise.png", "--thumbnail-scale", 0).err


def test_evaluate_solves_small_puzzles_by_the_batch(run, cat, monkeypatch):
    Path("photos").mkdir()
    for number, size in enumerate([150, 180, 150]):
        write_image(f"photos/{number}.png", [cat[:, :size, 100 * number : 100 * number + size]])
    Path("photos/1b.png").write_text("no picture")
    monkeypatch.delattr(jigsaw, "solve")
    done = run("jigsaw", "evaluate", "photos", "--grid", "3x3", "--anchors", 1, "--repeats", 2, "--format", "json")
    rows = json.loads(done.out)["images"]
    assert [row["image"][:-4] for row in rows] == ["0", "0", "1", "1", "1b", "1b", "2", "2"]
    assert [row.get("perfect") for row in rows] == [True] * 4 + [None] * 2 + [True] * 2 and done.status == 1
