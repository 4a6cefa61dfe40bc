"""`pgm-torch jigsaw bp` and `ga`: scramble one image, solve it, and show how that went."""

from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

from torch import Tensor

from pgm_torch import jigsaw
from pgm_torch.cli.commands import parse
from pgm_torch.cli.console import note, options_set, summarize, warn
from pgm_torch.cli.devices import choose_device
from pgm_torch.cli.jigsaw import unscramble
from pgm_torch.cli.jigsaw.flags import SOLVER_OPTIONS
from pgm_torch.cli.jigsaw.trial import describe, make_puzzle, run_trial, sample_photograph, solving_seconds
from pgm_torch.common.errors import InputError
from pgm_torch.io.images import check_picture_path, read_image, write_figure, write_image, write_sheet
from pgm_torch.io.output import check_outputs, unused_path
from pgm_torch.jigsaw.restoring import looks_scrambled
from pgm_torch.jigsaw.seams import FORMULAS, check_table_fits
from pgm_torch.report import pictures

# These say how to make a puzzle from the picture, or what to tell the solver of it.
_PUZZLE_FLAGS = (
    "piece_size", "grid", "resize", "rotations", "missing", "enlarge", "noise", "jpeg_quality", "erode",
    "thumbnail_scale", "anchors",
)  # fmt: skip
_DRAWING_FLAGS = ("maps", "plot", "animation")
_FLAGS_PASSED_ON = ("output", "method", "unknown_size", "weights", "config", "device", "seed", "json", *SOLVER_OPTIONS)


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


def _scramble_and_solve(options: Namespace, image: Tensor, paths: dict[str, Path]) -> int:
    puzzle = make_puzzle([image], options, options.seed)
    device = choose_device(options.device, solving_seconds(len(puzzle.pieces), options.method))
    if options.maps:
        check_table_fits(len(puzzle.pieces), options.rotations, puzzle.pieces.device, "--maps")
    steps: list[jigsaw.Board] = []
    trial = run_trial(puzzle, options, device, options.seed, steps.append if options.animation else None)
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
