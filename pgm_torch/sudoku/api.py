"""The public entry points: solving and counting."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from pgm_torch.common.devices import Device, in_chunks
from pgm_torch.common.errors import InputError, check_choice, check_integer, check_seed, check_switch
from pgm_torch.common.modes import at_full_precision
from pgm_torch.sudoku.arguments import BACKENDS, as_puzzles
from pgm_torch.sudoku.exact import (
    SEARCH_GUARD,
    exact_backend,
    exact_chunk_size,
    find_solutions,
    only_if_unique,
    overruled_clues,
    solve_exactly,
    solve_likeliest,
)
from pgm_torch.sudoku.probabilistic import (
    DEFAULTS,
    MESSAGE_GUARD,
    Request,
    choose_settings,
    chunk_size,
    probabilistic_backend,
    solve_probabilistically,
)
from pgm_torch.sudoku.result import Result, Status, concatenate
from pgm_torch.sudoku.variants import Rules, read_rules, solve_groups

METHODS = ("exact", *DEFAULTS)


def _check_backend(backend: str, method: str, clues: Tensor, rules: Rules) -> None:
    """Warn if a backend that is asked for by name has no code for these puzzles."""
    check_choice("backend", backend, BACKENDS)
    if backend == "auto":
        return
    is_plain = rules.are_plain
    are_soft = clues.is_floating_point()
    if method != "exact" and clues.dtype == torch.float64:
        kind = "float64 clues"
        used = "torch"
    else:
        used = backend_in_use(method, backend, clues.device, rules.size, is_plain, are_soft)
        if method == "exact" and are_soft:
            kind = "soft clues in the exact method"
        elif is_plain:
            kind = f"{rules.size}x{rules.size} grids"
        else:
            kind = "cages, or irregular or extra regions"
    if used != backend:
        warnings.warn(f"backend {backend!r} does not take {kind}, so backend {used!r} solves them", stacklevel=3)


def _with_overruled(result: Result, clues: Tensor) -> Result:
    if not clues.is_floating_point():
        return result
    return replace(result, overruled=overruled_clues(clues, result))


@at_full_precision
def solve(
    puzzles: Any,
    method: str = "exact",
    device: Device = None,
    backend: str = "auto",
    seed: int = 0,
    *,
    box: tuple[int, int] | None = None,
    regions: Any = None,
    extra_regions: Any = None,
    cages: Any = None,
    cage_sums: Any = None,
    max_guesses: int | None = None,
    check_unique: bool = False,
    proper: bool = False,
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
    balancing_steps: int | None = None,
) -> Result:
    """Solve a batch of sudokus.

    The options from `rounds` on tune the probabilistic methods. For those, None means the method's own default.

    Args:
        puzzles: Clues `[B, N, N]`, with 0 for a blank; one puzzle `[N, N]` is a batch of one. Pencilmarks are bool
            `[B, N, N, N]`, and say whether each cell may hold each digit. Soft clues are floats `[B, N, N, N]`, with a
            probability for each digit in each cell; the exact method then finds the likeliest valid grid. A string,
            or a list of strings, is read as the values of a file are.
        method: "exact", or a probabilistic one: "sum-product", "max-product", "sequential", "randomized" or "sinkhorn".
        device: Where to compute. By default, that is where the input is.
        backend: The code that runs the method: "fused" on the CPU, "triton" on CUDA for 9x9, "torch" on any device, or
            "auto" for the quickest of them.
        seed: The seed of a probabilistic method's random choices.
        box: A box's (height, width). By default, it is as square as can be, and wider than tall.
        regions: Labels `[N, N]` or `[B, N, N]` of irregular regions, which take the place of boxes.
        extra_regions: More regions that hold each digit once: "diagonals", or cell numbers `[R, N]`, counted row by row
            from 0.
        cages: Labels `[N, N]` or `[B, N, N]` of a killer's cages, in which no digit is repeated. -1 is in no cage.
        cage_sums: `[N, N]` or `[B, N, N]`: for each cell, the sum of its cage. One cell of a cage is enough, with 0 in
            the others. A cage with only zeros has no sum.
        max_guesses: The exact search gives up on a puzzle after this many guesses. For soft clues, the default is
            65,536.
        check_unique: The exact search also looks for a second solution, and fills `Result.unique`.
        proper: The exact search finds the likeliest reading of soft clues that has just one solution. Ordinary clues
            have one reading, so a puzzle with several solutions is then `UNSOLVABLE`.
        finish: The exact search takes the puzzles on which a probabilistic method gave up.
        beliefs: Fill `Result.beliefs`.
        history: Fill `Result.unsatisfied`.
        rounds: The most rounds to run.
        elimination: The logic that removes candidates before the first round: "none", "naked" singles, "hidden" singles
            too, or "locked" candidates as well.
        decoding: "argmax" takes each cell's best digit. "relative" also tries Wu's way, which fixes the surest first.
        messages: For sum-product and max-product, as in `FactorGraph.add_all_different`.
        schedule: For the same two, as in `belief_propagation`.
        damping: For the same two, as in `belief_propagation`.
        tempering: For the same two, as in `belief_propagation`.
        decimation: For the same two, fix the surest cell every so many rounds, from round 24. 0 means never.
        restarts: For the same two, forget the messages and add noise every so many rounds, from round 8. 0 means never.
            Sum-product restarts by default, unless `decimation` is given.
        balancing_steps: For sinkhorn, how many steps balance each row, column and box in a round. The default is 5.
        tolerance: For sinkhorn, balance each one until its sums are this close to 1, instead of for a number of steps.
            A tolerance of 1 or more is the same as none.

    Returns:
        The grids `[B, N, N]` and the status `[B]` of each puzzle.

    Example:
        >>> from pgm_torch import sudoku
        >>> result = sudoku.solve([[1, 0, 0, 4], [0, 4, 1, 0], [2, 0, 0, 3], [0, 3, 2, 0]])
        >>> result.solved.tolist(), result.grids[0].tolist()
        ([True], [[1, 2, 3, 4], [3, 4, 1, 2], [2, 1, 4, 3], [4, 3, 2, 1]])
    """
    check_choice("method", method, METHODS)
    check_seed(seed)
    switches = {
        "check_unique": check_unique,
        "proper": proper,
        "finish": finish,
        "beliefs": beliefs,
        "history": history,
    }
    for name, value in switches.items():
        check_switch(name, value)
    if max_guesses is not None:
        check_integer("max_guesses", max_guesses, 0, 2**62)
    clues = as_puzzles(puzzles, device, soft=True)
    rules = read_rules(len(clues), clues.shape[1], box, regions, extra_regions, cages, cage_sums)
    are_soft = clues.is_floating_point()
    _check_backend(backend, method, clues, rules)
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
        "balancing_steps": balancing_steps,
    }
    options: dict[str, object] = {name: value for name, value in tuning.items() if value is not None}

    def exactly(batch: Tensor, rules: Rules) -> Result:
        def work(part: slice) -> Result:
            if are_soft:
                return solve_likeliest(batch[part], rules[part], proper, max_guesses, check_unique)
            result = solve_exactly(batch[part], rules[part], backend, max_guesses, check_unique or proper)
            return only_if_unique(result, batch[part]) if proper else result

        return concatenate(list(in_chunks(work, len(batch), exact_chunk_size(batch, rules))))

    if method == "exact":
        unused = [*options, *(name for name in ("beliefs", "history") if switches[name])]
        if unused:
            raise InputError(f"{unused[0]} is an option of the probabilistic methods; got method 'exact'")
        return _with_overruled(exactly(clues, rules), clues)
    if check_unique or (max_guesses is not None and not finish):
        raise InputError(f"check_unique and max_guesses are options of the exact method; got method {method!r}")
    if proper:
        raise InputError(f"proper is an option of the exact method; got method {method!r}")
    if are_soft and method != "sinkhorn":
        # Soft clues allow every grid, so greedy steps could end in some valid one, however unlikely.
        # Sinkhorn cannot do without them: with no hard zeros, its beliefs never sharpen.
        options.setdefault("decoding", "argmax")
        if method == "sum-product":
            options.setdefault("restarts", 0)
    request = Request(method, choose_settings(method, options), seed, bool(beliefs), bool(history))

    def by_messages(batch: Tensor, rules: Rules) -> Result:
        def work(part: slice) -> Result:
            return solve_probabilistically(batch[part], rules[part], backend, request)

        result = concatenate(list(in_chunks(work, len(batch), chunk_size(batch, rules, backend))))
        if not finish:
            return result
        left = result.status == Status.GAVE_UP
        rest = exactly(batch[left], rules[left])
        result.grids[left] = rest.grids
        result.status[left] = rest.status
        return replace(result, finished=left)

    return _with_overruled(solve_groups(by_messages, clues, rules), clues)


def count_solutions(
    puzzles: Any,
    limit: int = 2,
    *,
    device: Device = None,
    backend: str = "auto",
    box: tuple[int, int] | None = None,
    regions: Any = None,
    extra_regions: Any = None,
    cages: Any = None,
    cage_sums: Any = None,
) -> Tensor:
    """Count each puzzle's solutions, up to `limit`. The other arguments are as for `solve`.

    Returns:
        long `[B]`.

    Example:
        >>> import torch
        >>> from pgm_torch import sudoku
        >>> sudoku.count_solutions(torch.zeros(4, 4), limit=1000).tolist()
        [288]
    """
    check_integer("limit", limit, 1, 2**62)
    clues = as_puzzles(puzzles, device)
    rules = read_rules(len(clues), clues.shape[1], box, regions, extra_regions, cages, cage_sums)
    _check_backend(backend, "exact", clues, rules)

    def work(part: slice) -> Tensor:
        return find_solutions(clues[part], rules[part], backend, limit, None).counts

    return torch.cat(list(in_chunks(work, len(clues), exact_chunk_size(clues, rules))))


def backend_in_use(
    method: str, backend: str, device: torch.device, size: int, is_plain: bool, are_soft: bool = False
) -> str:
    """What `solve` would now run on, unless a probabilistic method gets float64 clues."""
    if method != "exact":
        return probabilistic_backend(backend, device, size, is_plain)
    return exact_backend(backend, device, size) if is_plain and not are_soft else "fused"


def can_use_gpu(method: str, backend: str, size: int, is_plain: bool) -> bool:
    """Otherwise the exact search would come back to the CPU."""
    return method != "exact" or (is_plain and (size == 9 or backend == "torch"))


def prepare_gpu(method: str, backend: str, device: torch.device) -> None:
    """Begin to compile and check, on another thread, the kernels that `solve` will want for plain 9x9 puzzles."""
    if backend in ("auto", "triton"):
        guard = SEARCH_GUARD if method == "exact" else MESSAGE_GUARD
        guard.check_early(device)
