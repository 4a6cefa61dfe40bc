"""From the regions that callers give to the shape of each puzzle."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import InputError, check_choice, check_integer
from pgm_torch.common.limits import MAX_GRID_SIZE
from pgm_torch.common.progress import track_progress
from pgm_torch.common.tensors import as_tensor, to_numpy
from pgm_torch.sudoku.geometry import Shape, Variant, choose_box
from pgm_torch.sudoku.result import Result, concatenate, reorder_result

Regions = tuple[tuple[int, ...], ...]


class Group(NamedTuple):
    """The puzzles of a batch that have one shape."""

    shape: Shape
    members: Tensor | slice


def diagonals(size: int) -> Regions:
    return tuple(range(0, size * size, size + 1)), tuple(range(size - 1, size * size - 1, size - 1))


def _extra_regions(given: Any, size: int) -> Regions:
    if isinstance(given, str):
        check_choice("extra_regions", given, ["diagonals"])
        return diagonals(size)
    cells = to_numpy(as_tensor([] if given is None else given, "extra_regions", "cpu"))
    if not cells.size:
        return ()
    if cells.ndim != 2 or cells.shape[1] != size:
        raise InputError(f'extra_regions must be "diagonals" or cell numbers [R, {size}]; got {list(cells.shape)}')
    for index, region in enumerate(cells.tolist()):
        if len(set(region) & set(range(size * size))) != size:
            raise InputError(
                f"an extra region is {size} different cell numbers from 0 to {size * size - 1}, row by row; "
                f"got {region} at extra_regions[{index}]"
            )
    return tuple(map(tuple, cells.astype(int).tolist()))


def _labelled_regions(labels: np.ndarray, size: int, name: str) -> Regions:
    """The cells that share each of labels [N * N]."""
    names, counts = np.unique(labels, return_counts=True)
    if (counts != size).any():
        wrong = (counts != size).argmax()
        raise InputError(f"{name}: each region needs {size} cells, but region {names[wrong]} has {counts[wrong]}")
    return tuple(sorted(map(tuple, labels.argsort(kind="stable").reshape(size, size).tolist())))


def group_by_shape(puzzles: Tensor, box: tuple[int, int] | None, regions: Any, extra_regions: Any) -> list[Group]:
    count, size = puzzles.shape[:2]
    if regions is None:
        boxes = choose_box(size, box)
        extra = _extra_regions(extra_regions, size)
        return [Group(Variant(size, boxes, extra) if extra else boxes, slice(None))]
    if box is not None:
        raise InputError("regions take the place of boxes, so give either box or regions")
    check_integer("a grid's side", size, 2, MAX_GRID_SIZE)
    labels = to_numpy(as_tensor(regions, "regions", "cpu"))
    extra = _extra_regions(extra_regions, size)
    if labels.shape not in ((size, size), (1, size, size), (count, size, size)):
        raise InputError(
            f"regions must have shape [{size}, {size}] or [{count}, {size}, {size}]; got {list(labels.shape)}"
        )
    members: dict[Regions, list[int]] = {}
    for index, region_map in enumerate(labels.reshape(-1, size * size)):
        name = f"regions[{index}]" if labels.ndim == 3 else "regions"
        members.setdefault(_labelled_regions(region_map, size, name), []).append(index)
    if len(members) <= 1:
        rows = _labelled_regions(np.arange(size).repeat(size), size, "rows")  # For a batch of no puzzles.
        return [Group(Variant(size, None, next(iter(members), rows) + extra), slice(None))]
    return [
        Group(Variant(size, None, own + extra), torch.from_numpy(np.array(indices)).to(puzzles.device))
        for own, indices in members.items()
    ]


def batch_order(groups: list[Group]) -> Tensor | slice:
    """The positions that put the groups' answers, one group after another, in the batch's order."""
    members = [group.members for group in groups if isinstance(group.members, Tensor)]
    return torch.cat(members).argsort() if members else slice(None)


def solve_groups(solve: Callable[[Tensor, Shape], Result], puzzles: Tensor, groups: list[Group]) -> Result:
    if len(groups) == 1:
        return solve(puzzles, groups[0].shape)
    results = [solve(puzzles[group.members], group.shape) for group in track_progress(groups, "sets of regions")]
    return reorder_result(concatenate(results), batch_order(groups))
