"""Running a probabilistic method on a batch, until each puzzle is solved or out of rounds."""

from functools import partial
from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from pgm_torch.common.progress import track_progress
from pgm_torch.common.tensors import to_numpy
from pgm_torch.inference.logspace import SUM_PRODUCT
from pgm_torch.inference.retirement import Retirement, select
from pgm_torch.kernels.gpu.guard import KernelFault
from pgm_torch.sudoku.arguments import choose_backend
from pgm_torch.sudoku.cages import Cages
from pgm_torch.sudoku.geometry import Box, Shape, completes, known_digits
from pgm_torch.sudoku.probabilistic.decoding import Decoded
from pgm_torch.sudoku.probabilistic.elimination import log_prior, narrow_prior
from pgm_torch.sudoku.probabilistic.in_kernels import GUARD, on_cpu, on_gpu, variant_on_cpu
from pgm_torch.sudoku.probabilistic.methods import Settings, restarts_after, start
from pgm_torch.sudoku.probabilistic.operations import MOST_TEMPERING_FOR_SUMS, Operations, in_torch
from pgm_torch.sudoku.result import Result, Status, concatenate
from pgm_torch.sudoku.variants import Rules

_FEWEST_PER_THREAD = 32
_MOST_SHARES = 16
_LARGEST_SMALL_GRID = 9
_ROUNDS_DECODED_IN_FULL = 16
_BELIEFS_PER_CHUNK = {"cpu": 3 << 19, "cuda": 1 << 25}
# For the Triton kernels. After round 8, only about 6% of 17-clue puzzles remain, and they must still fill a GPU.
PUZZLES_PER_TRITON_CHUNK = 1 << 17
# Up to which round the host looks how often.
_POLL_INTERVALS = ((32, 2), (64, 8), (inf, 16))


class Outcome(NamedTuple):
    digits: Tensor
    """uint8 [N * N, B]: each puzzle's first solution."""
    solved: Tensor
    """bool [B]."""
    rounds: Tensor
    """long [B]."""
    log_beliefs: Tensor | None = None
    """[N, N * N, B], if they were asked for."""


class _Decodings:
    """Decoded grids are only noted until the next look, so that a round costs no operator for its bookkeeping.

    A look works on the device, and waits for it once, to learn how many puzzles stay.
    """

    def __init__(self, count: int, keeps_beliefs: bool, history_rounds: int, device: torch.device) -> None:
        self.history = torch.zeros(history_rounds, count, dtype=torch.uint8, device=device)
        """[rounds, B]: how many units are broken after each round."""
        self._keeps_beliefs = keeps_beliefs
        self._retirement = Retirement(count, device)
        self._noted: list[Decoded] = []
        self._rounds: list[int] = []
        """The round of every decoding so far."""
        self._rounds_at_look: list[int] = []
        """For each of those that was looked at, the round in which that happened."""

    def note(self, rounds: int, decoded: Decoded) -> None:
        self._noted.append(decoded)
        self._rounds.append(rounds)

    def _record_history(self, rounds: list[int], broken: Tensor) -> None:
        """From the `rounds` [K] of the decodings, and their `broken` units [K, active]."""
        was_unsolved = torch.ones_like(broken[0], dtype=torch.bool)
        for number in sorted(set(rounds)):
            first = rounds.index(number)
            fewest = broken[first : first + rounds.count(number)].amin(0) * was_unsolved
            was_unsolved = fewest > 0
            if number:
                self.history[number - 1, self._retirement.active] = fewest
        # A puzzle that leaves now keeps its last count.
        self.history[rounds[-1] :, self._retirement.active] = fewest

    def look(self, log_beliefs: Tensor, best_digits: Tensor, is_last: bool) -> Tensor | None:
        """Retire the puzzles that are solved, or stuck with a 0 among their present `best_digits` [N * N, active].

        Returns the positions that stay, or None if all do.
        """
        noted, self._noted = self._noted, []
        earlier = len(self._rounds_at_look)
        self._rounds_at_look += self._rounds[-1:] * len(noted)
        signals = torch.cat([*(decoded.broken[None] for decoded in noted), best_digits])
        broken = signals[: len(noted)]
        if len(self.history):
            self._record_history(self._rounds[earlier:], broken)
        least_signal = signals.amin(0)
        count = len(least_signal)
        leaving_count = count if is_last else count - int(least_signal.count_nonzero())
        if count and not leaving_count:
            return None

        order = torch.arange(count, device=signals.device) if is_last else least_signal.bool().argsort(stable=True)
        leaving, staying = order[:leaving_count], order[leaving_count:]
        fewest_broken, first_best = broken.index_select(1, leaving).min(0)
        digits = torch.stack([decoded.digits for decoded in noted])[first_best, :, leaving].T
        results = [digits, fewest_broken, first_best + earlier]
        if self._keeps_beliefs:
            results.append(select(log_beliefs, leaving))
        self._retirement.retire(leaving, staying, *results)
        return staying

    def outcome(self) -> Outcome:
        """Once every puzzle has been retired."""
        digits, broken, decoding, *beliefs = self._retirement.results()
        solved = broken == 0
        if_solved, if_unsolved = decoding.new_tensor([self._rounds, self._rounds_at_look])[:, decoding]
        return Outcome(digits, solved, torch.where(solved, if_solved, if_unsolved), *beliefs)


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
    if settings.decoding != "relative":
        return False
    is_small = shape.size <= _LARGEST_SMALL_GRID
    if rounds == settings.rounds or (is_small and restarts_after(rounds, settings)):
        return True
    if rounds < _ROUNDS_DECODED_IN_FULL:
        return is_small and rounds > 0
    is_power_of_two = rounds.bit_count() == 1
    return is_power_of_two


def _is_poll(rounds: int, settings: Settings) -> bool:
    """Whether the host looks at who has finished. Later on, few do in each round."""
    interval = next(interval for last_round, interval in _POLL_INTERVALS if rounds <= last_round)
    return rounds % interval == 0 or rounds == settings.rounds


def _counting_cages(decoded: Decoded, cages: Cages | None, size: int) -> Decoded:
    if not cages:
        return decoded
    broken = decoded.broken + cages.count_broken(decoded.digits.T.reshape(-1, size, size))
    return Decoded(decoded.digits, broken.clamp(max=torch.iinfo(torch.uint8).max).to(torch.uint8))


def _iterate(prior: Tensor, operations: Operations, request: Request, cages: Cages | None) -> _Decodings:
    settings = request.settings
    state = start(request.method, prior, operations, settings, request.seed, cages)
    history_rounds = settings.rounds if request.history else 0
    decodings = _Decodings(prior.shape[2], request.beliefs, history_rounds, prior.device)
    for rounds in track_progress(range(settings.rounds + 1), "rounds"):
        if rounds:
            state.run_round()
        beliefs = state.log_beliefs()
        best = operations.most_likely(beliefs)
        decodings.note(rounds, _counting_cages(best, cages, len(prior)))
        if _wants_full_decoding(rounds, settings, operations.shape):
            decodings.note(rounds, _counting_cages(operations.by_relative_probability(beliefs), cages, len(prior)))
        if not _is_poll(rounds, settings):
            continue
        staying = decodings.look(beliefs, best.digits, rounds == settings.rounds)
        if staying is None:
            continue
        if not len(staying):
            break
        state.keep(staying)
        cages = cages and cages.select(to_numpy(staying))
    return decodings


def _solve_with(operations: Operations, rules: Rules, request: Request, clues: Tensor) -> Result:
    prior = log_prior(clues)
    certain = known_digits(clues)
    level = request.settings.elimination
    if level != "none":
        prior = narrow_prior(prior, lambda cells: operations.eliminate(cells, level))
    decodings = _iterate(prior, operations, request, rules.cages)
    outcome = decodings.outcome()
    solved = outcome.solved
    digits = outcome.digits.T.reshape(certain.shape)
    grids = torch.where(solved[:, None, None], digits, certain).contiguous()
    status = torch.where(solved, Status.SOLVED, Status.GAVE_UP).to(torch.uint8)
    failed = (~solved).nonzero()[:, 0]
    status[failed[rules[failed].clashes(certain[failed])]] = Status.INVALID
    history = decodings.history.T.contiguous() if request.history else None
    beliefs = None
    if outcome.log_beliefs is not None:
        beliefs = SUM_PRODUCT.probabilities(outcome.log_beliefs, 0).permute(2, 1, 0).reshape(*certain.shape, rules.size)
    return Result(grids, status, rounds=outcome.rounds, beliefs=beliefs, unsatisfied=history)


def _on_gpu(rules: Rules, request: Request, clues: Tensor) -> Result:
    result = _solve_with(on_gpu(clues.device), rules, request, clues)
    hard_clues = clues if clues.dtype == torch.bool else known_digits(clues)
    if (result.solved & ~completes(result.grids, hard_clues, rules.shape)).any():
        raise KernelFault("it called a grid solved that is not")
    return result


def _on_threads(operations: Operations, rules: Rules, request: Request, clues: Tensor) -> Result:
    """A thread takes its puzzles through all the rounds, so that none waits for another after each kernel."""
    from pgm_torch.kernels.cpu.threads import thread_map

    allowed = torch.get_num_threads()
    threads = min(allowed, len(clues) // _FEWEST_PER_THREAD)
    if threads <= 1:
        return _solve_with(operations, rules, request, clues)

    def alone(number: int) -> Result:
        torch.set_num_threads(1)  # Else each worker would start a team of its own, on cores that are taken.
        share = slice(number * len(clues) // threads, (number + 1) * len(clues) // threads)
        return _solve_with(operations, rules[share], request, clues[share])

    try:
        return concatenate(thread_map(alone, range(threads), threads))
    finally:
        torch.set_num_threads(allowed)  # The last call also sets what new threads start with.


def probabilistic_backend(backend: str, device: torch.device, size: int, is_plain: bool = True) -> str:
    if not is_plain:  # The Triton kernels know only the usual units.
        return "fused" if device.type == "cpu" and backend in ("auto", "fused") else "torch"
    return choose_backend(backend, device, size, GUARD, fallback="torch")


def _backend_for(clues: Tensor, rules: Rules, backend: str) -> str:
    backend = "torch" if clues.dtype == torch.float64 else backend
    return probabilistic_backend(backend, clues.device, rules.size, rules.are_plain)


def chunk_size(clues: Tensor, rules: Rules, backend: str) -> int:
    """Each thread of the CPU kernels gets a whole chunk, since a round's Python costs the same for few puzzles."""
    chosen = _backend_for(clues, rules, backend)
    if chosen == "triton":
        return PUZZLES_PER_TRITON_CHUNK
    shares = min(torch.get_num_threads(), _MOST_SHARES) if chosen == "fused" else 1
    return shares * (_BELIEFS_PER_CHUNK["cpu" if clues.is_cpu else "cuda"] // rules.size**3)


def solve_probabilistically(clues: Tensor, rules: Rules, backend: str, request: Request) -> Result:
    """`clues` are hard, [B, N, N], or soft or pencilmarks, [B, N, N, N]."""
    chosen = _backend_for(clues, rules, backend)
    if chosen == "fused":
        return _on_threads((on_cpu if rules.are_plain else variant_on_cpu)(rules.shape), rules, request, clues)
    by_torch = partial(_solve_with, in_torch(rules.shape, clues.device), rules, request, clues)
    if chosen == "torch":
        return by_torch()
    return GUARD.run(clues.device, backend == "triton", partial(_on_gpu, rules, request, clues), by_torch)


def runs_in_kernels(method: str, backend: str, messages: str | None, tempering: float | None) -> bool:
    """Whether a method's rounds on plain 9x9 puzzles need no torch. None stands for an option's default."""
    if backend == "torch" or method not in ("sum-product", "max-product"):
        return backend != "torch" and method == "sinkhorn"
    is_tame = method == "max-product" or (tempering or 0) <= MOST_TEMPERING_FOR_SUMS
    return is_tame and messages in (None, "auto", "exact")


def eliminate_candidates(cells: Tensor, shape: Shape, level: str) -> Tensor:
    """Only the logic of elimination, on bit masks [N * N, B]. Locked candidates come from any two units that cross."""
    if not cells.is_cpu and isinstance(shape, Box):
        return in_torch(shape, cells.device).eliminate(cells, level)
    return on_cpu(shape).eliminate(cells.cpu(), level).to(cells.device)
