"""Method `bp`: belief propagation on Wu's grid model, from a thumbnail, from anchors, or from the seams alone.

On an open board, regions would start to grow at offsets that do not fit together. On a torus no place is special, so
one piece may be pinned anywhere, and the picture grows from it. A *pass* runs some rounds, decodes a board, and cuts
the torus open along its worst lines. Growth can still cross the picture's true border at a wrong offset, so each later
pass starts afresh from the largest region of the last board that surely hangs together.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.devices import memory_limit
from pgm_torch.common.errors import InputError, check_choice, check_integer, check_number, check_switch
from pgm_torch.common.limits import MAX_BP_BYTES
from pgm_torch.common.progress import track_progress
from pgm_torch.common.tensors import to_numpy
from pgm_torch.inference.beliefs import MODES
from pgm_torch.inference.engine import Updates
from pgm_torch.inference.logspace import SUM_PRODUCT, Semiring
from pgm_torch.jigsaw.puzzle import Problem, Result, Shape, turn_pieces, turn_placement
from pgm_torch.jigsaw.seams import (
    DEFAULT_MEASURE,
    FORMULAS,
    GivenScores,
    Measure,
    Seams,
    board_costs,
    cut_at_border,
    log_gaussian,
    measure_seams,
)
from pgm_torch.jigsaw.solvers.grid_model import (
    FORMS,
    GridModel,
    anchor_evidence,
    assign,
    build_model,
    colour_distances,
    colour_samples,
)

# On a shorter side, a place would be its neighbour's neighbour both ways round.
_SHORTEST_SIDE = 3
# The lengths of passes, and what counts as a sure seam, were chosen on the learned measure's training photographs.
_ROUNDS_IN_FIRST_PASS = 14
_ROUNDS_IN_LATER_PASS = 8
_ROUNDS_ON_A_TORUS = 90
# The picture grows by about a piece in a round, so a board with a longer side gets more rounds in proportion.
_USUAL_SIDE = 24
# In nats. The picture's true border must be able to close the torus, so no seam may cost more than the first.
_WORST_SEAM_ON_A_TORUS = -4.0
_SURE_SEAM = 2.0
# A seam also costs that much unless it is among so many best matches of one of its sides.
_MOST_MATCHES = 16
_PLACES_ASSIGNED_AT_ONCE = 128
# The log evidence for the first piece, and for a region's pieces, which their neighbours can overrule.
_FIRM_PIN = 60.0
_LOOSE_PIN = 8.0
# A pass that lowers the energy by less than this for each piece is the last.
_LEAST_GAIN = 0.02
# If the sure region then holds less than this share of the pieces, growth starts once more, from a piece outside it.
_ENOUGH_SURE = 0.8
_MOST_STARTS = 2
# Bounds on a seam's log potential. No one seam can then overrule all else, and a matmul cannot underflow.
_WORST_SEAM = -12.0
_BEST_SEAM = 12.0
# The LAB distance from the thumbnail that costs one nat.
_COLOUR_SCALE = 4.0
# Max-product by matmul is the cold limit of sum-product. This is as cold as float64 allows.
_COLD = 0.04
# The peak memory for each pair of a piece and a place: on the torus, on an open board, and by max-product.
_BYTES_ON_A_TORUS = 72
_BYTES_WITH_EVIDENCE = 112
_BYTES_WHEN_COLD = 160
_ROUNDS_WITH_EVIDENCE = 30
_FIRST_DECODING = 6
_ROUNDS_PER_DECODING = 2
# The energy stands still when it moves by less than this for each piece.
_STILL = 0.02


def _seams(potentials: np.ndarray, placement: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log potentials to the right of each place, and below it, on the torus."""
    return potentials[0][placement, np.roll(placement, -1, 1)], potentials[1][placement, np.roll(placement, -1, 0)]


def cut_open(potentials: np.ndarray, placement: np.ndarray) -> tuple[np.ndarray, float]:
    """The cyclic shift of `placement` that has the least energy as an open board, and that energy."""
    right, below = _seams(potentials, placement)
    after_columns, after_rows = right.sum(0), below.sum(1)
    score = after_columns.sum() - after_columns.min() + after_rows.sum() - after_rows.min()
    return np.roll(placement, (-1 - after_rows.argmin(), -1 - after_columns.argmin()), (0, 1)), -float(score)


def largest_sure_region(potentials: np.ndarray, placement: np.ndarray) -> np.ndarray:
    """Its places, as numbers. A seam joins two pieces only as one of four sure seams round a corner."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    right, below = (seams > _SURE_SEAM for seams in _seams(potentials, placement))
    closes_loop = right & below & np.roll(right, -1, 0) & np.roll(below, -1, 1)
    places = np.arange(placement.size).reshape(placement.shape)
    corners = np.tile(places[closes_loop], 3)
    others = np.concatenate([np.roll(places, step, (0, 1))[closes_loop] for step in ((0, -1), (-1, 0), (-1, -1))])
    links = coo_array((np.ones(len(corners)), (corners, others)), (placement.size, placement.size))
    labels = connected_components(links, directed=False)[1]
    return np.flatnonzero(labels == np.bincount(labels).argmax())


def _stretched(rounds: int, shape: Shape) -> int:
    return rounds * max(*shape, _USUAL_SIDE) // _USUAL_SIDE


def _few_above_floor(potentials: Tensor) -> Tensor:
    """Potentials [2, P, P] for the torus. The engine's cost is that of the entries above the floor."""
    rank = min(_MOST_MATCHES + 1, potentials.shape[1])
    after_rows, after_columns = (potentials.topk(rank, axis).values.narrow(axis, rank - 1, 1) for axis in (2, 1))
    is_listed = (potentials > after_rows) | (potentials > after_columns) | (rank <= _MOST_MATCHES)
    return potentials.where(is_listed, _WORST_SEAM_ON_A_TORUS).clamp_(min=_WORST_SEAM_ON_A_TORUS)


class _Passes:
    """Runs passes within a budget of rounds, and keeps each one's board and energy by its last round."""

    def __init__(self, problem: Problem, potentials: Tensor, updates: Updates, rounds: int, decoding: str) -> None:
        assert problem.shape is not None
        self._problem = problem
        self._shape = problem.shape
        self._decoding = decoding
        self.on_host = to_numpy(potentials)
        # Each update then builds on the last, so the picture grows twice as fast.
        in_turn = replace(updates, schedule="sequential")
        no_evidence = potentials.new_zeros(()).expand_as(potentials[0])
        self._model = build_model(_few_above_floor(potentials), no_evidence, self._shape, True, in_turn, as_torus=True)
        self._most_rounds = rounds
        self._rounds = 0
        self.boards: dict[int, np.ndarray] = {}
        self.energies: dict[int, float] = {}

    @property
    def are_used_up(self) -> bool:
        return self._rounds == self._most_rounds

    def _decode(self) -> np.ndarray:
        return assign(self._model.log_beliefs(), self._decoding, _PLACES_ASSIGNED_AT_ONCE).reshape(self._shape)

    def _run(self, pieces: np.ndarray, places: np.ndarray, weight: float, rounds: int) -> tuple[np.ndarray, float]:
        """One pass, with each of `pieces` pinned to its place by so much log evidence."""
        self._model.restart(pieces, places, weight)
        rounds = min(_stretched(rounds, self._shape), self._most_rounds - self._rounds)
        for _ in track_progress(range(rounds), "rounds"):
            self._model.run_round()
            self._rounds += 1
            if self._problem.progress:
                self._problem.show(self._decode())
        placement, energy = cut_open(self.on_host, self._decode())
        self.boards[self._rounds] = placement
        self.energies[self._rounds] = energy
        return placement, energy

    def grow_from(self, piece: int) -> np.ndarray:
        """Run passes until one gains nothing. Returns the pieces of the last board's sure region."""
        middle = self._shape[0] // 2 * self._shape[1] + self._shape[1] // 2
        placement, energy = self._run(np.array([piece]), np.array([middle]), _FIRM_PIN, _ROUNDS_IN_FIRST_PASS)
        before = np.inf
        while True:
            region = largest_sure_region(self.on_host, placement)
            if self.are_used_up or len(region) == placement.size or before - energy < _LEAST_GAIN * placement.size:
                return placement.ravel()[region]
            before = energy
            placement, energy = self._run(placement.ravel()[region], region, _LOOSE_PIN, _ROUNDS_IN_LATER_PASS)


def _solve_on_torus(
    problem: Problem, potentials: Tensor, updates: Updates, rounds: int, decoding: str
) -> tuple[np.ndarray, dict[int, float]]:
    """The board of least energy, and each pass's energy by its last round. `potentials` are [2, P, P]."""
    passes = _Passes(problem, potentials, updates, rounds, decoding)
    sureness = (passes.on_host.max(1) + passes.on_host.max(2)).sum(0)
    for _ in range(_MOST_STARTS):
        start = int(sureness.argmax())
        sure_pieces = passes.grow_from(start)
        if passes.are_used_up or len(sure_pieces) >= _ENOUGH_SURE * problem.count:
            break
        sureness[[start, *sure_pieces]] = -np.inf
    return passes.boards[min(passes.energies, key=passes.energies.__getitem__)], passes.energies


def check_memory(problem: Problem, bytes_per_pair: int = _BYTES_ON_A_TORUS) -> None:
    count, device = problem.count, problem.pieces.device
    needed = bytes_per_pair * count**2
    limit = memory_limit(device, MAX_BP_BYTES)
    if needed > limit:
        raise InputError(
            f"belief propagation on {count:,} pieces needs about {needed / 2**30:,.1f} GiB of memory, "
            f"and its limit is {limit / 2**30:.3g} GiB. Use method 'auto' (unscramble.py), or larger pieces"
        )


def _ratio_potentials(seams: Seams) -> Tensor:
    return seams.score_table().clamp_(_WORST_SEAM, _BEST_SEAM)


def _gaussian_potentials(pieces: Tensor, measure: Measure) -> Tensor:
    if isinstance(measure, GivenScores):
        tables = measure.upright().float()
    else:
        formula = FORMULAS.get(measure, FORMULAS["squared"])  # Wu's own, for a measure that gives no plain distance.
        tables = torch.stack([formula.table(pieces, side, False) for side in range(4)])
    return log_gaussian(tables)[:2].clamp_(min=_WORST_SEAM - _BEST_SEAM)


def _energy(potentials: Tensor, evidence: Tensor, placement: np.ndarray) -> float:
    """From potentials and evidence on the host."""
    board = torch.from_numpy(placement)
    return -float(board_costs(potentials, board) + evidence.gather(0, board.view(1, -1)).sum())


def _best_round(
    problem: Problem, model: GridModel, potentials: Tensor, rounds: int, decoding: str
) -> tuple[np.ndarray, dict[int, float]]:
    """The decoded board of least energy, and each one's energy by round. It stops when the energy stands still."""
    boards, energies, decoded_rounds = [], [], []
    # Boards are decoded on the host. Scoring them there too leaves one wait for the device in each decoding.
    potentials = potentials.cpu()
    evidence = model.messages.evidence[..., 0].cpu()
    for done in track_progress(range(rounds + 1), "rounds"):
        if done:
            model.run_round()
        if done == rounds or (done >= _FIRST_DECODING and done % _ROUNDS_PER_DECODING == 0):
            boards.append(assign(model.log_beliefs(), decoding).reshape(problem.shape or -1))
            energies.append(_energy(potentials, evidence, boards[-1]))
            decoded_rounds.append(done)
            problem.show(boards[-1])
            if len(energies) > 1 and abs(energies[-1] - energies[-2]) < _STILL * problem.count:
                break
    return boards[int(np.argmin(energies))], dict(zip(decoded_rounds, energies))


def _thumbnail_evidence(problem: Problem, form: str) -> Tensor:
    assert problem.shape is not None
    if problem.thumbnail is None:
        return torch.zeros(problem.count, problem.count, dtype=torch.float32, device=problem.pieces.device)
    return colour_distances(*colour_samples(problem.pieces, problem.thumbnail, problem.shape, form)) / -_COLOUR_SCALE


def solve(
    problem: Problem,
    *,
    measure: Measure = DEFAULT_MEASURE,
    anchors: Mapping[int, tuple[int, int]] | None = None,
    evidence: str = "auto",
    compatibility: str = "ratio",
    mode: str = "sum-product",
    exclusion: bool = True,
    decoding: str = "assignment",
    rounds: int | None = None,
    damping: float = 0.5,
) -> Result:
    check_choice("compatibility", compatibility, ["ratio", "gaussian"])
    check_choice("mode", mode, MODES)
    check_choice("decoding", decoding, ["assignment", "greedy"])
    check_choice("evidence", evidence, FORMS)
    check_switch("exclusion", exclusion, others=())
    if rounds is not None:
        check_integer("rounds", rounds)
    check_number("damping", damping, 0, 1)
    assert problem.shape is not None
    has_no_evidence = problem.thumbnail is None and not anchors
    is_torus = has_no_evidence and exclusion and compatibility == "ratio" and min(problem.shape) >= _SHORTEST_SIDE
    bytes_per_pair = _BYTES_ON_A_TORUS if is_torus else _BYTES_WITH_EVIDENCE
    check_memory(problem, bytes_per_pair if mode == "sum-product" else _BYTES_WHEN_COLD)
    if compatibility == "gaussian":
        potentials = _gaussian_potentials(problem.pieces, measure)
    else:
        potentials = _ratio_potentials(measure_seams(problem.pieces, False, measure, tabled=True))
    weights = _thumbnail_evidence(problem, evidence)
    if anchors is not None:
        weights += anchor_evidence(anchors, problem.shape, weights)
    updates = Updates(Semiring(1 if mode == "sum-product" else _COLD), damping=damping)
    if is_torus:
        rounds = _stretched(_ROUNDS_ON_A_TORUS, problem.shape) if rounds is None else rounds
        placement, energies = _solve_on_torus(problem, potentials, updates, rounds, decoding)
        placement, _ = cut_at_border(problem.pieces, placement)
    else:
        model = build_model(potentials, weights, problem.shape, exclusion, updates)
        rounds = _ROUNDS_WITH_EVIDENCE if rounds is None else rounds
        placement, energies = _best_round(problem, model, potentials, rounds, decoding)
    return Result(
        (problem.board(placement),),
        history=torch.tensor(list(energies.values()), device=weights.device),
        history_rounds=torch.tensor(list(energies), device=weights.device),
    )


def _distance_from_thumbnail(problem: Problem, placement: np.ndarray) -> float:
    assert problem.thumbnail is not None
    board = problem.board(placement)
    placed = torch.from_numpy(placement.ravel() >= 0)
    pieces = turn_pieces(problem.pieces[board.pieces.flatten()], board.turns.flatten())
    samples, places = colour_samples(pieces, problem.thumbnail, (placement.shape[0], placement.shape[1]), "auto")
    return float((samples - places)[placed].flatten(1).norm(dim=1).sum()) / samples.shape[-1]


def consult_thumbnail(problem: Problem, seams: Seams, placement: np.ndarray) -> np.ndarray:
    """`placement` turned to match the thumbnail; or, if that has less energy, what belief propagation makes of it."""
    turns = [turn_placement(placement, k, problem.count) for k in range(4 if problem.rotations else 1)]
    turns = [turned for turned in turns if problem.shape in (None, turned.shape)]
    placement = min(turns, key=lambda turned: _distance_from_thumbnail(problem, turned))
    if seams.table is None or placement.size != problem.count:
        return placement
    # With the turns settled, what remains is a puzzle of upright pieces.
    variants = placement.ravel()
    board = problem.board(placement)
    pieces = turn_pieces(problem.pieces[board.pieces.flatten()], board.turns.flatten())
    upright = replace(problem, pieces=pieces, shape=placement.shape, rotations=False, progress=None)
    chosen = board.turns.flatten() * problem.count + board.pieces.flatten()
    potentials = _ratio_potentials(seams)[:, chosen][:, :, chosen]
    weights = _thumbnail_evidence(upright, "auto")
    model = build_model(potentials, weights, placement.shape, True, Updates(SUM_PRODUCT, damping=0.5))
    rival, energies = _best_round(upright, model, potentials, _ROUNDS_WITH_EVIDENCE, "assignment")
    as_grown = _energy(potentials.cpu(), weights.cpu(), np.arange(placement.size).reshape(placement.shape))
    return variants[rival] if min(energies.values()) < as_grown else placement
