"""A trial: make a puzzle from images, solve it, and score the result. The truth stays on this side."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from math import prod, sqrt
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgm_torch import jigsaw
from pgm_torch.cli.console import options_set
from pgm_torch.cli.jigsaw.flags import SOLVER_OPTIONS
from pgm_torch.common.errors import InputError, check_integer
from pgm_torch.common.limits import MAX_PIXELS
from pgm_torch.common.progress import work_clock
from pgm_torch.common.tensors import random_source
from pgm_torch.jigsaw import Board
from pgm_torch.jigsaw.batch import MOST_PLACES_IN_A_BATCH
from pgm_torch.jigsaw.puzzle import Damage, resize_image
from pgm_torch.jigsaw.solvers import chosen_form

_USUAL_COUNT = 450
# A number of pieces that is this close to the usual one is as good as any.
_NEAR_ENOUGH = 50
_SMALLEST_SIDE = 4
_SAMPLE = "sample_data/grace_hopper.jpg"
_THUMBNAIL_SCALE_FOR_BP = 2
# The numbers of pieces that take one core about a second, by belief propagation and by the other methods.
_PIECES_IN_A_SECOND_OF_BP = 500
_PIECES_IN_A_SECOND = 2000


def sample_photograph() -> Path:
    """Grace Hopper, by the US Navy; public domain. It ships with matplotlib, which is slow to import."""
    package = find_spec("matplotlib")
    if package and package.origin:
        usual = Path(package.origin).parent / "mpl-data" / _SAMPLE
        if usual.is_file():
            return usual
    from matplotlib import get_data_path  # Some Linux distributions keep its data elsewhere.

    return Path(get_data_path()) / _SAMPLE


@dataclass(frozen=True)
class Puzzle:
    pieces: Tensor
    truth: tuple[Board, ...]
    picture: Tensor
    """The first image, as cropped."""
    notes: list[str]

    @property
    def shape(self) -> tuple[int, int]:
        rows, cols = self.truth[0].pieces.shape
        return rows, cols


def _piece_size(image: Tensor, options: Namespace) -> tuple[int, int]:
    _, height, width = image.shape
    if options.piece_size:
        return options.piece_size
    if options.grid:
        rows, cols = options.grid
        if rows > height or cols > width:
            raise InputError(f"a grid of {rows}x{cols} does not fit in an image of {height}x{width} px")
        size = height // rows, width // cols
        return (min(size), min(size)) if options.rotations else size
    smallest = min(_SMALLEST_SIDE, height, width)
    largest = min(height, width, int(2 * sqrt(height * width / _USUAL_COUNT)) + _SMALLEST_SIDE)

    def rank(side: int) -> tuple[int, int]:
        """Among the sizes that give about the usual number of pieces, the one that crops least comes first."""
        count = (height // side) * (width // side)
        pixels_kept = count * side**2
        return max(abs(count - _USUAL_COUNT), _NEAR_ENOUGH), -pixels_kept

    side = min(range(smallest, largest + 1), key=rank)
    return side, side


def make_puzzle(images: Sequence[Tensor], options: Namespace, seed: int) -> Puzzle:
    if options.resize:
        from torchvision.transforms.v2.functional import InterpolationMode, resize

        check_integer("the pixels of --resize", options.resize[0] * options.resize[1], 1, MAX_PIXELS)
        images = [resize(image, options.resize, InterpolationMode.BICUBIC) for image in images]
    height, width = _piece_size(images[0], options)
    rows, cols = options.grid if options.grid and not options.piece_size else (MAX_PIXELS, MAX_PIXELS)
    kept = [image[:, : rows * height, : cols * width] for image in images]
    pieces, truth = jigsaw.scramble(
        kept, (height, width), rotations=options.rotations, missing=options.missing, seed=seed
    )
    kept = [
        picture[:, : len(board.pieces) * height, : board.pieces.shape[1] * width] for picture, board in zip(kept, truth)
    ]
    notes = [
        f"cropped {a.shape[1]}x{a.shape[2]} px to {b.shape[1]}x{b.shape[2]}, which whole pieces fill"
        for a, b in zip(images, kept)
        if a.shape != b.shape
    ]
    check_integer("--jpeg-quality", options.jpeg_quality or 1, 1, 100)
    damage = Damage(options.enlarge or 1, options.noise or 0, options.jpeg_quality, options.erode or 0)
    pieces = damage.done_to(pieces, truth[0].pieces.shape[1], random_source(seed, "damage"))
    return Puzzle(pieces, truth, kept[0], notes)


def _hints(puzzle: Puzzle, options: Namespace, seed: int) -> tuple[dict[str, Any], str]:
    """What the options let the solver know, and the same in words."""
    hints: dict[str, Any] = {}
    words = []
    scale = options.thumbnail_scale
    if scale is None and options.method == "bp":
        scale = _THUMBNAIL_SCALE_FOR_BP
    if scale:
        rows, cols = (min(max(1, round(n / scale)), side) for n, side in zip(puzzle.shape, puzzle.picture.shape[1:]))
        hints["thumbnail"] = resize_image(puzzle.picture, (rows, cols))
        form = chosen_form(options.evidence or "auto", hints["thumbnail"], puzzle.shape)
        how = "by mean colour" if form == "mean" else "pixel by pixel"
        words.append(f"a {rows}x{cols} px thumbnail (one pixel for {scale:g}x{scale:g} pieces), {how}")
    if options.anchors:
        check_integer("--anchors", options.anchors, 0, len(puzzle.pieces))
        filled = np.argwhere(puzzle.truth[0].pieces.numpy() >= 0)
        places = random_source(seed, "anchor").permutation(filled)[: options.anchors]
        hints["anchors"] = {int(puzzle.truth[0].pieces[row, col]): (row, col) for row, col in places.tolist()}
        words.append(f"{options.anchors} anchored pieces")
    return hints, " and ".join(words) or "none but the pieces"


def solver_options(options: Namespace) -> dict[str, Any]:
    if options.weights and options.measure not in (None, "learned"):
        raise InputError(f"--weights are for the learned measure; got --measure {options.measure}")
    settings = options_set(options, *SOLVER_OPTIONS)
    if options.weights:
        settings["measure"] = Path(options.weights)
    return settings


@dataclass(frozen=True)
class Trial:
    result: jigsaw.Result
    scores: list[jigsaw.Scores]
    evidence: str
    seconds: float


def run_trial(
    puzzle: Puzzle,
    options: Namespace,
    device: torch.device,
    seed: int,
    progress: Callable[[Board], None] | None = None,
) -> Trial:
    hints, evidence = _hints(puzzle, options, seed)
    shapes = {board.pieces.shape for board in puzzle.truth}
    shape = None if options.unknown_size or len(shapes) > 1 else puzzle.shape
    puzzles = "auto" if getattr(options, "estimate_puzzles", False) else len(puzzle.truth)
    started = work_clock()
    result = jigsaw.solve(
        puzzle.pieces, shape, options.method, options.rotations, puzzles, device=device, seed=seed,
        progress=progress, **hints, **solver_options(options),
    )  # fmt: skip
    seconds = work_clock() - started
    return Trial(result, jigsaw.score(result, puzzle.truth, puzzle.pieces), evidence, seconds)


def run_batch(puzzles: Sequence[tuple[Puzzle, int]], options: Namespace, device: torch.device) -> list[Trial]:
    """For puzzles of one size, each with its seed, which `suits_a_batch`."""
    hints = [_hints(puzzle, options, seed) for puzzle, seed in puzzles]
    started = work_clock()
    solved = jigsaw.solve_batch(
        torch.stack([puzzle.pieces for puzzle, _ in puzzles]), puzzles[0][0].shape, rotations=options.rotations,
        anchors=[given.get("anchors", {}) for given, _ in hints], device=device, seed=options.seed,
        **solver_options(options),
    )  # fmt: skip
    seconds = (work_clock() - started) / len(puzzles)
    trials = []
    for index, ((puzzle, _), (_, evidence)) in enumerate(zip(puzzles, hints)):
        result = jigsaw.Result((solved[index],))
        trials.append(Trial(result, jigsaw.score(result, puzzle.truth, puzzle.pieces), evidence, seconds))
    return trials


def suits_a_batch(puzzle: Puzzle, options: Namespace) -> bool:
    is_plain = not (options.unknown_size or options.thumbnail_scale or options.estimate_puzzles or options.bag > 1)
    is_auto = options.method == "auto" and solver_options(options).keys() <= {"measure"}
    return is_plain and is_auto and prod(puzzle.shape) <= MOST_PLACES_IN_A_BATCH


def describe(scores: jigsaw.Scores) -> str:
    direct = f"{scores.direct:.1%}"
    verdict = "perfect" if scores.perfect else "not perfect"
    if (scores.direct_by_appearance or 0) > scores.direct:
        direct += f" ({scores.direct_by_appearance:.1%} by appearance)"
        verdict = "perfect by appearance" if scores.direct_by_appearance == 1 else verdict
    return (
        f"direct accuracy {direct}, neighbour accuracy {scores.neighbour:.1%}, "
        f"largest correct component {scores.largest_component:.1%}, {verdict}"
    )


def solving_seconds(pieces: int, method: str) -> float:
    """A rough guess at one core's time for the part of a jigsaw that a GPU would take over."""
    if method == "bp":
        return (pieces / _PIECES_IN_A_SECOND_OF_BP) ** 3
    return (pieces / _PIECES_IN_A_SECOND) ** 2
