"""Every measure, by name."""

import os
from collections.abc import Callable

from torch import Tensor

from pgm_torch.common.progress import task
from pgm_torch.jigsaw.seams.measures import adaptive, choice, formulas, learned
from pgm_torch.jigsaw.seams.measures.formulas import Formula
from pgm_torch.jigsaw.seams.prices import Seams

# A measure takes pieces [P, 3, H, W], whether they may be turned, and whether a whole table is needed.
MEASURES: dict[str, Callable[[Tensor, bool, bool], Seams]] = {
    "auto": choice.price,
    "adaptive": adaptive.price,
    "learned": learned.price,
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


def is_weights_file(measure: object) -> bool:
    return isinstance(measure, os.PathLike) or (isinstance(measure, str) and measure.endswith(".pt"))


def measure_seams(pieces: Tensor, rotations: bool, measure: str = DEFAULT_MEASURE, tabled: bool = False) -> Seams:
    """The seams of two or more pieces [P, 3, H, W]. `tabled` demands a table of all pairs.

    `measure` is a name, or a file of weights for the learned one.
    """
    with task("pricing seams"):
        if is_weights_file(measure):
            return learned.price(pieces, rotations, tabled, measure)
        return MEASURES[measure](pieces, rotations, tabled)
