"""What one generated picture teaches each stage of restoring: the proposals, and which of them are right."""

from collections.abc import Callable
from itertools import product
from math import prod

import numpy as np
from PIL import Image
from torch import Tensor
from torchvision.transforms.v2.functional import pil_to_tensor

from pgm_torch.jigsaw.puzzle import to_board, to_placement
from pgm_torch.jigsaw.restoring.attempts import Request, attempt, pieces_to_match
from pgm_torch.jigsaw.restoring.choice import Trial, Trials, best_of, with_surroundings, worth_solving
from pgm_torch.jigsaw.restoring.fitting.cases import RESTORED, Case
from pgm_torch.jigsaw.restoring.fitting.regression import Choice, choice
from pgm_torch.jigsaw.restoring.grid.candidates import Candidate, likely_grids, proposed_families
from pgm_torch.jigsaw.restoring.grid.geometry import Axis
from pgm_torch.jigsaw.restoring.grid.proposals import Family, GridSearch
from pgm_torch.jigsaw.restoring.grid.rulings import Known
from pgm_torch.jigsaw.restoring.loose import attempt_scattered
from pgm_torch.jigsaw.restoring.pasting import paste_board
from pgm_torch.jigsaw.restoring.restored import describe_result, describe_solved
from pgm_torch.jigsaw.seams import describe_lines
from pgm_torch.jigsaw.weights import score

Example = Case | Image.Image
"""A scrambled picture, or one that is not."""
AxisTest = Callable[[Axis, int], bool]
"""Whether an axis is right for the rows (0) or for the columns (1)."""

# Of the thousands of wrong grids, those that the present weights like best teach the most. Others are taken evenly.
_HARDEST_GRIDS = 200
_OTHER_GRIDS = 200
# Every cyclic shift of a board is judged, unless it has more pieces than this.
_MOST_PIECES_SHIFTED = 150
# Larger boards are slow to solve, and teach no more.
_MOST_PIECES_SOLVED = 800


def _image(example: Example) -> Tensor:
    return pil_to_tensor(example.image if isinstance(example, Case) else example)


def _is_scattered(example: Example) -> bool:
    return isinstance(example, Case) and example.grid is None


def _best_kind(*kinds: np.ndarray) -> np.ndarray:
    """Of masks [N] of ever less good proposals, the first that has any."""
    return next((kind for kind in kinds if kind.any()), kinds[-1])


def _grids_that_pass(test: AxisTest, families: list[Family]) -> np.ndarray:
    """bool [N], for all the families' grids in turn."""
    masks = []
    for family in families:
        rows = [test(family.rows.axis(index), 0) for index in range(len(family.rows.first))]
        cols = [test(family.cols.axis(index), 1) for index in range(len(family.cols.first))]
        masks.append(np.outer(rows, cols).ravel())
    return np.concatenate(masks)


def _passes(test: AxisTest, candidate: Candidate) -> bool:
    return test(candidate.grid.rows, 0) and test(candidate.grid.cols, 1)


def _of_each_grid(family: Family, feature: str) -> np.ndarray:
    return np.full((len(family.rows.first), len(family.cols.first)), family.features[feature]).ravel()


def of_lines(example: Example) -> list[Choice]:
    if _is_scattered(example):
        return []
    pixels = _image(example).permute(1, 2, 0).numpy()
    families = proposed_families(GridSearch(pixels, Known(), Known()), pixels)
    if not families:
        return []
    names = families[0].features
    features = {name: np.concatenate([_of_each_grid(family, name) for family in families]) for name in names}
    scores = score("lines", features)
    is_true = np.zeros(len(scores), bool)
    if isinstance(example, Case):
        is_exact = _grids_that_pass(example.is_cut_exactly_by, families)
        is_true = _best_kind(is_exact, _grids_that_pass(example.is_cut_by, families))
        if not is_true.any():
            return []
    is_kept = is_true.copy()
    is_kept[np.argsort(-scores)[:_HARDEST_GRIDS]] = True
    is_kept[:: len(is_kept) // _OTHER_GRIDS + 1] = True
    return [choice({name: values[is_kept] for name, values in features.items()}, is_true[is_kept], True)]


def of_border(example: Example) -> list[Choice]:
    """On the true grid, if some cyclic shift of the solver's board is the picture."""
    if not isinstance(example, Case) or not example.grid or example.are_turned:
        return []
    image = _image(example)
    candidate = next((found for found in likely_grids(image) if _passes(example.is_cut_by, found)), None)
    if not candidate:
        return []
    pieces, distance = pieces_to_match(image, candidate)
    shape = candidate.grid.shape
    solved = attempt(pieces, distance, shape, Request(shape=shape, rotations=False), cuts_border=False)
    placement = to_placement(solved.result.boards[0], len(pieces))
    shifts = product(*map(range, shape)) if len(pieces) <= _MOST_PIECES_SHIFTED else [(0, 0)]
    shares = np.zeros(shape)
    for row, col in shifts:
        board = to_board(np.roll(placement, (-row, -col), (0, 1)), len(pieces), pieces.device)
        shares[row, col] = example.share_followed_home(candidate.grid, board)
    if shares.max() < RESTORED:
        return []
    is_best = shares == shares.max()
    lines = zip(describe_lines(pieces, placement, distance), (is_best.any(1), is_best.any(0)))
    return [choice(features, is_right, False) for features, is_right in lines if not is_right.all()]


def _is_restored(example: Example, trial: Trial) -> bool:
    if not isinstance(example, Case):
        return False
    board = trial.attempt.result.boards[0]
    picture = paste_board(pieces_to_match(_image(example), trial.candidate)[0].unbind(), board, None)
    return example.share_restored(trial.candidate.grid, board, picture) >= RESTORED


def _quick_to_solve(image: Tensor, candidates: list[Candidate]) -> list[Candidate]:
    return [found for found in worth_solving(image, candidates) if prod(found.grid.shape) <= _MOST_PIECES_SOLVED]


def of_solved(example: Example) -> list[Choice]:
    """The right grid restores the picture, and is exact if any such is. Failing that, it is nearly the true one."""
    image = _image(example)
    promising = [] if _is_scattered(example) else _quick_to_solve(image, likely_grids(image))
    if not promising:
        return []
    trials = Trials(image, Request(), keeps_shape=True)
    best_of(trials, promising, may_stop_early=False)
    made = trials.made
    is_right = np.zeros(len(made), bool)
    if isinstance(example, Case):
        restores = np.array([_is_restored(example, trial) for trial in made])
        is_exact = np.array([_passes(example.is_cut_exactly_by, trial.candidate) for trial in made])
        is_near = np.array([_passes(example.is_cut_by, trial.candidate) for trial in made])
        is_right = _best_kind(restores & is_exact, restores, is_near)
        if not is_right.any():
            return []
    described = [describe_solved(trial.candidate, trial.attempt) for trial in made]
    columns = {name: np.array([features[name] for features in described]) for name in described[0]}
    return [choice(columns, is_right, may_all_be_wrong=True)]


def _of_scattered(case: Case) -> list[Choice]:
    found = attempt_scattered(_image(case), Request(), "cpu")
    if not found:
        return []
    tried, restored = found
    is_right = case.share_in_place(restored) >= RESTORED
    return [choice(describe_result(tried, 1.0, None), np.array([is_right]), True)]


def of_right(example: Example) -> list[Choice]:
    if isinstance(example, Case) and _is_scattered(example):
        return _of_scattered(example)
    image = _image(example)
    candidates = likely_grids(image)
    promising = _quick_to_solve(image, candidates)
    if not promising:
        return []
    trials = Trials(image, Request(), keeps_shape=True)
    best = best_of(trials, promising)
    if not best.is_scrambled:
        return []
    best = with_surroundings(trials, best, candidates)
    features = describe_result(best.attempt, trials.grid_chance(best), best.candidate)
    return [choice(features, np.array([_is_restored(example, best)]), True)]


STAGES: dict[str, Callable[[Example], list[Choice]]] = {
    "lines": of_lines,
    "border": of_border,
    "solved": of_solved,
    "right": of_right,
}
"""In the order of fitting. Each stage's proposals come from the stages before it."""
