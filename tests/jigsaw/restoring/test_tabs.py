import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw

from pgm_torch import InputError, jigsaw
from pgm_torch.jigsaw.files import key_by_poses
from pgm_torch.jigsaw.puzzle import in_order, resize_image, scatter_with_tabs
from pgm_torch.jigsaw.restoring.tabs.sides import FLAT, SOCKET, TAB, centroid, cut_sides, evened, find_corners, kinds
from pgm_torch.jigsaw.restoring.tabs.tabletop import find_pieces

SHAPE = 4, 6
COUNT = 24


def scatter(picture, missing=0, jitter=1, seed=0):
    return scatter_with_tabs(picture, SHAPE, missing, 4, np.random.default_rng(seed), jitter)


def scores(table, restored, centres=None):
    if centres is not None:
        restored = jigsaw.Restored(**vars(restored) | {"centres": centres})
    truth = key_by_poses(table.truth, torch.column_stack([table.centres, table.angles]), restored)
    return jigsaw.score(restored.result, truth)[0]


def drawn_on(picture, draw):
    image = Image.fromarray(picture.permute(1, 2, 0).numpy())
    draw(ImageDraw.Draw(image))
    return torch.from_numpy(np.array(image)).permute(2, 0, 1)


def between_rows(table, row):
    """The line of pixels between two rows of pieces on the table, which has six to a row."""
    return int(table.centres[6 * (row - 1) : 6 * (row + 1), 0].mean())


@pytest.fixture(scope="module")
def table(coffee):
    return scatter(coffee)


@pytest.mark.parametrize("degrees", [0, 17, 45, 130, 260])
def test_corners_and_sides_of_a_piece_that_is_known_exactly(degrees):
    arc = 0.15 * np.exp(1j * np.linspace(-2.3, 2.3, 30))
    corners = np.array([1 - 1j, 1 + 1j, -1 + 1j, -1 - 1j]) / 2
    outline = np.r_[corners[0], 0.6 + arc, corners[1], 1j * (0.4 - arc.conj()), corners[2:]]
    turn = 100 * np.exp(1j * np.radians(degrees))
    outline = evened(outline * turn)
    sides = cut_sides(outline, find_corners(outline).places)
    sides = np.roll(sides, -abs(sides[:, 0] - corners[0] * turn).argmin(), 0)
    assert abs(sides[:, 0] - corners * turn).max() < 1.5
    assert kinds(sides).tolist() == [TAB, SOCKET, FLAT, FLAT]


def test_a_photograph_is_assembled_with_no_option(table, coffee, device):
    restored = jigsaw.unscramble(table.picture, device=device)
    assert scores(table, restored).perfect and not restored.doubtful and restored.confidence > 0.9
    assert torch.cdist(table.centres.float(), restored.centres).amin(1).max() < 2
    small = resize_image(coffee, (20, 30)).float()
    views = [resize_image(restored.picture.rot90(turns, (1, 2)), (20, 30)) for turns in range(4)]
    assert min((view - small).abs().mean() for view in views) < 18


def test_shape_alone_solves_the_backs(coffee):
    table = scatter(torch.full_like(coffee, 170), seed=1)
    assert scores(table, jigsaw.unscramble(table.picture)).perfect


def test_colour_decides_where_all_tabs_are_alike(coffee):
    table = scatter(coffee, jitter=0)
    assert scores(table, jigsaw.unscramble(table.picture)).neighbour == 1


def test_with_neither_shape_nor_colour_it_warns(coffee):
    restored = jigsaw.unscramble(scatter(torch.full_like(coffee, 170), jitter=0).picture)
    assert restored.doubtful and restored.confidence < 0.1


def test_missing_pieces_leave_holes(coffee):
    table = scatter(coffee, missing=3, seed=2)
    restored = jigsaw.unscramble(table.picture)
    assert scores(table, restored).perfect and "3 of the 24 places are empty" in restored.notes[-1]


def test_dust_and_labels_are_no_pieces(table):
    def write(pen):
        for number, (row, col) in enumerate(table.centres.tolist()):
            pen.text((col + 85, row + 85), str(number), "black", font_size=22)
            pen.circle((col - 95, row + 95), 2, "white")

    restored = jigsaw.unscramble(drawn_on(table.picture, write))
    assert scores(table, restored).perfect and not restored.tabletop.left_out


def test_photographs_may_differ_in_scale(table):
    cut = between_rows(table, 2)
    lower = table.picture[:, cut:]
    larger = resize_image(lower, (3 * lower.shape[1] // 2, 3 * lower.shape[2] // 2))
    restored = jigsaw.unscramble({"near": larger, "far": table.picture[:, :cut]})
    is_near = restored.tabletop.sources[:, None] == 0
    centres = torch.where(is_near, restored.centres / 1.5 + torch.tensor([cut, 0]), restored.centres)
    assert scores(table, restored, centres).perfect and not restored.doubtful


def test_a_piece_in_two_photographs_is_used_once(table):
    start, stop = between_rows(table, 1), between_rows(table, 3)
    restored = jigsaw.unscramble([table.picture[:, :stop], table.picture[:, start:]])
    centres = restored.centres + restored.tabletop.sources[:, None] * torch.tensor([start, 0])
    assert scores(table, restored, centres).perfect and "skipped 12 views" in restored.notes[1]


def test_pieces_that_touch_or_are_cut_off_are_named(table):
    bridge = table.centres[8:10].flip(1).flatten().tolist()
    picture = drawn_on(table.picture, lambda pen: pen.line(bridge, "red", 40))
    restored = jigsaw.unscramble(picture[:, :, : int(table.centres[5::6, 1].min())])
    causes = sorted(each.cause for each in restored.tabletop.left_out)
    assert causes == ["pieces that touch each other"] + ["what the picture's edge cuts"] * 4
    assert len(restored.pieces) == COUNT - 6


def test_shapes_with_no_grid_are_refused():
    def draw(pen):
        for index in range(12):
            pen.regular_polygon((100 + 200 * (index % 4), 100 + 200 * (index // 4), 70), 3, 20 * index, "red")

    with pytest.raises(InputError, match="no grid"):
        jigsaw.unscramble(drawn_on(torch.full((3, 600, 800), 240, dtype=torch.uint8), draw))


def test_a_board_that_is_mostly_assembled_is_refused(table, coffee):
    picture = table.picture.clone()
    picture[:, between_rows(table, 1) :] = picture[:, -20:].float().mean(1, keepdim=True).byte()
    picture[:, 330:730, 300:900] = coffee
    with pytest.raises(InputError, match="partly assembled"):
        jigsaw.unscramble(picture)


def test_tiles_of_a_photograph_of_pieces_are_still_tiles(table):
    picture = resize_image(table.picture, (900, 1200))
    tiles, truth = jigsaw.scramble(picture, 300)
    for given in (tiles, jigsaw.render(tiles, in_order(12, 4, tiles.device))):
        restored = jigsaw.unscramble(given)
        assert restored.tabletop is None and jigsaw.score(restored.result, truth)[0].perfect


@pytest.mark.parametrize("seed", range(4))
def test_a_few_pieces_of_a_larger_puzzle_bring_a_warning(coffee, seed):
    restored = jigsaw.unscramble([scatter(coffee, missing=COUNT - 4, seed=seed).picture])
    assert restored.tabletop and restored.doubtful


def test_a_hard_shadow_is_no_part_of_a_piece():
    cloth, shadow, red = (170, 210, 200), (85, 105, 100), (200, 40, 40)
    table = scatter(torch.tensor(red, dtype=torch.uint8)[:, None, None].expand(3, 600, 900))
    is_piece = table.picture[0].int() - table.picture[1] > 60
    picture = torch.tensor(cloth, dtype=torch.uint8).repeat(*is_piece.shape, 1)
    for shift in range(8):
        picture[is_piece.roll((shift, shift), (0, 1))] = torch.tensor(shadow, dtype=torch.uint8)
    picture[is_piece] = torch.tensor(red, dtype=torch.uint8)
    pieces = find_pieces(lambda _: picture.permute(2, 0, 1), 1).pieces
    centres = table.centres.numpy() @ [1j, 1]
    assert np.mean([abs(centres - centroid(piece.trimmed.outline)).min() for piece in pieces]) < 0.3
