"""The rules that the command solves under: the boxes that fit the clues, and any regions that the user gives."""

import zlib
from argparse import Namespace
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pgm_torch.common.errors import InputError
from pgm_torch.io.sudoku.batches import rules_of
from pgm_torch.io.sudoku.grids.maps import read_extra_regions, read_regions
from pgm_torch.sudoku.boxes import rank_boxes
from pgm_torch.sudoku.geometry import Box, choose_box
from pgm_torch.sudoku.variants import diagonals

_PUZZLES_TO_TRY = 32


def _detect_box(puzzles: np.ndarray, wanted: tuple[int, int] | None, rules: dict[str, Any]) -> tuple[Box, str | None]:
    """The box of some puzzles, and a remark if their size leaves its shape open."""
    size = puzzles.shape[1]
    if wanted:
        return choose_box(size, wanted), None
    boxes, clues_tell = rank_boxes(puzzles[:_PUZZLES_TO_TRY], **rules_of(rules, slice(_PUZZLES_TO_TRY)))
    if len(boxes) == 1:
        return boxes[0], None
    taken, other = (f"{box.height}x{box.width}" for box in boxes)
    reason = "which fits the clues better" if clues_tell else "the usual shape, as the clues fit both alike"
    remark = f"the box shape of {size}x{size} grids is not given; took {taken}, {reason}"
    return boxes[0], f"{remark}. Settle it with --box {taken} or --box {other}"


class Choice(NamedTuple):
    keywords: dict[str, Any]
    """For `sudoku.solve`."""
    remark: str | None


class Rules:
    def __init__(self, options: Namespace) -> None:
        self._options = options
        self.are_plain = not (options.diagonals or options.regions or options.extra_regions)
        if options.regions and options.box:
            raise InputError("--regions take the place of boxes, so leave out --box")
        self._maps = read_regions(options.regions) if options.regions else None
        self._extra = read_extra_regions(options.extra_regions) if options.extra_regions else None
        given = [regions for regions in (self._maps, self._extra) if regions is not None]
        sizes = {regions.shape[1] for regions in given} | {options.size} - {None}
        if len(sizes) > 1:
            raise InputError(f"the regions and --size must be for grids of one size; got {sorted(sizes)}")
        self.size: int | None = sizes.pop() if sizes else None
        self.checksums = [zlib.crc32(regions.tobytes()) for regions in given]

    @property
    def names(self) -> frozenset[str]:
        """Those that the flags give, which a file's records may then ask for."""
        names = set()
        if self._options.diagonals or self._extra is not None:
            names.add("diagonals")
        if self._maps is not None or self._extra is not None:
            names.add("regions")
        return frozenset(names)

    def _maps_for(self, numbers: np.ndarray) -> np.ndarray:
        assert self._maps is not None
        if 1 < len(self._maps) <= numbers.max(initial=0):
            raise InputError(
                f"{self._options.regions}: {len(self._maps)} maps for more puzzles; give one map, or one for each"
            )
        return self._maps[numbers] if len(self._maps) > 1 else self._maps[0]

    def of_flags(self, size: int, numbers: np.ndarray, has_diagonals: bool = False) -> dict[str, Any]:
        """For the puzzles that have these `numbers` [B] among all records, from 0."""
        extra: list[Any] = list(diagonals(size)) if self._options.diagonals or has_diagonals else []
        extra += [] if self._extra is None else list(self._extra)
        keywords = {"extra_regions": extra} if extra else {}
        return keywords if self._maps is None else keywords | {"regions": self._maps_for(numbers)}

    def choose(self, puzzles: np.ndarray, numbers: np.ndarray, own: Mapping[str, Any]) -> Choice:
        """For puzzles of one size, whose records give the rules `own`."""
        keywords = {**own, **self.of_flags(puzzles.shape[1], numbers, "extra_regions" in own)}
        if "regions" in keywords:
            is_overruled = "regions" in own and self._maps is not None
            return Choice(keywords, "--regions takes the place of the records' own" if is_overruled else None)
        box, remark = _detect_box(puzzles, self._options.box, keywords)
        return Choice(keywords | {"box": box}, remark)
