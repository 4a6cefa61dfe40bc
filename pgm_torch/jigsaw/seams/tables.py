"""Seams whose costs are all in a table, or, for a larger puzzle, are worked out on demand beyond the best matches."""

from collections.abc import Callable
from dataclasses import replace
from math import ceil, inf, isqrt

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.devices import fill_in_chunks, memory_limit
from pgm_torch.common.errors import InputError
from pgm_torch.common.limits import MAX_DENSE_VARIANTS
from pgm_torch.common.progress import track_progress
from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.puzzle import DOWN, RIGHT
from pgm_torch.jigsaw.seams.bands import AllPairs, Description, as_judge, as_judged
from pgm_torch.jigsaw.seams.costs import CANDIDATES, Seams, from_lists
from pgm_torch.kernels.cpu.jigsaw.seams import Costs, Lists, PackedBands, pair_costs
from pgm_torch.kernels.cpu.threads import thread_map

_SHORTLIST = 64
_GROUP = 16
_LOOPS_SAMPLED = 512
_PAIRS_PER_CHUNK = 1 << 22
# Bands are padded to whole vectors of this many floats. The padding weighs nothing.
_VECTOR = 16
_FEWEST_ROWS_PER_CHUNK = 128
Rows = Callable[[slice], Tensor]

PAIRS_PER_CHUNK = 1 << 18
# With more variants than this, a measure in bands keeps no table.
_MAX_TABLED = 2400
# Two directions of floats, as they are made, stacked and transposed.
_BYTES_PER_PAIR = 24
# A chunk of a batch has about so many pixels along its edges and pairs of variants, to fill the cache or a GPU.
_CHUNK_ON_A_CPU = 1 << 18
_CHUNK_ON_A_GPU = 1 << 23


def _pack(description: Description) -> tuple[np.ndarray, np.ndarray]:
    """The values and precisions of all bands end to end, [4, V, 2, F], and where each band ends."""
    lengths = [max(edges.values[0].numel() for edges in band) for band in zip(*description.sides)]
    ends = np.cumsum([ceil(length / _VECTOR) * _VECTOR for length in lengths])
    packed = np.zeros((4, description.variants, 2, ends[-1]), np.float32)
    for side, bands in enumerate(description.sides):
        for start, edges in zip([0, *ends], bands):
            values_and_precisions = torch.stack(torch.broadcast_tensors(*edges), 1).flatten(2)
            packed[side, :, :, start : start + values_and_precisions.shape[2]] = to_numpy(values_and_precisions)
    return packed, ends


def _packed_bands(description: Description) -> PackedBands:
    edges, band_ends = _pack(description)
    brightness = edges[:, :, 0, : band_ends[0]].sum(2)
    by_brightness = brightness.argsort(1, kind="stable")
    ascending = np.take_along_axis(brightness, by_brightness, 1)
    return PackedBands(
        edges=edges,
        ends=band_ends,
        weights=np.array([band.weight for band in description.bands], np.float32),
        floors=np.array([band.floor for band in description.bands], np.float32),
        offsets=np.zeros_like(brightness) if description.offsets is None else to_numpy(description.offsets),
        by_brightness=by_brightness,
        like_brightness=np.stack([np.searchsorted(ascending[side ^ 2], brightness[side]) for side in range(4)]),
    )


def _lowest(errors: Tensor) -> Tensor:
    """The columns [N, S] of the lowest errors [N, V] in each row.

    `topk` is slow on long rows, so it first picks among groups of columns: no other group can hold one of the lowest.
    """
    groups = errors.shape[1] // _GROUP
    if groups <= _SHORTLIST:
        return errors.topk(_SHORTLIST, largest=False, sorted=False).indices
    lowest_of_groups = errors[:, : groups * _GROUP].unflatten(1, (_GROUP, groups)).amin(1)
    chosen = lowest_of_groups.topk(_SHORTLIST, largest=False, sorted=False).indices
    columns = torch.arange(errors.shape[1], device=errors.device)
    members = (chosen[:, None] + columns[:_GROUP, None] * groups).flatten(1)
    ungrouped = columns[groups * _GROUP :].expand(len(errors), -1)
    finalists = torch.cat([members, ungrouped], 1)
    return finalists.gather(1, errors.gather(1, finalists).topk(_SHORTLIST, largest=False, sorted=False).indices)


def _shortlist(description: Description, direction: int, asked: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Likely neighbours [N, S] of the variants `asked`, by one matmul: some bands alone, as those judge them."""
    bands = description.bands
    sides = description.sides
    variants = description.variants
    chosen = [index for index, band in enumerate(bands) if band.shortlists]
    judges = torch.cat([as_judge(sides[direction][i]) * (bands[i].weight / bands[i].floor) for i in chosen], 1)
    judges = judges[asked]
    judged = torch.cat([as_judged(sides[direction ^ 2][i]) for i in chosen], 1).T
    piece = torch.arange(variants, device=judges.device)[asked][:, None] % description.count
    turns_of_piece = piece + torch.arange(0, variants, description.count, device=judges.device)

    def likeliest(rows: slice) -> Tensor:
        errors = (judges[rows] @ judged).scatter_(1, turns_of_piece[rows], inf)
        return _lowest(errors)

    shortlist = judges.new_empty(len(judges), _SHORTLIST, dtype=torch.int32)
    return to_numpy(fill_in_chunks(shortlist, likeliest, max(_FEWEST_ROWS_PER_CHUNK, _PAIRS_PER_CHUNK // variants)))


def price_on_demand(description: Description) -> Seams:
    costs = Costs(None, _packed_bands(description))
    directions = range(1 if description.rotations else 4)
    shortlists = [
        _shortlist(description, direction) for direction in track_progress(directions, "finding likely seams")
    ]

    def cheapest(direction: int) -> Lists:
        shortlist = shortlists[direction]
        prices = pair_costs(costs, direction, np.arange(len(shortlist), dtype=np.int32), shortlist)
        best = prices.argsort(1, kind="stable")[:, :CANDIDATES]
        return Lists(np.take_along_axis(shortlist, best, 1), np.take_along_axis(prices, best, 1))

    return from_lists(thread_map(cheapest, directions, torch.get_num_threads()), description.count, costs)


def sampled_loops(description: Description) -> float:
    """The share of some pieces from which best matches lead through three others and back. It takes linear time."""
    costs = Costs(None, _packed_bands(description))
    path = [np.linspace(0, description.count - 1, _LOOPS_SAMPLED, dtype=np.int32)]
    for direction in range(4):
        shortlist = _shortlist(description, direction, path[-1])
        best = pair_costs(costs, direction, path[-1], shortlist).argmin(1)
        path.append(shortlist[np.arange(len(best)), best])
    pieces = np.stack(path) % description.count
    return float(((path[4] == path[0]) & (pieces[2] != pieces[0]) & (pieces[1] != pieces[3])).mean())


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


def puzzles_per_chunk(pieces: Tensor, rotations: bool, device: torch.device) -> int:
    """Of pieces [B, P, ..., H, W]."""
    count = pieces.shape[1]
    size = 2 * count * sum(pieces.shape[-2:]) + (4 * count if rotations else count) ** 2
    return max(1, (_CHUNK_ON_A_CPU if device.type == "cpu" else _CHUNK_ON_A_GPU) // max(size, 1))


def right_and_down(tables: list[Tensor], count: int) -> Tensor:
    """[..., 2, V, V], from costs [..., V, V] for right and down, or with rotations for the right alone."""
    right = forbid_self(tables[0], count)
    down = right.roll((-count, -count), (-2, -1)) if len(tables) == 1 else forbid_self(tables[1], count)
    return torch.stack([right, down], -3)


def from_tables(tables: list[Tensor], count: int) -> Seams:
    """From costs [V, V], as `right_and_down` takes them."""
    table = right_and_down(tables, count)
    right, rotations = table[0], len(tables) == 1
    by_side = [right] if rotations else [*table, *table.mT.contiguous()]
    width = min(CANDIDATES, len(right) - len(right) // count)
    cheapest = [side.topk(width, largest=False) for side in by_side]
    variants = to_numpy(torch.stack([best.indices for best in cheapest]))
    costs = to_numpy(torch.stack([best.values for best in cheapest]))
    lists = list(map(Lists, variants, costs))
    return replace(from_lists(lists, count, Costs(to_numpy(table), None)), table=table)


def costs_by_puzzle(description: Description) -> list[Tensor]:
    """For a batch of puzzles: costs [B, V, V], as `right_and_down` takes them."""
    directions = [RIGHT] if description.rotations else [RIGHT, DOWN]
    return [AllPairs(description, direction)(slice(None)) for direction in directions]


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
