"""Method `bp`: belief propagation on Wu's grid model, from a thumbnail, from anchors, or from the seams alone."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.devices import memory_limit
from pgm_torch.common.errors import InputError, check_choice, check_integer, check_number, check_switch
from pgm_torch.common.limits import MAX_BP_BYTES
from pgm_torch.common.progress import track_progress
from pgm_torch.inference.beliefs import MODES
from pgm_torch.inference.engine import Updates
from pgm_torch.inference.logspace import SUM_PRODUCT, Semiring
from pgm_torch.jigsaw.puzzle import Problem, Result, turn_pieces, turn_placement
from pgm_torch.jigsaw.seams import (
    DEFAULT_MEASURE,
    FORMULAS,
    Seams,
    board_costs,
    cut_at_border,
    log_gaussian,
    measure_seams,
)
from pgm_torch.jigsaw.solvers import torus
from pgm_torch.jigsaw.solvers.evidence import FORMS, anchor_evidence, colour_distances, colour_samples
from pgm_torch.jigsaw.solvers.grid_model import GridModel, assign, build_model

# Bounds on a seam's log potential. No one seam can then overrule all else, and a matmul cannot underflow.
_WORST_SEAM = -12.0
_BEST_SEAM = 12.0
# The LAB distance from the thumbnail that costs one nat.
_COLOUR_SCALE = 4.0
# Max-product by matmul is the cold limit of sum-product. This is as cold as float64 allows.
_COLD = 0.04
_BYTES_PER_PAIR = 160
_DEFAULT_ROUNDS = 30
_FIRST_DECODING = 6
_ROUNDS_PER_DECODING = 2
# The energy stands still when it moves by less than this for each piece.
_STILL = 0.02


def _check_memory(count: int, device: torch.device) -> None:
    needed = _BYTES_PER_PAIR * count**2
    limit = memory_limit(device, MAX_BP_BYTES)
    if needed > limit:
        raise InputError(
            f"belief propagation on {count:,} pieces needs about {needed / 2**30:,.1f} GiB of memory, "
            f"and its limit is {limit / 2**30:.3g} GiB. Use method 'auto' (unscramble.py), or larger pieces"
        )


def _ratio_potentials(seams: Seams) -> Tensor:
    return seams.score_table().clamp_(_WORST_SEAM, _BEST_SEAM)


def _gaussian_potentials(pieces: Tensor, measure: str) -> Tensor:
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
    measure: str = DEFAULT_MEASURE,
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
    _check_memory(problem.count, problem.pieces.device)
    assert problem.shape is not None
    if compatibility == "gaussian":
        potentials = _gaussian_potentials(problem.pieces, measure)
    else:
        potentials = _ratio_potentials(measure_seams(problem.pieces, False, measure, tabled=True))
    weights = _thumbnail_evidence(problem, evidence)
    if anchors is not None:
        weights += anchor_evidence(anchors, problem.shape, weights)
    updates = Updates(Semiring(1 if mode == "sum-product" else _COLD), damping=damping)
    has_no_evidence = problem.thumbnail is None and not anchors
    if has_no_evidence and exclusion and compatibility == "ratio" and min(problem.shape) >= torus.SHORTEST_SIDE:
        rounds = torus.DEFAULT_ROUNDS if rounds is None else rounds
        placement, energies = torus.solve_on_torus(problem, potentials, updates, rounds, decoding)
        placement, _ = cut_at_border(problem.pieces, placement)
    else:
        model = build_model(potentials, weights, problem.shape, exclusion, updates)
        rounds = _DEFAULT_ROUNDS if rounds is None else rounds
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
    rival, energies = _best_round(upright, model, potentials, _DEFAULT_ROUNDS, "assignment")
    as_grown = _energy(potentials.cpu(), weights.cpu(), np.arange(placement.size).reshape(placement.shape))
    return variants[rival] if min(energies.values()) < as_grown else placement
