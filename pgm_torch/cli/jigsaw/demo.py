"""`pgm-torch jigsaw bp` and `ga`: scramble one image, solve it, and show how that went."""

from argparse import Namespace
from dataclasses import asdict
from math import ceil
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch import jigsaw
from pgm_torch.cli.commands import parse
from pgm_torch.cli.console import note, options_set, summarize, warn
from pgm_torch.cli.devices import choose_device
from pgm_torch.cli.jigsaw import unscramble
from pgm_torch.cli.jigsaw.flags import SOLVER_OPTIONS
from pgm_torch.cli.jigsaw.trial import (
    Puzzle,
    Trial,
    describe,
    make_puzzle,
    run_trial,
    sample_photograph,
    solving_seconds,
)
from pgm_torch.common.errors import InputError
from pgm_torch.io.images import check_picture_path, read_image, write_figure, write_image, write_sheet
from pgm_torch.io.output import check_outputs, unused_path
from pgm_torch.jigsaw.puzzle import edge_strips
from pgm_torch.jigsaw.restoring import looks_scrambled
from pgm_torch.jigsaw.scores import as_placements, commonest_shift, upright, visible_errors
from pgm_torch.jigsaw.seams import FORMULAS, check_table_fits
from pgm_torch.report import pictures

# These say how to make a puzzle from the picture, or what to tell the solver of it.
_PUZZLE_FLAGS = (
    "piece_size", "grid", "resize", "rotations", "missing", "enlarge", "noise", "jpeg_quality", "erode",
    "thumbnail_scale", "anchors",
)  # fmt: skip
_DRAWING_FLAGS = ("maps", "plot", "animation")
_FLAGS_PASSED_ON = ("output", "method", "unknown_size", "weights", "config", "device", "seed", "json", *SOLVER_OPTIONS)

# The pieces' size is only chosen anew if neither the method nor one of these flags can be why the puzzle failed.
_HARDSHIPS = ("piece_size", "grid", "enlarge", "noise", "jpeg_quality", "erode", "weights", *SOLVER_OPTIONS)
_METHODS_THAT_SCALE = ("auto", "bp", "greedy", "genetic")
# Shares of the pieces that look right: the usual size is kept above the first, and another is taken above the second.
_WORKS = 0.7
_WORKS_WELL = 0.9
_LEAST_GAIN_OF_A_SHIFT = 0.1
_GROWTH = 1.3
_FEWEST_ON_A_SIDE = 3
# In levels of 255: the most that a blank piece or edge varies.
_BLANK = 3
_MANY_BLANK_EDGES = 0.25


def _output_paths(options: Namespace, source: Path) -> dict[str, Path]:
    sheet = Path(options.output or unused_path(f"{source.stem}_{options.method}", ".png"))
    if options.plot and options.method != "genetic":
        raise InputError(f"--plot draws the genetic method's fitness; got method {options.method}")
    paths = {"sheet": sheet, "maps": options.maps, "plot": options.plot, "animation": options.animation}
    if options.method == "genetic" and not options.plot:
        paths["plot"] = unused_path(f"{sheet.with_suffix('')}_fitness", ".png")
    for name, path in paths.items():
        check_picture_path(path, figure=name != "animation", animation=name == "animation")
    check_outputs(paths.values(), [source, options.config])
    return {name: Path(path) for name, path in paths.items() if path}


def _flags_given(options: Namespace, names: tuple[str, ...]) -> str:
    return ", ".join(f"--{name.replace('_', '-')}" for name in names if getattr(options, name))


def _restore_instead(options: Namespace, image: Tensor) -> int:
    """Do what `unscramble` would, with this command's method and settings."""
    note(f"{options.image} is already scrambled, so it is restored, as by unscramble.py --method {options.method}")
    if unused := _flags_given(options, _DRAWING_FLAGS):
        warn(f"only the restored picture is written; ignored {unused}")
    restoring = parse(["INPUT"], "jigsaw unscramble")
    vars(restoring).update(options_set(options, *_FLAGS_PASSED_ON), input=options.image)
    return unscramble.run(restoring, image)


def run(options: Namespace) -> int:
    source = Path(options.image or sample_photograph())
    paths = _output_paths(options, source)
    image = read_image(source)
    if options.image and looks_scrambled(image):
        describing = _flags_given(options, _PUZZLE_FLAGS)
        if not describing:
            return _restore_instead(options, image)
        warn(
            f"{source} is already scrambled, and is scrambled again because of {describing}, so the scores will mean "
            "little. To restore it, use unscramble.py"
        )
    return _scramble_and_solve(options, image, paths)


class _Run(NamedTuple):
    puzzle: Puzzle
    trial: Trial
    device: torch.device
    steps: list[jigsaw.Board]
    """The boards on the way, for an animation."""
    shift: tuple[int, int] | None
    """The rows and columns by which the board is shifted as a whole, if that is its main fault."""
    share_right: float
    """The share of pieces that look right, once such a shift is undone."""

    def works(self, least_share: float) -> bool:
        """Blank pieces look right almost anywhere, so the errors are set against the others."""
        has_detail = self.puzzle.pieces.flatten(2).float().std(2).amax(1) > _BLANK
        return 1 - self.share_right <= (1 - least_share) * float(has_detail.float().mean())


def _run_once(options: Namespace, image: Tensor) -> _Run:
    puzzle = make_puzzle([image], options, options.seed)
    count = len(puzzle.pieces)
    device = choose_device(options.device, solving_seconds(count, options.method))
    if options.maps:
        check_table_fits(count, options.rotations, puzzle.pieces.device, "--maps")
    steps: list[jigsaw.Board] = []
    trial = run_trial(puzzle, options, device, options.seed, steps.append if options.animation else None)
    (placement,), (truth,), _ = as_placements(trial.result, puzzle.truth)
    placement = upright(placement, truth, count)
    shift = commonest_shift(placement, truth)
    unshifted = np.roll(placement, np.negative(shift), (0, 1))
    as_it_is, after = (1 - visible_errors(puzzle.pieces, each, truth).sum() / count for each in (placement, unshifted))
    if after > max(as_it_is + _LEAST_GAIN_OF_A_SHIFT, _WORKS):
        return _Run(puzzle, trial, device, steps, shift, after)
    return _Run(puzzle, trial, device, steps, None, as_it_is)


def _why_hard(pieces: Tensor) -> str:
    edges = torch.cat([edge_strips(pieces, side, 1, False).flatten(2).std(2).amax(1) for side in range(4)])
    blank_share = float((255 * edges < _BLANK).float().mean())
    if blank_share > _MANY_BLANK_EDGES:
        return f"{blank_share:.0%} of the pieces' edges are blank, so nothing shows what lies beside them"
    return "the edges of true neighbours are no more alike than those of other pieces"


def _run_at_a_size_that_works(options: Namespace, image: Tensor) -> _Run:
    """The usual number of pieces is too many for an icon, a logo or a page of text."""
    first = _run_once(options, image)
    if first.works(_WORKS) or options.method not in _METHODS_THAT_SCALE or options_set(options, *_HARDSHIPS):
        return first
    side = usual_side = first.puzzle.pieces.shape[2]
    failure = f"with pieces of {usual_side} px, {1 - first.share_right:.0%} looked wrong"
    while _FEWEST_ON_A_SIDE * (side := ceil(_GROWTH * side)) <= min(image.shape[1:]):
        larger = _run_once(Namespace(**vars(options) | {"piece_size": (side, side)}), image)
        if larger.works(_WORKS_WELL):
            note(f"{failure}, so pieces of {side} px were cut; --piece-size sets the size")
            return larger
    warn(f"{failure}, and the larger sizes that were tried failed too: {_why_hard(first.puzzle.pieces)}")
    return first


def _scramble_and_solve(options: Namespace, image: Tensor, paths: dict[str, Path]) -> int:
    puzzle, trial, device, steps, shift, share_right = _run_at_a_size_that_works(options, image)
    if shift:
        note(
            f"the board is merely shifted, by {shift[0]:+} in rows and {shift[1]:+} in columns; "
            f"shifted back, {share_right:.0%} of its pieces look right"
        )
    for text in puzzle.notes:
        note(text)
    if trial.result.satisfied is False:
        reason = "; the budget ran out" if trial.result.exhausted else ""
        warn(f"no board was found on which all edges fit{reason}")

    (board,) = trial.result.boards
    (scores,) = trial.scores
    write_sheet(paths["sheet"], pictures.sheet(puzzle.pieces, board, puzzle.truth[0], describe(scores)))
    facts = {
        "pieces": len(puzzle.pieces),
        "shape": puzzle.shape,
        "piece_size": puzzle.pieces.shape[2:],
        **asdict(scores),
        "shift": shift,
    }
    if options.maps:
        from pgm_torch.report.pictures import accuracy_maps

        measure = options.measure if options.measure in FORMULAS else "mgc"
        buddies = jigsaw.best_buddies(jigsaw.dissimilarity(puzzle.pieces, measure, rotations=options.rotations))
        facts["best_buddies"] = asdict(jigsaw.score_buddies(buddies, puzzle.truth))
        write_figure(paths["maps"], accuracy_maps(board, puzzle.truth, buddies))
    if "plot" in paths and trial.result.history is not None:
        from pgm_torch.report.plots import fitness_plot

        write_figure(paths["plot"], fitness_plot(trial.result.history.cpu().numpy()))
    if options.animation:
        frames = [pictures.shrunk(jigsaw.render(puzzle.pieces, stage)) for stage in [*steps, board]]
        write_image(paths["animation"], frames)

    print(describe(scores), flush=True)
    facts |= {
        "method": options.method,
        "evidence": trial.evidence,
        "device": str(device),
        "seconds": trial.seconds,
    }
    count, _, height, width = puzzle.pieces.shape
    rows, cols = puzzle.shape
    lines = [
        f"{count:,} pieces of {height}x{width} px on a board of {rows}x{cols}",
        f"evidence: {trial.evidence}",
        f"solved in {trial.seconds:.2f} s; method {options.method}, device {device}",
        f"wrote {', '.join(map(str, paths.values()))}",
    ]
    summarize(options, "\n".join(lines), facts | {"files": {name: str(path) for name, path in paths.items()}})
    return int(trial.result.satisfied is False)
