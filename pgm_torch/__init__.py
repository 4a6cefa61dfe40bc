"""Probabilistic graphical models as batched PyTorch ops, with sudoku and jigsaw solvers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pgm_torch.common.errors import InputError

if TYPE_CHECKING:
    from pgm_torch import jigsaw, sudoku
    from pgm_torch.inference.graph import FactorGraph
    from pgm_torch.inference.propagation import Beliefs, belief_propagation
    from pgm_torch.inference.scaling import Plan, sinkhorn
    from pgm_torch.io.uai import read_uai

__version__ = "0.1.0"
__all__ = [
    "Beliefs",
    "FactorGraph",
    "InputError",
    "Plan",
    "belief_propagation",
    "jigsaw",
    "read_uai",
    "sinkhorn",
    "sudoku",
]

_HOMES = {
    "Beliefs": "inference.propagation",
    "FactorGraph": "inference.graph",
    "Plan": "inference.scaling",
    "belief_propagation": "inference.propagation",
    "read_uai": "io.uai",
    "sinkhorn": "inference.scaling",
}


def __getattr__(name: str) -> Any:
    # Importing torch takes seconds, so nothing loads until it is used and `--help` stays instant.
    if name in ("sudoku", "jigsaw"):
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*globals(), *__all__])
