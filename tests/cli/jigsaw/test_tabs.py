import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from pgm_torch.io.images import write_image


@pytest.fixture
def key(run, coffee):
    write_image("coffee.png", [coffee])
    run("jigsaw", "scramble", "coffee.png", "--tabs", "--grid", "3x4", "-o", "table.jpg")
    return json.loads(Path("table.key.json").read_text())


def test_the_guide_points_to_the_top_of_each_piece(run, key):
    done = run("jigsaw", "unscramble", "table.jpg", "-o", "s.png", "--key", "table.key.json", "--json")
    assert done.summary()["scores"][0]["perfect"] and done.summary()["files"] == ["s.png", "s_guide.png"]
    guide = Image.open("s_guide.png")
    scale = guide.width / Image.open("table.jpg").width
    is_white = (np.array(guide) == 255).all(2)
    centres = scale * np.array(key["centres"]) @ [1j, 1]
    # The board as a whole may be turned.
    tips = centres + 0.33 * 141 * scale * np.exp(1j * np.radians(key["angles"])) * 1j ** np.arange(4)[:, None]
    assert sorted(is_white[tips.imag.astype(int), tips.real.astype(int)].sum(1)) == [0, 0, 0, 12]


def test_a_layout_serves_as_a_key_for_its_own_puzzle_alone(run, key):
    run("jigsaw", "unscramble", "table.jpg", "--layout", "layout.json", "--doubts", "doubts.png")
    assert run("jigsaw", "unscramble", "table.jpg", "--key", "layout.json", "--json").summary()["scores"][0]["perfect"]
    run("jigsaw", "scramble", "coffee.png", "--tabs", "--grid", "2x3", "-o", "other.png")
    run("jigsaw", "scramble", "coffee.png", "--grid", "3x4", "-o", "tiles.png")
    for other in ("other.key.json", "tiles.key.json"):
        assert "another puzzle" in run("jigsaw", "unscramble", "table.jpg", "--key", other).err


def test_pieces_with_a_transparent_picture_each(run, key):
    Path("pieces").mkdir()
    table = np.array(Image.open("table.jpg"))
    red, green, blue = table.astype(int).transpose(2, 0, 1)
    is_piece = np.minimum(green, blue) < 1.5 * red + 30
    layers = Image.fromarray(np.dstack([np.full_like(table, 255), 255 * is_piece.astype(np.uint8)]))
    for number, (row, col) in enumerate(key["centres"]):
        layers.crop((col - 135, row - 135, col + 135, row + 135)).save(f"pieces/{number:02}.png")
    Image.new("RGB", (200, 200)).save("pieces/blank.png")
    done = run("jigsaw", "unscramble", "pieces", "-o", "s.png", "--layout", "layout.json")
    layout = json.loads(Path("layout.json").read_text())
    board = np.array([int(name[:2]) for name in layout["names"]])[layout["boards"][0]["pieces"]]
    assert any(np.rot90(board, turns).tolist() == key["boards"][0]["pieces"] for turns in range(4))
    assert "no piece was found: blank.png" in done.err and Path("s_guide.png").exists()


def test_several_photographs_have_a_folder_of_guides(run, key):
    Path("scans").mkdir()
    table = Image.open("table.jpg")
    cut = int(np.mean([row for row, _ in key["centres"][:8]]))
    table.crop((0, 0, table.width, cut)).save("scans/a.png")
    table.crop((0, cut, table.width, table.height)).save("scans/a.jpg", quality=95)
    assert "12 pieces with tabs" in run("jigsaw", "unscramble", "scans", "-o", "s.png").err
    assert sorted(path.name for path in Path("s_guide").iterdir()) == ["1_a_guide.jpg", "2_a_guide.jpg"]


@pytest.mark.parametrize("flags", [("--grid", "1x5"), ("--erode", 2), ("--missing", 99), ("--jpeg-quality", 50)])
def test_scramble_refuses_what_it_cannot_do_with_tabs(run, coffee, flags):
    write_image("coffee.png", [coffee])
    assert "error" in run("jigsaw", "scramble", "coffee.png", "--tabs", "-o", "t.png", *flags).err
    assert not Path("t.png").exists()


def test_a_scanners_other_pages_are_not_dropped_in_silence(run, key):
    table = Image.open("table.jpg")
    table.save("pages.tiff", save_all=True, append_images=[table])
    assert "only the first of its 2 pages" in run("jigsaw", "unscramble", "pages.tiff").err
