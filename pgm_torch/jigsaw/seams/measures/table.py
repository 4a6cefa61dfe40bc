"""Every measure by name. `auto` is the adaptive one where the pieces are clean, and the learned one elsewhere."""

import os
from collections.abc import Callable
from functools import partial

import numpy as np
from torch import Tensor

from pgm_torch.common.errors import check_choice
from pgm_torch.common.limits import MAX_DENSE_VARIANTS
from pgm_torch.common.progress import task
from pgm_torch.jigsaw.puzzle import DOWN, RIGHT
from pgm_torch.jigsaw.seams.costs import Seams
from pgm_torch.jigsaw.seams.loops import closed_loops
from pgm_torch.jigsaw.seams.measures import adaptive, formulas, learned
from pgm_torch.jigsaw.seams.measures.adaptive import favours_the_input
from pgm_torch.jigsaw.seams.measures.formulas import Formula
from pgm_torch.jigsaw.seams.measures.given import GivenScores
from pgm_torch.jigsaw.seams.tables import price_bands, sampled_loops

# Shares of closed loops. A large photograph closes few even when it is clean, since much of it is sky or blur.
_CLEAN = 0.45
_CLEAN_IF_LARGE = 0.1
# With fewer pieces, loops say little, and the network costs little.
_FEWEST_FOR_LOOPS = 200
_CLEAN_IF_FEW = 0.7
# No loop starts in the last row or column, so a small board is clean if it closes this share of the loops that it has.
_CLEAN_SHARE_OF_POSSIBLE = 0.9
# Fewer pieces than this may close all their loops by chance.
_FEWEST_TO_TRUST = 9
# Pieces are strips if they are so many times longer than wide.
_ELONGATION_OF_STRIPS = 8
# Pieces that close less than this share of loops cannot be solved. With the network, JPEG of quality 40 closes more.
_FEWEST_LOOPS = 0.03
# In pixels, of all the pieces' heights and widths: the network reads so many in about ten seconds.
_MOST_EDGE_FOR_A_TRY = 1_000_000


def _is_clean_small_board(seams: Seams) -> bool:
    possible = (1 - seams.count**-0.5) ** 2
    return closed_loops(seams) > min(_CLEAN_IF_FEW, _CLEAN_SHARE_OF_POSSIBLE * possible)


def _new_loops(seams: Seams) -> float:
    """Compression blends pieces with those beside them in the scrambled picture, so loops of those do not count."""
    pieces = np.arange(seams.variants) % seams.count
    return closed_loops(seams, (abs(pieces[seams.candidates[..., 0]] - pieces) != 1).all(0))


def _are_clean_strips(seams: Seams, pieces: Tensor) -> bool:
    """Strips close no loops. They are clean if nearly all are the best match of their own best match."""
    height, width = pieces.shape[2:]
    if max(height, width) < _ELONGATION_OF_STRIPS * min(height, width):
        return False
    side = RIGHT if height > width else DOWN
    best = seams.candidates[side, :, 0]
    back = seams.candidates[side ^ 2, :, 0]
    return (back[best] == np.arange(seams.variants)).sum() >= _CLEAN_SHARE_OF_POSSIBLE * (seams.count - 1)


def _by_clean_or_damaged(pieces: Tensor, rotations: bool, tabled: bool) -> Seams:
    by_network = partial(learned.seam_costs, pieces, rotations, tabled)
    if len(pieces) < _FEWEST_TO_TRUST or adaptive.has_bled(pieces):
        return by_network()
    clean = price_bands(adaptive.describe(pieces, rotations, adaptive.CLEAN), tabled)
    if len(pieces) < _FEWEST_FOR_LOOPS:
        looks_clean = _is_clean_small_board(clean) or _are_clean_strips(clean, pieces)
        return clean if looks_clean and not favours_the_input(clean) else by_network()
    if _new_loops(clean) > (_CLEAN_IF_LARGE if clean.variants > MAX_DENSE_VARIANTS else _CLEAN):
        return clean
    return max(by_network(), clean, key=_new_loops)


def can_be_matched(pieces: Tensor, rotations: bool) -> bool:
    """Whether a sample of many pieces [P, 3, H, W] finds its neighbours among them. It is far quicker than solving."""
    if sampled_loops(adaptive.describe(pieces, rotations, adaptive.CLEAN)) > _FEWEST_LOOPS:
        return True
    is_quick = len(pieces) * sum(pieces.shape[2:]) <= _MOST_EDGE_FOR_A_TRY
    return is_quick and sampled_loops(learned.describe(pieces, rotations)) > _FEWEST_LOOPS


# A measure takes pieces [P, 3, H, W], whether they may be turned, and whether a whole table is needed.
MEASURES: dict[str, Callable[[Tensor, bool, bool], Seams]] = {
    "auto": _by_clean_or_damaged,
    "adaptive": adaptive.seam_costs,
    "learned": learned.seam_costs,
    "squared": Formula(formulas.squared_differences, 2),
    "euclidean": Formula(formulas.euclidean, 1),
    "lpq": Formula(formulas.lpq, formulas.Q),
    "predictive": Formula(formulas.predictive, formulas.Q),
    "l1": Formula(formulas.asymmetric_l1, 1, symmetric=False),
    "mgc": Formula(formulas.mgc, 2),
    "tybon": Formula(formulas.block_rgb, 1, in_lab=False),
}
# The method `auto` has the measure of its name; the methods for comparison keep to one.
DEFAULT_MEASURE = "adaptive"
# Those that also give plain distances, on which the literature's compatibilities are defined.
FORMULAS = {name: measure for name, measure in MEASURES.items() if isinstance(measure, Formula)}


Measure = str | GivenScores
"""A name, a file of weights for the learned measure, or the caller's scores."""


def is_weights_file(measure: object) -> bool:
    return isinstance(measure, os.PathLike) or (isinstance(measure, str) and measure.endswith(".pt"))


def check_measure(measure: object) -> None:
    if not is_weights_file(measure) and not isinstance(measure, GivenScores):
        check_choice("measure", measure, MEASURES)


def measure_seams(pieces: Tensor, rotations: bool, measure: Measure = DEFAULT_MEASURE, tabled: bool = False) -> Seams:
    """The seams of two or more pieces [P, 3, H, W]. `tabled` demands a table of all pairs."""
    with task("pricing seams"):
        if isinstance(measure, GivenScores):
            return measure(pieces, rotations, tabled)
        if is_weights_file(measure):
            return learned.seam_costs(pieces, rotations, tabled, measure)
        return MEASURES[measure](pieces, rotations, tabled)
