"""Running a probabilistic method on a batch, until each puzzle is solved or out of rounds."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from pgm_torch.common.progress import tracked
from pgm_torch.inference.logspace import SUM_PRODUCT
from pgm_torch.inference.retirement import Retirement, select
from pgm_torch.kernels.gpu.guard import KernelFault
from pgm_torch.sudoku.backends import choose_backend
from pgm_torch.sudoku.geometry import Shape, Variant, clashes, completes, settled
from pgm_torch.sudoku.probabilistic.elimination import eliminate, log_prior
from pgm_torch.sudoku.probabilistic.methods import Settings, restarts_after, start
from pgm_torch.sudoku.probabilistic.on_cpu import OnCpu
from pgm_torch.sudoku.probabilistic.on_gpu import GUARD, OnGpu
from pgm_torch.sudoku.probabilistic.operations import Operations
from pgm_torch.sudoku.result import Result, Status, concatenate

_FEWEST_PER_THREAD = 32
_BELIEFS_PER_CHUNK = {"cpu": 3 << 19, "cuda": 1 << 25}


def chunk_size(shape: Shape, device: torch.device) -> int:
    return _BELIEFS_PER_CHUNK["cpu" if device.type == "cpu" else "cuda"] // shape.size**3


class Request(NamedTuple):
    method: str
    settings: Settings
    seed: int
    beliefs: bool
    history: bool


def _wants_full_decoding(rounds: int, settings: Settings, shape: Shape) -> bool:
    """Relative decoding is dear, so it thins out: rounds 1 to 16 on small grids, then 32, 64, ... and the last.

    On small grids it also comes before each restart.
    """
    due = rounds.bit_count() == 1 if rounds >= 16 else rounds > 0 and shape.size <= 9
    due |= shape.size <= 9 and restarts_after(rounds, settings)
    return settings.decoding == "relative" and (due or rounds == settings.rounds)


def _is_poll(rounds: int, settings: Settings) -> bool:
    """Whether the host looks at who has finished. Later on, few do in each round."""
    return rounds % (2 if rounds <= 32 else 8) == 0 or rounds == settings.rounds


def _iterate(prior: Tensor, operations: Operations, request: Request, history: Tensor | None) -> list[Tensor]:
    """Digits [N * N, B], whether they solve the puzzle [B], rounds [B] and, if asked for, log beliefs."""
    method, settings, seed = request.method, request.settings, request.seed
    state, finished = start(method, prior, operations, settings, seed), Retirement(prior.shape[2], prior.device)
    digits, spent = torch.zeros_like(prior[0], dtype=torch.uint8), torch.zeros_like(finished.active)
    solved = spent.bool()
    for rounds in tracked(range(settings.rounds + 1), "rounds"):
        if rounds:
            state.run_round()
        beliefs = state.log_beliefs()
        decoded, broken = best = operations.most_likely(beliefs)
        if _wants_full_decoding(rounds, settings, operations.shape):
            relative = operations.by_relative_probability(beliefs)
            decoded, broken = torch.where(broken == 0, decoded, relative.digits), torch.minimum(broken, relative.broken)
        # The first solution counts, though the host only looks every few rounds.
        digits, spent = torch.where(solved, digits, decoded), torch.where(solved, spent, rounds)
        solved = solved | (broken == 0)
        if history is not None:
            broken = broken.masked_fill(solved, 0).clamp(max=255).to(torch.uint8)
            if rounds:
                history[finished.active, rounds - 1] = broken
        if not _is_poll(rounds, settings):
            continue
        stuck = best.digits.amin(0) == 0
        leaving, staying = finished.split(solved | stuck | (rounds == settings.rounds))
        if len(leaving) or not len(staying):
            if history is not None:
                history[finished.active[leaving], rounds:] = broken[leaving, None]
            results = [digits, solved, spent, beliefs] if request.beliefs else [digits, solved, spent]
            finished.retire(leaving, staying, *(select(each, leaving) for each in results))
            if not len(staying):
                break
            state.keep(staying)
            digits, solved, spent = (select(each, staying) for each in (digits, solved, spent))
    return finished.results()


def _solve_with(kind: type[Operations], shape: Shape, request: Request, clues: Tensor) -> Result:
    prior, certain, settings = log_prior(clues), settled(clues), request.settings
    if settings.elimination != "none":
        prior = eliminate(prior, shape, settings.elimination)
    trace = certain.new_zeros(len(clues), settings.rounds) if request.history else None
    digits, solved, rounds, *log_beliefs = _iterate(prior, kind(shape, clues.device), request, trace)
    grids = torch.where(solved[:, None, None], digits.T.reshape(certain.shape), certain).contiguous()
    if kind is OnGpu and (solved & ~completes(grids, clues if clues.dtype == torch.bool else certain, shape)).any():
        raise KernelFault("it called a grid solved that is not")

    status = torch.where(solved, Status.SOLVED, Status.GAVE_UP).to(torch.uint8)
    failed = (~solved).nonzero()[:, 0]
    status[failed[clashes(certain[failed], shape)]] = Status.INVALID
    beliefs = (
        SUM_PRODUCT.probabilities(log_beliefs[0], 0).permute(2, 1, 0).reshape(*certain.shape, shape.size)
        if log_beliefs
        else None
    )
    return Result(grids, status, rounds=rounds, beliefs=beliefs, unsatisfied=trace)


def probabilistic_backend(backend: str, device: torch.device, size: int) -> str:
    return choose_backend(backend, device, size, GUARD)


def solve_probabilistically(clues: Tensor, shape: Shape, backend: str, request: Request) -> Result:
    """`clues` are hard, [B, N, N], or soft or pencilmarks, [B, N, N, N]."""
    has_kernels = clues.dtype != torch.float64 and not isinstance(shape, Variant)
    chosen = probabilistic_backend(backend if has_kernels else "torch", clues.device, shape.size)
    in_torch = partial(_solve_with, Operations, shape, request, clues)
    if chosen == "torch":
        return in_torch()
    if chosen == "triton":
        return GUARD.run(
            clues.device, backend == "triton", partial(_solve_with, OnGpu, shape, request, clues), in_torch
        )
    from pgm_torch.kernels.cpu.threads import thread_map

    # A thread takes its puzzles through all the rounds, so that none waits for another after each kernel.
    threads = max(1, min(torch.get_num_threads(), len(clues) // _FEWEST_PER_THREAD))
    return concatenate(thread_map(partial(_solve_with, OnCpu, shape, request), clues.tensor_split(threads), threads))
