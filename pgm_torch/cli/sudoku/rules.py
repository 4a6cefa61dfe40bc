"""The rules that the command solves under: the boxes that fit the clues, and any regions that the user gives."""

import zlib
from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np

from pgm_torch.common.errors import InputError
from pgm_torch.io.sudoku.forms.regions import read_extra_regions, read_regions
from pgm_torch.sudoku.boxes import rank_boxes
from pgm_torch.sudoku.geometry import Box, choose_box
from pgm_torch.sudoku.variants import diagonals


def _detect_box(puzzles: np.ndarray, wanted: tuple[int, int] | None) -> tuple[Box, str | None]:
    """The box of some puzzles, and a remark if their size leaves its shape open."""
    size = puzzles.shape[1]
    if wanted:
        return choose_box(size, wanted), None
    boxes, clues_tell = rank_boxes(puzzles)
    if len(boxes) == 1:
        return boxes[0], None
    taken, other = (f"{box.height}x{box.width}" for box in boxes)
    reason = "which fits the clues better" if clues_tell else "the usual shape, as the clues fit both alike"
    remark = f"the box shape of {size}x{size} grids is not given; took {taken}, {reason}"
    return boxes[0], f"{remark}. Settle it with --box {taken} or --box {other}"


def rules_of(rules: dict[str, Any], chosen: np.ndarray | slice) -> dict[str, Any]:
    """The rules of some of the puzzles, each of which may have regions of its own."""
    if np.ndim(rules.get("regions", 0)) == 3:
        return rules | {"regions": rules["regions"][chosen]}
    return rules


class Choice(NamedTuple):
    keywords: dict[str, Any]
    """For `sudoku.solve`."""
    remark: str | None


class Rules:
    def __init__(self, options: Namespace) -> None:
        self._options = options
        self.are_plain = not (options.diagonals or options.regions or options.extra_regions)
        if not self.are_plain and not options.files:
            raise InputError(
                "--diagonals, --regions and --extra-regions need a FILE, as only plain sudokus are generated"
            )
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

    def choose(self, puzzles: np.ndarray, numbers: np.ndarray) -> Choice:
        """For puzzles of one size, which have these `numbers` [B] among all records, from 0."""
        extra: list[Any] = []
        if self._options.diagonals:
            extra += diagonals(puzzles.shape[1])
        if self._extra is not None:
            extra += list(self._extra)
        if self._maps is None:
            box, remark = _detect_box(puzzles, self._options.box)
            return Choice({"box": box, "extra_regions": extra or None}, remark)
        if 1 < len(self._maps) <= numbers.max():
            raise InputError(
                f"{self._options.regions}: {len(self._maps)} maps for more puzzles; give one map, or one for each"
            )
        maps = self._maps[numbers] if len(self._maps) > 1 else self._maps[0]
        return Choice({"regions": maps, "extra_regions": extra or None}, None)
