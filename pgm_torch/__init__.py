"""Probabilistic graphical models as batched PyTorch ops, with sudoku and jigsaw solvers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pgm_torch.common.errors import InputError

if TYPE_CHECKING:
    from pgm_torch import jigsaw, sudoku
    from pgm_torch.inference.beliefs import Beliefs
    from pgm_torch.inference.exact.queries import Joint, query
    from pgm_torch.inference.exact.run import exact_inference
    from pgm_torch.inference.exact.sampling import sample
    from pgm_torch.inference.fitting import Fitted, fit
    from pgm_torch.inference.model.graph import FactorGraph
    from pgm_torch.inference.propagation import belief_propagation
    from pgm_torch.inference.scaling.api import Plan, sinkhorn
    from pgm_torch.io.models.bif import read_bif
    from pgm_torch.io.models.bif_writer import write_bif
    from pgm_torch.io.models.uai import read_uai

__version__ = "0.3.0"
__all__ = [
    "Beliefs",
    "FactorGraph",
    "Fitted",
    "InputError",
    "Joint",
    "Plan",
    "belief_propagation",
    "exact_inference",
    "fit",
    "jigsaw",
    "query",
    "read_bif",
    "read_uai",
    "sample",
    "sinkhorn",
    "sudoku",
    "write_bif",
]

_HOMES = {
    "Beliefs": "inference.beliefs",
    "FactorGraph": "inference.model.graph",
    "Fitted": "inference.fitting",
    "Joint": "inference.exact.queries",
    "Plan": "inference.scaling.api",
    "belief_propagation": "inference.propagation",
    "exact_inference": "inference.exact.run",
    "fit": "inference.fitting",
    "query": "inference.exact.queries",
    "read_bif": "io.models.bif",
    "read_uai": "io.models.uai",
    "sample": "inference.exact.sampling",
    "sinkhorn": "inference.scaling.api",
    "write_bif": "io.models.bif_writer",
}


def __getattr__(name: str) -> Any:
    # Importing torch takes seconds, so nothing loads until it is used and `--help` stays instant.
    if name in ("sudoku", "jigsaw"):
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
