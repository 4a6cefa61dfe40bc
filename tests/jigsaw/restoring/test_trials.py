"""Choosing among grids that are given, so that the grid finder's own choice plays no part."""

import skimage.data
import torch

from pgm_torch import jigsaw
from pgm_torch.jigsaw.puzzle import in_order, resize_image
from pgm_torch.jigsaw.restoring.attempts import Request
from pgm_torch.jigsaw.restoring.choice import Trials, best_of, with_surroundings
from pgm_torch.jigsaw.restoring.grid.candidates import Candidate
from pgm_torch.jigsaw.restoring.grid.geometry import Axis, Grid
from pgm_torch.jigsaw.restoring.restored import chance_of_being_right
from tests.jigsaw.restoring.scrambling import scrambled

TILE = 100


def candidate(score, rows, cols):
    return Candidate(score, Grid(Axis(0, TILE, rows), Axis(0, TILE, cols)), blur=0)


def trials_on(image):
    return Trials(image, Request(options={"seed": 0}), keeps_shape=True)


def test_a_result_is_no_surer_than_its_grid(coffee):
    trial = trials_on(scrambled(coffee, TILE)).solve(candidate(10, 4, 6))
    assert chance_of_being_right(trial.attempt, 1.0, trial.candidate) > 0.9
    assert chance_of_being_right(trial.attempt, 0.6, trial.candidate) <= 0.6


def test_a_weak_grid_that_holds_the_chosen_board_is_no_second_board(coffee):
    image = torch.full((3, 900, 600), 240, dtype=torch.uint8)
    image[:, :400] = scrambled(coffee, TILE)
    board, whole_page = candidate(15, 4, 6), candidate(10, 9, 6)
    trials = trials_on(image)
    assert trials.solve(whole_page).is_scrambled
    chosen = with_surroundings(trials, best_of(trials, [board]), [board, whole_page])
    assert chosen.candidate == board and not chosen.has_second_board


def test_a_part_whose_seams_are_smooth_by_luck_gives_way_to_the_whole_board(coffee):
    def with_excess(trial, excess):
        after = trial.attempt.after._replace(excess=excess)
        return trial._replace(score=10, attempt=trial.attempt._replace(after=after))

    trials = trials_on(scrambled(coffee, TILE))
    part = with_excess(trials.solve(candidate(5, 2, 2)), -0.3)
    whole = with_excess(trials.solve(candidate(5, 4, 6)), 0.05)
    trials.made = [part, whole]
    assert with_surroundings(trials, part, []).candidate == whole.candidate


def test_tiles_with_a_wide_soft_bevel_are_restored():
    picture = torch.from_numpy(skimage.data.astronaut()).permute(2, 0, 1)
    pieces, truth = jigsaw.scramble(resize_image(picture, (480, 480)), 80)
    for depth in range(5):
        opacity = 0.6 * (1 - depth / 5)
        for line, shade in ((depth, 1), (-1 - depth, 0)):
            for pixels in (pieces[:, :, line], pieces[..., line]):
                pixels.mul_(1 - opacity).add_(opacity * shade)
    restored = jigsaw.unscramble(jigsaw.render(pieces, in_order(36, 6, "cpu")))
    assert jigsaw.score(restored.result, truth)[0].perfect and not restored.doubtful
