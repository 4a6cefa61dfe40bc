"""Checking the puzzles that callers pass, and choosing the backend that takes them."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.devices import Device, resolve_device
from pgm_torch.common.errors import InputError, check_choice
from pgm_torch.common.tensors import as_tensor
from pgm_torch.io.sudoku.fields.rules import rules_in_prompt
from pgm_torch.io.sudoku.grids.values import GridReader, is_empty
from pgm_torch.io.sudoku.records import Grid, Hints
from pgm_torch.io.sudoku.tables import concatenate_puzzles
from pgm_torch.kernels.gpu.guard import Guard

BACKENDS = ("auto", "torch", "fused", "triton")


def choose_backend(backend: str, device: torch.device, size: int, guard: Guard, fallback: str) -> str:
    """The backend that will take grids of this size, which is `fallback` where Triton cannot.

    The first call for a GPU has `guard` try its kernels.
    """
    check_choice("backend", backend, BACKENDS)
    on_cpu = device.type == "cpu"
    if backend == "fused" and not on_cpu:
        raise InputError(f"the fused backend runs on the CPU; got device {str(device)!r}. Use backend 'auto'")
    if backend == "auto" and on_cpu:
        return "fused"
    if backend in ("auto", "triton"):
        can_use_triton = size == 9 and guard.allows(device, required=backend == "triton")
        return "triton" if can_use_triton else fallback
    return backend


def _check_digits(puzzles: Tensor, size: int) -> None:
    if not puzzles.numel():
        return
    # NumPy, because torch's idle threads would spin on the cores that the fused kernel is about to need.
    largest = puzzles.numpy().max() if puzzles.is_cpu and puzzles.dtype == torch.uint8 else puzzles.max()
    in_range = largest <= size and (puzzles.dtype == torch.uint8 or puzzles.min() >= 0)
    if in_range and not (puzzles.is_floating_point() and puzzles.frac().any()):
        return
    wrong = (puzzles < 0) | (puzzles > size) | (puzzles != puzzles.double().round())
    index, row, column = wrong.nonzero()[0].tolist()
    raise InputError(
        f"cells of a {size}x{size} puzzle must be whole numbers from 0 (blank) to {size}; "
        f"got {puzzles[index, row, column].item()} at puzzles[{index}, {row}, {column}]"
    )


def _check_probabilities(clues: Tensor) -> None:
    wrong = ~(clues.isfinite() & (clues >= 0)).all(3) | (clues.sum(3) == 0)
    if wrong.any():
        place = wrong.nonzero()[0].tolist()
        raise InputError(
            "soft clues must be finite, not negative, and not all zero in a cell; "
            f"got {clues[tuple(place)].tolist()} at puzzles{place}"
        )


def _is_missing(value: Any) -> bool:
    return not isinstance(value, list) and is_empty(value)


def as_strings(data: Any) -> list[str] | None:
    """If `data` is a string or a list of them. In such a list, None or NaN is an empty one."""
    if isinstance(data, str):
        return [data]
    values = data.tolist() if getattr(getattr(data, "dtype", None), "kind", "") in ("U", "O") else data
    if not isinstance(values, list | tuple) or not all(isinstance(each, str) or _is_missing(each) for each in values):
        return None
    return [each if isinstance(each, str) else "" for each in values]


def _parse_puzzles(texts: list[str]) -> list[Grid]:
    """As the values of a file are read. Training asks the same puzzle many times over."""
    reader = GridReader(Hints())
    by_text = {text: reader.puzzle(text, "puzzles") for text in dict.fromkeys(texts)}
    grids = [by_text[text] for text in texts]
    for index, grid in enumerate(grids):
        if grid.problem or grid.size != grids[0].size:
            problem = grid.problem or f"a puzzle of size {grid.size} after ones of size {grids[0].size}"
            raise InputError(f"puzzles[{index}]: {problem}")
    if reader.has_chosen:
        warnings.warn("where a string holds several puzzles, the last is taken", stacklevel=2)
    for rule in {rule for text in by_text for rule in rules_in_prompt(text)}:
        warnings.warn(f"the words of a puzzle suggest {rule}, but no rule is read from a string", stacklevel=2)
    return grids


def _from_strings(texts: list[str]) -> np.ndarray:
    grids = _parse_puzzles(texts)
    size = grids[0].size
    if not any(grid.marks for grid in grids):
        return np.frombuffer(bytearray(b"".join(grid.cells for grid in grids)), np.uint8).reshape(-1, size, size)
    parts = [np.frombuffer(grid.marks or grid.cells, bool if grid.marks else np.uint8) for grid in grids]
    return concatenate_puzzles([part.reshape(1, size, size, *[size] * (part.dtype == bool)) for part in parts])


def as_puzzles(data: Any, device: Device, soft: bool = False) -> Tensor:
    """uint8 clues [B, N, N], bool pencilmarks [B, N, N, N] or, if `soft` allows them, probabilities of that shape."""
    data = _from_strings(texts) if (texts := as_strings(data)) else data
    # Checks come before any move to a GPU, which then need not be waited for.
    is_on_gpu = getattr(data, "is_cuda", False)
    puzzles = as_tensor(data, "puzzles", "cpu" if device and not is_on_gpu else None).detach()
    target = puzzles.device if device is None else resolve_device(device)
    received = list(puzzles.shape)
    are_marks = puzzles.dtype == torch.bool
    axes_of_one_puzzle = 3 if are_marks else 2
    if received == [0]:
        puzzles = puzzles.view(0, 9, 9)
    elif puzzles.ndim == axes_of_one_puzzle:
        puzzles = puzzles[None]
    is_square = len(set(puzzles.shape[1:])) == 1
    if are_marks:
        if puzzles.ndim != 4 or not is_square:
            raise InputError(f"booleans must be pencilmarks [B, N, N, N], and clues must be digits; got {received}")
        return puzzles.contiguous().to(target)
    if puzzles.ndim not in ((3, 4) if soft else (3,)) or not is_square:
        hint = " (pencilmarks are booleans, and only `solve` takes soft clues)" if len(received) == 4 else ""
        also = ", or soft clues [B, N, N, N]" if soft else hint
        raise InputError(f"puzzles must have shape [B, N, N] or [N, N]{also}; got {received}")
    if puzzles.ndim == 4:
        _check_probabilities(puzzles)
        return (puzzles if puzzles.dtype == torch.float64 else puzzles.float()).to(target)
    _check_digits(puzzles, puzzles.shape[1])
    return puzzles.to(torch.uint8).contiguous().to(target)
