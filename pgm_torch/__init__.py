"""Probabilistic graphical models as batched PyTorch ops, with sudoku and jigsaw solvers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pgm_torch._errors import InputError

if TYPE_CHECKING:
    from pgm_torch import sudoku

__version__ = "0.1.0"
__all__ = ["InputError", "sudoku"]


def __getattr__(name: str) -> Any:
    # Importing torch takes seconds, so nothing loads until it is used and `--help` stays instant.
    if name in ("sudoku", "jigsaw"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*globals(), *__all__])
