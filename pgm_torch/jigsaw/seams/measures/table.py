"""Every measure, by name."""

from collections.abc import Callable

from torch import Tensor

from pgm_torch.common.progress import task
from pgm_torch.jigsaw.seams.measures import adaptive, formulas
from pgm_torch.jigsaw.seams.measures.formulas import Formula
from pgm_torch.jigsaw.seams.prices import Seams

# A measure takes pieces [P, 3, H, W], whether they may be turned, and whether a whole table is needed.
MEASURES: dict[str, Callable[[Tensor, bool, bool], Seams]] = {
    "adaptive": adaptive.price,
    "squared": Formula(formulas.squared, 2),
    "euclidean": Formula(formulas.euclidean, 1),
    "lpq": Formula(formulas.lpq, formulas.Q),
    "predictive": Formula(formulas.predictive, formulas.Q),
    "l1": Formula(formulas.asymmetric_l1, 1, symmetric=False),
    "mgc": Formula(formulas.mgc, 2),
    "tybon": Formula(formulas.block_rgb, 1, in_lab=False),
}
DEFAULT_MEASURE = "adaptive"
# Those that also give plain distances, on which the literature's compatibilities are defined.
FORMULAS = {name: measure for name, measure in MEASURES.items() if isinstance(measure, Formula)}


def measure_seams(pieces: Tensor, rotations: bool, measure: str = DEFAULT_MEASURE, tabled: bool = False) -> Seams:
    """The seams of two or more pieces [P, 3, H, W]. `tabled` demands a table of all pairs."""
    with task("pricing seams"):
        return MEASURES[measure](pieces, rotations, tabled)
