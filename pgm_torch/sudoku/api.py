"""The public entry points: solving and counting."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from pgm_torch.common.chunks import in_chunks
from pgm_torch.common.devices import Device
from pgm_torch.common.errors import InputError, check_choice, check_integer, check_seed
from pgm_torch.common.precision import at_full_precision
from pgm_torch.sudoku.backends import BACKENDS
from pgm_torch.sudoku.exact import CHUNK, exact_backend, find_solutions, solve_exactly
from pgm_torch.sudoku.input import as_puzzles
from pgm_torch.sudoku.probabilistic import (
    DEFAULTS,
    Request,
    choose_settings,
    chunk_size,
    probabilistic_backend,
    solve_probabilistically,
)
from pgm_torch.sudoku.result import Result, Status, concatenate

METHODS = ("exact", *DEFAULTS)


@at_full_precision
def solve(
    puzzles: Any,
    method: str = "exact",
    device: Device = None,
    backend: str = "auto",
    seed: int = 0,
    *,
    box: tuple[int, int] | None = None,
    max_guesses: int | None = None,
    check_unique: bool = False,
    finish: bool = False,
    beliefs: bool = False,
    history: bool = False,
    rounds: int | None = None,
    elimination: str | None = None,
    decoding: str | None = None,
    messages: str | None = None,
    schedule: str | None = None,
    damping: float | None = None,
    tempering: float | None = None,
    decimation: int | None = None,
    tolerance: float | None = None,
    restarts: int | None = None,
) -> Result:
    """Solve puzzles [B, N, N], where 0 is a blank. One [N, N] puzzle is a batch of one.

    method: "exact", or a probabilistic one: "sum-product", "max-product", "sequential", "randomized" or
        "sinkhorn". These also take soft clues [B, N, N, N]: a probability for each digit in each cell.
    backend: "fused" (CPU), "triton" (CUDA, 9x9), "torch" (any device) or "auto".
    box: a box's (height, width). The default is the squarest, wider than tall.
    max_guesses: the exact search gives up on a puzzle after this many.
    check_unique: the exact search also looks for a second solution.
    finish: the exact solver takes the puzzles on which a probabilistic method gave up.
    beliefs, history: fill `Result.beliefs` and `Result.unsatisfied`.

    The rest tune the probabilistic methods, and None means the method's own default.
    rounds: the most to run.
    elimination: what to settle before the first round: "none", Wu's "naked" singles, "hidden" ones too, or
        "locked" candidates as well.
    decoding: "argmax", or Wu's "relative" probability as well.
    messages, schedule, damping, tempering: for sum- and max-product, as in `FactorGraph.add_all_different`
        and `belief_propagation`.
    decimation: for the same two, fix the surest cell every so many rounds from round 24; 0 for never.
    restarts: for the same two, forget the messages and nudge the priors every so many rounds from round 8; 0 for
        never. It is sum-product's default, unless `decimation` is given.
    tolerance: for sinkhorn, balance each unit to within this; 1 takes five steps, whatever they reach.
    """
    check_choice("method", method, METHODS)
    check_seed(seed)
    if max_guesses is not None:
        check_integer("max_guesses", max_guesses, 0, 2**62)
    clues, shape = as_puzzles(puzzles, box, device, soft=method != "exact")
    check_choice("backend", backend, BACKENDS)
    tuning = {
        "rounds": rounds,
        "elimination": elimination,
        "decoding": decoding,
        "messages": messages,
        "schedule": schedule,
        "damping": damping,
        "tempering": tempering,
        "decimation": decimation,
        "tolerance": tolerance,
        "restarts": restarts,
    }
    options: dict[str, object] = {name: value for name, value in tuning.items() if value is not None}

    def exactly(batch: Tensor) -> Result:
        def work(part: slice) -> Result:
            return solve_exactly(batch[part], shape, backend, max_guesses, check_unique)

        return concatenate(list(in_chunks(work, len(batch), CHUNK)))

    if method == "exact":
        if unused := [*options, *["beliefs"] * beliefs, *["history"] * history]:
            raise InputError(f"{unused[0]} is an option of the probabilistic methods; got method 'exact'")
        return exactly(clues)
    if check_unique or (max_guesses is not None and not finish):
        raise InputError(f"check_unique and max_guesses are options of the exact method; got method {method!r}")
    if finish and clues.ndim == 4:
        raise InputError("finish needs hard clues [B, N, N], since the exact solver cannot weigh soft ones")
    if clues.ndim == 4 and method != "sinkhorn":
        # Soft clues allow every grid, so greedy steps could end in some valid one, however unlikely.
        # Sinkhorn cannot do without them: with no hard zeros, its beliefs never sharpen.
        options = {"decoding": "argmax", **({"restarts": 0} if method == "sum-product" else {}), **options}
    settings = choose_settings(method, options)

    def work(part: slice) -> Result:
        return solve_probabilistically(clues[part], shape, backend, Request(method, settings, seed, beliefs, history))

    result = concatenate(list(in_chunks(work, len(clues), chunk_size(shape, clues.device))))
    if not finish:
        return result
    left = result.status == Status.GAVE_UP
    rest = exactly(clues[left])
    result.grids[left], result.status[left] = rest.grids, rest.status
    return replace(result, finished=left)


def count_solutions(
    puzzles: Any,
    limit: int = 2,
    *,
    device: Device = None,
    backend: str = "auto",
    box: tuple[int, int] | None = None,
) -> Tensor:
    """How many solutions each of puzzles [B, N, N] has, counting no further than `limit`: long [B]."""
    check_integer("limit", limit, 1, 2**62)
    clues, shape = as_puzzles(puzzles, box, device)

    def work(part: slice) -> Tensor:
        return find_solutions(clues[part], shape, backend, limit, None).counts

    return torch.cat(list(in_chunks(work, len(clues), CHUNK)))


def backend_in_use(method: str, backend: str, device: torch.device, size: int) -> str:
    """What `solve` would now run hard clues on."""
    return (exact_backend if method == "exact" else probabilistic_backend)(backend, device, size)
