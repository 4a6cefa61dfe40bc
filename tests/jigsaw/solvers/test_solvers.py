import pytest
import torch

from pgm_torch import InputError, jigsaw
from pgm_torch.jigsaw.puzzle.pieces import resize_image
from pgm_torch.jigsaw.puzzle.scrambling import Damage
from pgm_torch.jigsaw.seams import tables
from pgm_torch.jigsaw.seams.costs import board_costs
from pgm_torch.jigsaw.seams.measures.adaptive import colour_bleed
from pgm_torch.jigsaw.seams.measures.table import FORMULAS
from pgm_torch.jigsaw.solvers.table import METHODS
from tests.oracles import placed


@pytest.mark.parametrize("method", ["auto", "greedy", "genetic"])
@pytest.mark.parametrize(
    ("rotations", "shape", "missing"),
    [(False, (10, 15), 0), (True, (10, 15), 0), (True, None, 0), (True, (10, 15), 8), (False, None, 8)],
)
def test_every_kind_of_puzzle(method, rotations, shape, missing, cat, device):
    pieces, truth = jigsaw.scramble(cat, 30, rotations=rotations, missing=missing)
    result = jigsaw.solve(pieces, shape, method, rotations, device=device)
    assert placed(result) == list(range(len(pieces))) and shape in (None, result.boards[0].pieces.shape)
    assert jigsaw.score(result, truth)[0].neighbour > 0.98


@pytest.mark.parametrize("method", ["auto", "greedy"])
def test_without_a_table(method, cat, monkeypatch):
    monkeypatch.setattr(tables, "_MAX_TABLED", 0)
    pieces, truth = jigsaw.scramble(cat, 30, rotations=True)
    assert jigsaw.score(jigsaw.solve(pieces, (10, 15), method, True), truth)[0].perfect
    assert placed(jigsaw.solve(pieces * 0, None, method)) == list(range(150))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("shape", "size"), [((1, 1), 4), ((1, 2), 4), ((3, 1), 1), ((3, 4), 8)])
def test_blank_and_tiny_puzzles_place_every_piece(method, shape, size):
    pieces = torch.zeros(shape[0] * shape[1], 3, size, size)
    result = jigsaw.solve(pieces, shape, method, rotations=method != "bp")
    assert placed(result) == list(range(len(pieces))) and result.boards[0].pieces.shape == shape


@pytest.mark.parametrize("method", METHODS)
def test_no_solver_replays_the_shuffle_of_its_seed(method):
    """Identical pieces leave nothing to go by, so a perfect board could only have leaked."""
    pieces, truth = jigsaw.scramble(torch.zeros(3, 32, 32), 8)
    assert jigsaw.score(jigsaw.solve(pieces, (4, 4), method), truth)[0].direct < 0.5


@pytest.mark.parametrize("method", ["auto", "genetic", "annealing", "tabu"])
def test_a_seed_fixes_the_board_on_any_number_of_threads(method, coffee, one_thread):
    pieces = jigsaw.scramble(coffee[:, :60, :90] // 32 * 32, 6)[0]
    options, state = {"steps": 20} if "steps" in METHODS[method].options else {}, torch.get_rng_state()
    first = jigsaw.solve(pieces, (10, 15), method, **options).boards[0].pieces
    one_thread()
    assert torch.equal(jigsaw.solve(pieces, (10, 15), method, **options).boards[0].pieces, first)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("measure", FORMULAS)
def test_every_measure_assembles(measure, cat):
    pieces, truth = jigsaw.scramble(cat / 255, (50, 75))
    assert jigsaw.score(jigsaw.solve(pieces, (6, 6), "greedy", measure=measure), truth)[0].perfect


def test_jpeg_damage_is_noticed_and_survived(coffee):
    clean, truth = jigsaw.scramble(coffee, 28)
    damaged = Damage(quality=85).done_to(clean, 21, None)
    assert colour_bleed(clean) < 1.1 and colour_bleed(damaged) > 1.5
    adaptive, mgc = (
        jigsaw.score(jigsaw.solve(damaged, (14, 21), measure=m), truth)[0].neighbour for m in ("adaptive", "mgc")
    )
    assert adaptive > 0.9 > 0.6 > mgc


def test_confidence_tells_a_picture_from_noise(cat):
    noise = torch.rand(150, 3, 30, 30, generator=torch.Generator().manual_seed(0))
    good, bad = (jigsaw.solve(pieces, (10, 15)) for pieces in (jigsaw.scramble(cat, 30)[0], noise))
    assert good.confidence > 0.95 and bad.confidence < 0.3
    assert good.boards[0].confidence.shape == (2, 10, 15) and not good.boards[0].confidence[0, :, -1].any()


@pytest.mark.parametrize("options", [{}, {"evidence": "pixel"}, {"mode": "max-product"}, {"decoding": "greedy"}])
def test_bp_with_a_thumbnail(options, cat, device):
    pieces, truth = jigsaw.scramble(cat, 30)
    options = {"thumbnail": resize_image(cat, (5, 8)), "device": device} | options
    assert jigsaw.score(jigsaw.solve(pieces, (10, 15), "bp", **options), truth)[0].perfect
    assert jigsaw.score(jigsaw.solve(pieces, (10, 15), "bp", rounds=0, **options), truth)[0].direct < 0.5


def test_bp_with_anchors_alone(cat):
    pieces, (truth,) = jigsaw.scramble(cat, 50)
    anchors = {int(truth.pieces[place]): place for place in ((1, 1), (4, 7))}
    assert jigsaw.score(jigsaw.solve(pieces, (6, 9), "bp", anchors=anchors), truth)[0].perfect
    assert jigsaw.solve(pieces, (6, 9), "bp", anchors={0: (2, 2), 1: (2, 3)}).boards[0].pieces[2, 2:4].tolist() == [
        0,
        1,
    ]


@pytest.mark.parametrize("shape", [(6, 9), None])
def test_a_thumbnail_sets_a_rotated_board_upright(shape, cat):
    for seed in range(3):
        pieces = jigsaw.scramble(cat, 50, rotations=True, seed=seed)[0]
        result = jigsaw.solve(pieces, shape, rotations=True, thumbnail=resize_image(cat, (20, 30)))
        assert torch.equal(jigsaw.render(pieces, result.boards[0]), cat[:, :, :450])


def test_fitness_is_the_sum_over_seams_and_never_worsens(cat):
    table = torch.arange(32.0).view(2, 4, 4)
    assert board_costs(table, torch.tensor([[[0, 1], [2, 3]]])).item() == 1 + 11 + 18 + 23
    shown = []
    history = jigsaw.solve(
        jigsaw.scramble(cat, 20)[0], (15, 22), "genetic", generations=4, progress=shown.append
    ).history
    assert (
        history.shape == (5, 2)
        and len(shown) == 5
        and (history[:, 0].diff() <= 0).all()
        and history[-1, 0] < history[0, 0]
    )


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((6, 4, 4, 3), {}, r"got \[6, 4, 4, 3\]"),
        ((6, 3, 4, 5), {"rotations": True}, "square"),
        ((6, 3, 4, 4), {"shape": (2, 2)}, "do not fit"),
        (
            (6, 3, 4, 4),
            {"shape": (2, 3), "method": "bp", "rotations": True},
            "cannot take rotations; use 'auto'",
        ),
        ((6, 3, 4, 4), {"method": "genetic", "puzzles": 2}, "use 'auto' or 'greedy'"),
        ((6, 3, 4, 4), {"method": "csp"}, "unknown shape"),
        ((6, 3, 4, 4), {"method": "genetic", "generation": 3}, "did you mean 'generations'"),
        ((22_500, 3, 2, 2), {"shape": (150, 150), "method": "bp"}, r"33.9 GiB.*'auto'"),
        ((200_001, 3, 1, 1), {}, "at most 200,000"),
    ],
)
def test_bad_input_names_its_cause(shape, options, message):
    with pytest.raises(InputError, match=message):
        jigsaw.solve(torch.zeros(shape), **options)


def test_public_sets(data):
    for name in ("mit432", "mcgill540"):
        puzzles = [jigsaw.scramble(jigsaw.read_image(path), 28) for path in data.matching(f"jigsaw/{name}/*")]
        scores = [jigsaw.score(jigsaw.solve(pieces, truth.pieces.shape), truth)[0] for pieces, (truth,) in puzzles]
        assert sum(each.neighbour for each in scores) / 20 > 0.955 and sum(each.perfect for each in scores) >= 13


@pytest.mark.parametrize("rotated", [False, True])
def test_rotation_is_tried_only_if_need_be(rotated, cat):
    pieces, truth = jigsaw.scramble(cat, 50, rotations=rotated)
    result = jigsaw.solve(pieces, (6, 9), rotations="auto")
    assert jigsaw.score(result, truth)[0].perfect and result.boards[0].turns.any() == rotated


def test_the_history_says_at_which_rounds_it_was_taken(cat):
    pieces, truth = jigsaw.scramble(cat, 50)
    corner = {int(truth[0].pieces[0, 0]): (0, 0)}
    for anchors, rounds, decoded in ((corner, 0, [0]), (corner, 3, [3]), (corner, 7, [6, 7]), (None, 7, [7])):
        result = jigsaw.solve(pieces, (6, 9), "bp", rounds=rounds, anchors=anchors)
        assert result.history_rounds.tolist() == decoded and len(result.history) == len(decoded)
    assert jigsaw.solve(pieces, (6, 9), "genetic", generations=2).history_rounds.tolist() == [0, 1, 2]


def test_a_result_or_a_truth_of_one_board_can_be_rendered(cat):
    pieces, truth = jigsaw.scramble(cat, 50)
    for boards in (jigsaw.solve(pieces, (6, 9)), truth):
        assert torch.equal(jigsaw.render(pieces, boards), cat[:, :, :450])
    with pytest.raises(InputError, match=r"got 2; .*boards\[0\]"):
        jigsaw.render(*jigsaw.scramble([cat, cat], 50))
