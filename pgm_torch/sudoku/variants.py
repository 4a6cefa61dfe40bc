"""From the regions and cages that callers give to the rules of each puzzle."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import InputError, check_choice, check_integer
from pgm_torch.common.limits import MAX_GRID_SIZE
from pgm_torch.common.progress import track_progress
from pgm_torch.common.tensors import as_tensor, to_numpy
from pgm_torch.sudoku import geometry
from pgm_torch.sudoku.cages import Cages
from pgm_torch.sudoku.geometry import Box, Shape, Variant, choose_box, unit_lists
from pgm_torch.sudoku.result import Result, concatenate, reorder_result

Regions = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Rules:
    """Those of a batch of B puzzles."""

    shape: Shape
    """The units that all of them have."""
    regions: np.ndarray | None = None
    """If they differ in their regions: the cells [B, N, N] of those, in the order of their first cells."""
    cages: Cages | None = None

    @property
    def size(self) -> int:
        return self.shape.size

    @property
    def are_plain(self) -> bool:
        return isinstance(self.shape, Box) and self.cages is None

    def __getitem__(self, part: Any) -> "Rules":
        if self.regions is None and self.cages is None:
            return self
        part = to_numpy(part) if isinstance(part, Tensor) else part
        regions = None if self.regions is None else self.regions[part]
        return Rules(self.shape, regions, self.cages and self.cages.select(part))

    def arrays(self, count: int) -> tuple[np.ndarray, ...]:
        """For the kernels: the units [U, N] that all have, and each one's own [B, R, N], its labels and its sums."""
        own = np.zeros((count, 0, self.size)) if self.regions is None else self.regions
        cages = self.cages or [np.zeros((count, 0))] * 2
        return tuple(np.array(array, np.int16, order="C") for array in (unit_lists(self.shape), own, *cages))

    def units_of(self, index: int) -> np.ndarray:
        """[U, N]."""
        shared = unit_lists(self.shape)
        return shared if self.regions is None else np.concatenate([shared, self.regions[index]])

    def _by_region(self, grids: Tensor) -> Tensor:
        """Grids [B, N, N] with their own regions as their rows."""
        assert self.regions is not None
        cells = torch.from_numpy(self.regions.astype(np.int64)).to(grids.device)
        return grids.flatten(1).gather(1, cells.flatten(1)).view(cells.shape)

    def broken_units(self, grids: Tensor) -> Tensor:
        """bool [B, U]: rows, columns, boxes or regions, and then any others."""
        broken = geometry.broken_units(grids, self.shape)
        if self.regions is None:
            return broken
        regions = geometry.broken_units(self._by_region(grids), self.shape)[:, : self.size]
        return torch.cat([broken[:, : 2 * self.size], regions, broken[:, 2 * self.size :]], 1)

    def clashes(self, puzzles: Tensor) -> Tensor:
        """Whether some unit or cage of puzzles [B, N, N] holds a digit twice: bool [B]."""
        found = geometry.clashes(puzzles, self.shape)
        if self.regions is not None:
            found |= geometry.repeats_a_digit(self._by_region(puzzles))
        return found | self.cages.repeats(puzzles).any(1) if self.cages else found


class Group(NamedTuple):
    """The puzzles of a batch that have one shape. Their cages may differ."""

    rules: Rules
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


def _label_maps(given: Any, name: str, count: int, size: int) -> np.ndarray:
    """[1 or B, N * N]."""
    labels = to_numpy(as_tensor(given, name, "cpu"))
    if labels.shape not in ((size, size), (1, size, size), (count, size, size)):
        raise InputError(
            f"{name} must have shape [{size}, {size}] or [{count}, {size}, {size}]; got {list(labels.shape)}"
        )
    return labels.reshape(-1, size * size)


def _region_cells(labels: np.ndarray, size: int) -> np.ndarray:
    """The cells [B, N, N] that share each of labels [B, N * N]."""
    cells = labels.argsort(1, kind="stable")
    ranked = np.take_along_axis(labels, cells, 1).reshape(-1, size, size)
    are_sound = (ranked[..., 0] == ranked[..., -1]).all(1) & (ranked[:, 1:, 0] != ranked[:, :-1, 0]).all(1)
    for index in np.flatnonzero(~are_sound)[:1]:
        names, counts = np.unique(labels[index], return_counts=True)
        wrong = (counts != size).argmax()
        name = f"regions[{index}]" if len(labels) > 1 else "regions"
        raise InputError(f"{name}: each region needs {size} cells, but region {names[wrong]} has {counts[wrong]}")
    by_label = cells.astype(np.int16).reshape(ranked.shape)
    return np.take_along_axis(by_label, by_label[..., :1].argsort(1), 1)


def _read_cages(cages: Any, cage_sums: Any, count: int, size: int) -> Cages | None:
    if (cages is None) != (cage_sums is None):
        raise InputError("cages and cage_sums go together: a label for each cell, and the sum of each cell's cage")
    if cages is None:
        return None
    labels, sums = _label_maps(cages, "cages", count, size), _label_maps(cage_sums, "cage_sums", count, size)
    labels, sums = np.broadcast_arrays(labels, sums)
    if not np.isfinite(labels).all() or (sums[labels >= 0] % 1 != 0).any():
        raise InputError("cages and cage_sums must be whole numbers")
    return Cages(*(np.broadcast_to(array, (count, size * size)) for array in Cages.of(labels, sums.astype(float))))


def _with_regions(cells: np.ndarray, extra: Regions) -> Variant:
    return Variant(len(cells), None, (*map(tuple, cells.tolist()), *extra))


def read_rules(
    count: int,
    size: int,
    box: tuple[int, int] | None,
    regions: Any,
    extra_regions: Any,
    cages: Any = None,
    cage_sums: Any = None,
) -> Rules:
    """From the arguments of `solve`."""
    if regions is None:
        boxes, extra = choose_box(size, box), _extra_regions(extra_regions, size)
        return Rules(Variant(size, boxes, extra) if extra else boxes, None, _read_cages(cages, cage_sums, count, size))
    if box is not None:
        raise InputError("regions take the place of boxes, so give either box or regions")
    check_integer("a grid's side", size, 2, MAX_GRID_SIZE)
    cells = _region_cells(_label_maps(regions, "regions", count, size), size)
    extra, own_cages = _extra_regions(extra_regions, size), _read_cages(cages, cage_sums, count, size)
    if len(cells) and (cells == cells[0]).all():
        return Rules(_with_regions(cells[0], extra), None, own_cages)
    return Rules(Variant(size, None, extra), cells if count else None, own_cages)


def group_by_shape(rules: Rules, device: torch.device) -> list[Group]:
    """For the methods that need one graph for the whole batch."""
    if rules.regions is None or not isinstance(rules.shape, Variant):
        return [Group(rules, slice(None))]
    members: dict[bytes, list[int]] = {}
    for index, cells in enumerate(rules.regions):
        members.setdefault(cells.tobytes(), []).append(index)
    return [
        Group(
            Rules(_with_regions(rules.regions[indices[0]], rules.shape.regions), None, rules[indices].cages),
            torch.from_numpy(np.array(indices)).to(device),
        )
        for indices in members.values()
    ]


def batch_order(groups: list[Group]) -> Tensor | slice:
    """The positions that put the groups' answers, one group after another, in the batch's order."""
    members = [group.members for group in groups if isinstance(group.members, Tensor)]
    return torch.cat(members).argsort() if members else slice(None)


def solve_groups(solve: Callable[[Tensor, Rules], Result], puzzles: Tensor, rules: Rules) -> Result:
    groups = group_by_shape(rules, puzzles.device)
    if len(groups) == 1:
        return solve(puzzles, groups[0].rules)
    results = [solve(puzzles[group.members], group.rules) for group in track_progress(groups, "sets of regions")]
    return reorder_result(concatenate(results), batch_order(groups))
