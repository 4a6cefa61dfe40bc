"""Seams whose costs are all worked out beforehand."""

from collections.abc import Callable
from dataclasses import replace
from math import inf, isqrt

import torch
from torch import Tensor

from pgm_torch.common.chunks import fill_in_chunks
from pgm_torch.common.devices import memory_limit
from pgm_torch.common.errors import InputError
from pgm_torch.common.limits import MAX_DENSE_VARIANTS
from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.puzzle import DOWN, RIGHT
from pgm_torch.jigsaw.seams.bands import AllPairs, Description
from pgm_torch.jigsaw.seams.on_demand import price_on_demand
from pgm_torch.jigsaw.seams.prices import CANDIDATES, Seams, from_lists
from pgm_torch.kernels.cpu.jigsaw.seams import Costs, Lists

Rows = Callable[[slice], Tensor]

PAIRS_PER_CHUNK = 1 << 18
_FEWEST_ROWS_PER_CHUNK = 128
# With more variants than this, a measure in bands keeps no table.
_MAX_TABLED = 2400
# Two directions of floats, as they are made, stacked and transposed.
_BYTES_PER_PAIR = 24


def forbid_self(table: Tensor, count: int) -> Tensor:
    """No piece lies beside itself, whatever the turns: table [..., V, V] is changed in place."""
    turns = table.shape[-1] // count
    table.unflatten(-1, (turns, count)).unflatten(-3, (turns, count)).diagonal(dim1=-3, dim2=-1).fill_(inf)
    return table


def check_table_fits(count: int, rotations: bool, device: torch.device, user: str) -> None:
    limit = memory_limit(device, _BYTES_PER_PAIR * MAX_DENSE_VARIANTS**2)
    most = max(MAX_DENSE_VARIANTS, isqrt(limit // _BYTES_PER_PAIR))
    if count * (4 if rotations else 1) > most:
        raise InputError(
            f"{user} needs a table of all pairs, so it takes at most {most:,} pieces, or a quarter "
            f"as many with rotations; got {count:,}. Use method 'auto' with its own measure"
        )


def whole_table(rows: Rows, strips: Tensor) -> Tensor:
    """[V, V] for strips [V, ...], filled in chunks that are small enough to stay in cache."""
    count = len(strips)
    return fill_in_chunks(strips.new_empty(count, count), rows, max(PAIRS_PER_CHUNK // count, _FEWEST_ROWS_PER_CHUNK))


def from_tables(tables: list[Tensor], count: int) -> Seams:
    """From costs [V, V] for right and down, or with rotations for the right alone."""
    right = forbid_self(tables[0], count)
    rotations = len(tables) == 1
    down = right.roll((-count, -count), (0, 1)) if rotations else forbid_self(tables[1], count)
    table = torch.stack([right, down])
    by_side = [right] if rotations else [*table, *table.mT.contiguous()]
    width = min(CANDIDATES, len(right) - len(right) // count)
    cheapest = [side.topk(width, largest=False) for side in by_side]
    variants = to_numpy(torch.stack([best.indices for best in cheapest]))
    costs = to_numpy(torch.stack([best.values for best in cheapest]))
    lists = list(map(Lists, variants, costs))
    return replace(from_lists(lists, count, Costs(to_numpy(table), None)), table=table)


def price_bands(description: Description, tabled: bool = False) -> Seams:
    """A table is kept if it is small, or if `tabled` demands one."""
    values = description.sides[RIGHT][0].values
    if tabled:
        check_table_fits(description.count, description.rotations, values.device, "this method")
    elif description.variants > _MAX_TABLED:
        return price_on_demand(description)
    directions = [RIGHT] if description.rotations else [RIGHT, DOWN]
    tables = [whole_table(AllPairs(description, direction), values) for direction in directions]
    return from_tables(tables, description.count)
