"""Running a probabilistic method on a batch, until each puzzle is solved or out of rounds."""

from math import inf

import torch
from torch import Tensor

from pgm_torch.common.progress import tracked
from pgm_torch.inference.logspace import SUM_PRODUCT
from pgm_torch.inference.retirement import Retirement, select
from pgm_torch.sudoku.geometry import Box, clashes, unsatisfied
from pgm_torch.sudoku.probabilistic.decoding import by_relative_probability, eliminate, log_prior, most_likely
from pgm_torch.sudoku.probabilistic.methods import Settings, start
from pgm_torch.sudoku.result import Result, Status

_ROUNDS_PER_POLL = 2
_BELIEFS_PER_CHUNK = {"cpu": 3 << 19, "cuda": 1 << 25}


def chunk_size(box: Box, device: torch.device) -> int:
    return _BELIEFS_PER_CHUNK["cpu" if device.type == "cpu" else "cuda"] // box.size**3


def _broken_units(digits: Tensor, box: Box) -> Tensor:
    return unsatisfied(digits.T.reshape(-1, box.size, box.size), box)


def _wants_full_decoding(rounds: int, settings: Settings, box: Box) -> bool:
    """Relative decoding is dear, so it thins out: rounds 1 to 16 on small grids, then 32, 64, ... and the last."""
    due = rounds.bit_count() == 1 if rounds >= 16 else rounds > 0 and box.size <= 9
    return settings.decoding == "relative" and (due or rounds == settings.rounds)


def _iterate(
    prior: Tensor, box: Box, method: str, settings: Settings, seed: int, history: Tensor | None
) -> list[Tensor]:
    """Digits [N * N, B], whether they solve the puzzle [B], rounds [B] and log beliefs."""
    state, finished = start(method, prior, box, settings, seed), Retirement(prior.shape[2], prior.device)
    digits, spent = torch.zeros_like(prior[0], dtype=torch.uint8), torch.zeros_like(finished.active)
    solved = spent.bool()
    for rounds in tracked(range(settings.rounds + 1), "rounds"):
        if rounds:
            state.run_round()
        beliefs = state.log_beliefs()
        decoded = most_likely(beliefs)
        broken = _broken_units(decoded, box)
        stuck = (decoded == 0).any(0)
        if _wants_full_decoding(rounds, settings, box):
            decoded = torch.where(broken == 0, decoded, by_relative_probability(beliefs, box))
            broken = torch.minimum(broken, _broken_units(decoded, box))
        # The first solution counts, though the host only looks every few rounds.
        digits, spent = torch.where(solved, digits, decoded), spent.masked_fill(~solved, rounds)
        solved = solved | (broken == 0)
        broken = broken.masked_fill(solved, 0).to(torch.uint8)
        if history is not None and rounds:
            history[finished.active, rounds - 1] = broken
        if rounds % _ROUNDS_PER_POLL and rounds < settings.rounds:
            continue
        leaving, staying = finished.split(solved | stuck | (rounds == settings.rounds))
        if len(leaving) or not len(staying):
            if history is not None:
                history[finished.active[leaving], rounds:] = broken[leaving, None]
            finished.retire(leaving, staying, *(select(each, leaving) for each in (digits, solved, spent, beliefs)))
            if not len(staying):
                break
            state.keep(staying)
            digits, solved, spent = (select(each, staying) for each in (digits, solved, spent))
    return finished.results()


def solve_probabilistically(
    clues: Tensor, box: Box, method: str, settings: Settings, seed: int, beliefs: bool, history: bool
) -> Result:
    """`clues` are hard, [B, N, N], or soft, [B, N, N, N]."""
    prior, shape = log_prior(clues), clues.shape[:3]
    certain = (most_likely(prior) * ((prior > -inf).sum(0) == 1)).T.reshape(shape) if clues.ndim == 4 else clues
    if settings.elimination != "none":
        prior = eliminate(prior, box, hidden=settings.elimination == "hidden")
    trace = certain.new_zeros(len(clues), settings.rounds) if history else None
    digits, solved, rounds, log_beliefs = _iterate(prior, box, method, settings, seed, trace)

    status = torch.where(solved, Status.SOLVED, Status.GAVE_UP).to(torch.uint8)
    failed = (~solved).nonzero()[:, 0]
    status[failed[clashes(certain[failed], box)]] = Status.INVALID
    probabilities = SUM_PRODUCT.probabilities(log_beliefs, 0).permute(2, 1, 0) if beliefs else None
    return Result(
        torch.where(solved[:, None, None], digits.T.reshape(shape), certain).contiguous(),
        status,
        rounds=rounds,
        beliefs=None if probabilities is None else probabilities.reshape(*shape, box.size),
        unsatisfied=trace,
    )
