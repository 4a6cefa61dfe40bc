"""Random puzzles with exactly one solution.

A *descent* is one full grid from which clues were removed, one by one, until none could go. Every puzzle on the way
has one solution, and is no easier than the one before. So those that meet a request are a stretch of the descent.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import ceil
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.devices import Device, in_chunks, resolve_device
from pgm_torch.common.errors import InputError, check_choice, check_integer
from pgm_torch.common.progress import task, track_progress
from pgm_torch.common.tensors import as_tensor, random_source
from pgm_torch.sudoku.exact import complete_seeds, exact_backend, exact_chunk_size, find_solutions, random_grids
from pgm_torch.sudoku.geometry import Box, Shape, units
from pgm_torch.sudoku.rating import Difficulty, is_decided_by
from pgm_torch.sudoku.variants import Rules, batch_order, group_by_shape, read_rules

# A request is refused if fewer than `_FEWEST_FINDS` of the first so many descents meet it, which take a few seconds.
# Grids above 9x9 are far slower, and get fewer tries.
_TRIAL_DESCENTS = 1 << 13
_FEWEST_TRIAL_DESCENTS = 16
_FEWEST_FINDS = 4
_FEWEST_DESCENTS_AT_ONCE = 16
# It is also refused if the whole job would take more than this many trials, and as many descents for each puzzle.
_MOST_EFFORT = 64
# Above 9x9, the trial shrinks by this power of the grid's side.
_POWER_OF_SIZE = 8
# Above 9x9, a clue stays if so many guesses do not show that it can go.
_GUESSES_FOR_LARGE_GRIDS = 16


class _Descents(NamedTuple):
    grids: Tensor
    """uint8 [B, N, N]."""
    leaves_at: Tensor
    """[B, N, N]: a cell is a clue in the puzzles that have at least this many clues."""
    fewest: Tensor
    """long [B]: the clues of the last puzzle."""

    @classmethod
    def of(cls, grids: Tensor, order: Tensor, last_puzzles: Tensor) -> "_Descents":
        """`order` [B, N * N] is the order in which cells were tried."""
        was_removed = last_puzzles.flatten(1).gather(1, order.long()) == 0
        clues_before = order.shape[1] + 1 - was_removed.cumsum(1)
        leaves_at = torch.zeros_like(clues_before).scatter_(1, order.long(), clues_before.where(was_removed, 0))
        return cls(grids, leaves_at.view(grids.shape), (~was_removed).sum(1))

    def with_clues(self, counts: Tensor) -> Tensor:
        return self.grids.where(self.leaves_at <= counts[:, None, None], 0)

    def fewest_clues_for(self, level: int, shape: Shape) -> Tensor:
        """long [B]: the fewest with which a puzzle is no harder than `level`, by bisection."""
        area = shape.size**2
        if level < Difficulty.NAKED:
            return torch.full_like(self.fewest, area + 1)
        if level == Difficulty.GUESSING:
            return self.fewest
        low = self.fewest
        high = torch.full_like(self.fewest, area)
        for _ in range(area.bit_length()):
            middle = (low + high) // 2
            is_enough = is_decided_by(Difficulty(level), self.with_clues(middle), shape)
            low = low.where(is_enough, middle + 1)
            high = middle.where(is_enough, high)
        return high

    def stretch(self, difficulty: Difficulty | None, shape: Shape) -> tuple[Tensor, Tensor]:
        """The fewest and the most clues [B] of the puzzles of a difficulty. With none, the first is the larger."""
        if difficulty is None:
            return self.fewest, torch.full_like(self.fewest, shape.size**2)
        return self.fewest_clues_for(difficulty, shape), self.fewest_clues_for(difficulty - 1, shape) - 1


def _clue_range(clues: Any, area: int) -> tuple[int, int]:
    if isinstance(clues, range) and clues.step == 1:
        clues = clues.start, clues.stop - 1
    if not isinstance(clues, tuple | list | range):
        clues = clues, clues
    if isinstance(clues, range) or len(clues) != 2:
        raise InputError(f"clues must be a number, a pair (fewest, most) or a range with a step of 1; got {clues!r}")
    check_integer("clues", clues[0], 0, area)
    check_integer("the most clues", clues[1], clues[0], area)
    return int(clues[0]), int(clues[1])


def _as_difficulty(difficulty: Any) -> Difficulty:
    if isinstance(difficulty, Integral):
        check_integer("difficulty", difficulty, min(Difficulty), max(Difficulty))
        return Difficulty(int(difficulty))
    check_choice("difficulty", difficulty, [level.name.lower() for level in Difficulty])
    return Difficulty[difficulty.upper()]


@dataclass(frozen=True)
class Request:
    shape: Shape
    clues: tuple[int, int] | None
    """The fewest and the most."""
    difficulty: Difficulty | None

    @classmethod
    def of(cls, shape: Shape, clues: Any, difficulty: Any) -> "Request":
        counts = None if clues is None else _clue_range(clues, shape.size**2)
        return cls(shape, counts, None if difficulty is None else _as_difficulty(difficulty))

    def puzzles_from(self, descents: _Descents, random: np.random.Generator) -> Tensor:
        """One puzzle from each descent that has any to meet the request: the nearest to a random number of clues."""
        fewest, most = descents.stretch(self.difficulty, self.shape)
        wanted = fewest
        if self.clues is not None:
            fewest = fewest.clamp(min=self.clues[0])
            most = most.clamp(max=self.clues[1])
            wanted = torch.from_numpy(random.integers(*self.clues, len(fewest), endpoint=True)).to(fewest.device)
        return descents.with_clues(wanted.clamp(fewest, most))[fewest <= most]

    def refusal(self, descents: _Descents, found: int, needed: float) -> InputError:
        """It says what these descents do offer, often enough to be safe to ask for."""
        offers = []
        counts = torch.arange(self.shape.size**2 + 1, device=descents.fewest.device)[:, None]
        for level in Difficulty:
            fewest, most = descents.stretch(level, self.shape)
            finds = ((fewest <= counts) & (counts <= most)).sum(1)
            common = (finds >= min(2 * needed, len(fewest))).nonzero()[:, 0].tolist()
            if common:
                offers.append(f"difficulty {level.name.lower()!r} with {common[0]} to {common[-1]} clues")
        return InputError(
            f"only {found} of {len(descents.grids):,} random {self.shape.size}x{self.shape.size} grids gave a puzzle "
            f"with such clues and difficulty, which is too few. You can have {'; or '.join(offers)}"
        )


def _generate_to_request(
    count: int, request: Request, random: np.random.Generator, descend: Callable[[int], _Descents]
) -> Tensor:
    """`descend` makes so many new descents."""
    relative_speed = min(1, 9 / request.shape.size) ** _POWER_OF_SIZE
    trial = max(_FEWEST_TRIAL_DESCENTS, int(_TRIAL_DESCENTS * relative_speed))
    needed = max(min(count, _FEWEST_FINDS), count * trial / (_MOST_EFFORT * (trial + count)))
    parts = [descend(0).grids]
    first_descents = []
    tried = 0
    with task("puzzles", count) as progress:
        while progress.done < count:
            expected_tries = ceil((count - progress.done) * (tried + 1) / (progress.done + 1))
            descents = descend(min(max(expected_tries, _FEWEST_DESCENTS_AT_ONCE), trial - tried % trial))
            parts.append(request.puzzles_from(descents, random))
            if tried < trial:
                first_descents.append(descents)
            tried += len(descents.grids)
            progress.done += len(parts[-1])
            if tried == trial and progress.done < needed:
                raise request.refusal(_Descents(*map(torch.cat, zip(*first_descents))), progress.done, needed)
    return torch.cat(parts)[:count]


def _permutations(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Independent permutations along the last axis."""
    return rng.permuted(np.broadcast_to(np.arange(shape[-1], dtype=np.int16), shape), axis=-1)


def _line_order(rng: np.random.Generator, count: int, bands: int, lines: int) -> np.ndarray:
    """Random orders of lines [count, N] that keep each band together."""
    order = _permutations(rng, count, bands)[..., None] * lines + _permutations(rng, count, bands, lines)
    return order.reshape(count, bands * lines)


def _full_grids(rng: np.random.Generator, count: int, box: Box) -> np.ndarray:
    """Random solved grids [count, N, N]."""
    size = box.size
    # Boxes on the diagonal share no unit, so any digits will do in them.
    diagonal = units(box, torch.device("cpu"))[2, :: box.height + 1][: min(box)].numpy()
    grids = np.zeros((count, size, size), np.uint8)
    pending = np.arange(count)
    while len(pending):
        seeds = np.zeros((len(pending), size * size), np.uint8)
        seeds[:, diagonal] = _permutations(rng, len(pending), *diagonal.shape) + 1
        found = complete_seeds(torch.from_numpy(seeds).view(-1, size, size), box)
        grids[pending] = found.grids.numpy()
        pending = pending[found.counts.numpy() == 0]
    # The search favours low digits in certain places; symmetries of the grid hide that.
    grids = np.take_along_axis(grids, _line_order(rng, count, box.width, box.height)[:, :, None], 1)
    grids = np.take_along_axis(grids, _line_order(rng, count, box.height, box.width)[:, None, :], 2)
    names = (_permutations(rng, count, size) + 1).astype(np.uint8)
    return np.take_along_axis(names, grids.reshape(count, size * size) - 1, 1).reshape(grids.shape)


def _variant_grids(rng: np.random.Generator, count: int, rules: Rules) -> np.ndarray:
    """Random solved grids [count, N, N] under other units than the usual ones."""
    found = random_grids(count, rules, rng)
    for index in (found.counts == 0).nonzero()[:1, 0].tolist():
        raise InputError(f"no grid fits {'these regions' if rules.regions is None else f'regions[{index}]'}")
    names = (_permutations(rng, count, rules.size) + 1).astype(np.uint8)
    return np.take_along_axis(names, found.grids.flatten(1).numpy() - 1, 1).reshape(found.grids.shape)


def _remove_clues(grids: Tensor, order: Tensor, rules: Rules) -> Tensor:
    """Try to blank the cells of grids [B, N, N] in the order [B, N * N], keeping each solution unique."""
    puzzles = grids.clone()
    cells = puzzles.flatten(1)
    max_guesses = None if rules.size <= 9 else _GUESSES_FOR_LARGE_GRIDS
    for cell in track_progress(order.split(1, 1), "removing clues"):
        cell = cell.long()
        clue = cells.gather(1, cell)
        cells.scatter_(1, cell, 0)
        found = find_solutions(puzzles, rules, "auto", limit=2, max_guesses=max_guesses)
        needed = (found.counts > 1) | found.abandoned
        cells.scatter_(1, cell, clue * needed[:, None])
    return puzzles


def _generate(count: int, rules: Rules, rng: np.random.Generator, request: Request, device: torch.device) -> Tensor:
    """On the CPU, though `device` may do the work."""

    def remove_clues(count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Full grids, the order in which their cells were tried, and the puzzles that were left."""
        shape = rules.shape
        full = _full_grids(rng, count, shape) if isinstance(shape, Box) else _variant_grids(rng, count, rules)
        grids = torch.from_numpy(np.ascontiguousarray(full))
        order = torch.from_numpy(_permutations(rng, count, shape.size**2))

        def work(part: slice) -> Tensor:
            return _remove_clues(grids[part].to(device), order[part].to(device), rules[part]).cpu()

        return grids, order, torch.cat(list(in_chunks(work, count, exact_chunk_size(grids, rules))))

    if request.clues is None and request.difficulty is None:
        return remove_clues(count)[2]
    if rules.regions is None:
        return _generate_to_request(count, request, rng, lambda count: _Descents.of(*remove_clues(count)))
    groups = group_by_shape(rules, torch.device("cpu"))
    parts = [
        _generate(len(torch.arange(count, device="cpu")[members]), own, rng, replace(request, shape=own.shape), device)
        for own, members in groups
    ]
    return torch.cat(parts)[batch_order(groups)]


def generate(
    count: int,
    size: int = 9,
    seed: int = 0,
    *,
    clues: int | tuple[int, int] | range | None = None,
    difficulty: str | Difficulty | None = None,
    box: tuple[int, int] | None = None,
    regions: Any = None,
    extra_regions: Any = None,
    device: Device = None,
) -> Tensor:
    """Make random puzzles that each have exactly one solution.

    Clues are removed from a random full grid in random order, as long as the solution stays unique. Up to 9x9, no
    further clue of the result could be removed. Larger grids keep a clue whose removal would be slow to justify.

    Args:
        count: How many puzzles to make.
        size: The side N of the grid.
        seed: A seed gives the same puzzles on every device.
        clues: Stop at this many clues. It may also be a range, or a pair (fewest, most) that includes both.
        difficulty: "naked", "hidden", "locked" or "guessing", or a `Difficulty`. `rate` will say this of each puzzle.
        box: As for `solve`.
        regions: As for `solve`. Their side takes the place of the default `size`.
        extra_regions: As for `solve`.
        device: Where the puzzles go. A GPU also does the work where the triton backend can.

    Returns:
        uint8 `[count, N, N]`, with 0 for a blank.

    Raises:
        InputError: Too few grids can meet the request. The message says what can be had.

    Example:
        >>> from pgm_torch import sudoku
        >>> puzzles = sudoku.generate(2, clues=30)
        >>> puzzles.count_nonzero(dim=(1, 2)).tolist()
        [30, 30]
    """
    check_integer("count", count)
    check_integer("size", size, 1)
    if regions is not None and size == 9:
        size = (size, *as_tensor(regions, "regions", "cpu").shape)[-1]
    rules = read_rules(count, size, box, regions, extra_regions)
    request = Request.of(rules.shape, clues, difficulty)
    target = resolve_device("cpu" if device is None else device)
    is_for_gpu = rules.are_plain and exact_backend("auto", target, size) == "triton"
    worker = target if is_for_gpu else torch.device("cpu")
    return _generate(count, rules, random_source(seed, "generate"), request, worker).to(target)
