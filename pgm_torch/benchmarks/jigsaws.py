"""Jigsaw benchmarks. Puzzles are made by the flags of `pgm-torch jigsaw evaluate`."""

import json
import shlex
import subprocess
import tempfile
from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path
from statistics import fmean, median
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgm_torch import jigsaw
from pgm_torch.benchmarks.setting import Rows, Setting, run_python, threads
from pgm_torch.cli.commands import parse
from pgm_torch.cli.jigsaw.compare import time_method
from pgm_torch.cli.jigsaw.trial import Puzzle, Trial, make_puzzle, run_trial, sample_photograph
from pgm_torch.io.images import write_image
from pgm_torch.jigsaw.assembly.growth import sort_bag
from pgm_torch.jigsaw.puzzle.artwork import page_of_text
from pgm_torch.jigsaw.puzzle.pieces import cut, in_order
from pgm_torch.jigsaw.seams.measures.table import measure_seams

_SETS = ("mit432", "mcgill540")
_PIECE_SIZE = 28
_MOST_IMAGES_IN_BAG = 5
_BAGS_OF_EACH_SIZE = 5
_TYBON_RUNS = 10
_SMALL_PUZZLES = 400
_read = cache(jigsaw.read_image)


def _puzzle(paths: Sequence[Path], flags: str, seed: int) -> Puzzle:
    return make_puzzle(
        [_read(path) for path in paths],
        parse([".", "--piece-size", str(_PIECE_SIZE), *flags.split()], "jigsaw evaluate"),
        seed,
    )


def _trial(setting: Setting, paths: Sequence[Path], flags: str, seed: int) -> Trial:
    options = parse([".", *flags.split()], "jigsaw evaluate")
    return run_trial(_puzzle(paths, flags, seed), options, setting.device, seed)


def _table(setting: Setting, cases: dict[str, str], seeds: int) -> Rows:
    for case, flags in cases.items():
        row = {"case": case}
        for name, paths in setting.photographs(*_SETS).items():
            _trial(setting, paths[:1], flags, setting.seed)
            trials = [_trial(setting, [path], flags, setting.seed + seed) for seed in range(seeds) for path in paths]
            direct = fmean(trial.scores[0].direct for trial in trials)
            neighbour = fmean(trial.scores[0].neighbour for trial in trials)
            perfect = fmean(trial.scores[0].perfect for trial in trials)
            row[name] = f"{100 * direct:.1f} / {100 * neighbour:.1f} / {perfect * len(paths):.3g}"
            row[f"{name} s"] = f"{fmean(trial.seconds for trial in trials):.2f}"
        yield row


def auto(setting: Setting) -> Rows:
    """The method `auto` on clean pieces, as the mean over the seeds."""
    cases = {
        "known size and rotation": "",
        "unknown rotation": "--rotations",
        "unknown size": "--unknown-size",
        "10% missing": "--missing 0.1",
        "14 px pieces": "--piece-size 14",
    }
    return _table(setting, cases, setting.repeats)


def damaged(setting: Setting) -> Rows:
    """The method `auto` on damaged pieces, with one seed. The confidence is a mean, and the time a median."""
    cases = {
        **{f"JPEG, quality {quality}": f"--jpeg-quality {quality}" for quality in (90, 75, 50)},
        "enlarged twice": "--enlarge 2",
        "noise of sigma 25": "--noise 25",
        "7% erosion": "--piece-size 64 --erode 2",
        "14% erosion": "--piece-size 64 --erode 4",
    }

    def cells(name: str, paths: list[Path], flags: str) -> dict[str, str]:
        trials = [_trial(setting, [path], flags, setting.seed) for path in paths]
        accuracy = fmean(trial.scores[0].neighbour for trial in trials)
        confidence = fmean(trial.result.confidence or 0 for trial in trials)
        return {
            name: f"{100 * accuracy:.1f} / {100 * confidence:.1f}",
            f"{name} s": f"{median(trial.seconds for trial in trials):.2f}",
        }

    for case, flags in cases.items():
        row = {"case": case}
        for name, paths in setting.photographs(*_SETS).items():
            row |= cells(name, paths, flags)
        yield row
    with tempfile.TemporaryDirectory() as folder:
        pages = [Path(folder, f"{number}.png") for number in range(10)]
        for number, page in enumerate(pages):
            page_of_text(np.random.default_rng([*b"scored", number]), 640, 480, 19).save(page)
        yield {"case": "pages of 19 px text, in 40 px tiles"} | cells("generated", pages, "--piece-size 40")


def _small_puzzles(setting: Setting, side: int, piece_size: int, erosion: int) -> tuple[Tensor, list[jigsaw.Board]]:
    """Pieces [B, P, 3, H, W] from random crops of the photographs, and their true boards."""
    paths = [path for photographs in setting.photographs(*_SETS).values() for path in photographs]
    rng = np.random.default_rng(setting.seed)
    size = side * piece_size
    pieces, truths = [], []
    for number in range(setting.size(_SMALL_PUZZLES, 2)):
        image = _read(paths[number % len(paths)])
        top, left = rng.integers(np.subtract(image.shape[1:], size))
        cut_up, (truth,) = jigsaw.scramble(image[:, top : top + size, left : left + size], piece_size, seed=number)
        pieces.append(cut_up[..., erosion : piece_size - erosion, erosion : piece_size - erosion])
        truths.append(truth)
    return torch.stack(pieces).to(setting.device), truths


def jigsaw_batches(setting: Setting) -> Rows:
    """`solve_batch` beside a loop over `solve`, on one thread: neighbour accuracy, and milliseconds for a puzzle."""
    for side, piece_size, erosion in ((3, 96, 0), (5, 64, 0), (3, 96, 7), (5, 64, 4)):
        pieces, truths = _small_puzzles(setting, side, setting.size(piece_size, 20), erosion)
        ways: dict[str, Any] = {
            "batch": partial(jigsaw.solve_batch, pieces, (side, side)),
            "loop": partial(map, partial(jigsaw.solve, shape=(side, side)), pieces),
        }
        row = {"case": f"{side}x{side}, {piece_size} px, eroded by {erosion} px"}
        for name, solve in ways.items():
            with threads(1):
                next(iter(solve()))
                boards, seconds = setting.result_and_seconds(lambda: list(solve()))  # noqa: B023
            accuracy = fmean(jigsaw.score(board, truth)[0].neighbour for board, truth in zip(boards, truths))
            row |= {name: f"{accuracy:.1%}", f"{name} ms": f"{1000 * seconds / len(pieces):.1f}"}
        yield row


def other_solvers(setting: Setting) -> Rows:
    """The methods `greedy` and `genetic` on clean pieces, with one seed."""
    cases = {
        "greedy": "--method greedy",
        "genetic": "--method genetic",
        "preset paikin_tal": "--config paikin_tal",
    }
    return _table(setting, cases, 1)


def bp(setting: Setting) -> Rows:
    """The method `bp`, with and without a thumbnail of one pixel for 2x2 pieces, for one seed."""
    sizes = {
        "100 pieces": "--resize 200 --piece-size 20",
        "400 pieces": "--resize 200 --piece-size 10",
        "28 px": "",
    }
    variants = {
        "bp": "--method bp",
        "thumbnail alone": "--method bp --rounds 0",
        "preset wu_jigsaw": "--config wu_jigsaw",
    }
    cases = {}
    for variant, variant_flags in variants.items():
        for size, size_flags in sizes.items():
            cases[f"{variant}, {size}"] = f"{variant_flags} {size_flags}"
    return _table(setting, cases | {"no thumbnail, 28 px": "--method bp --thumbnail-scale 0"}, 1)


def bp_command(setting: Setting) -> Rows:
    """The whole of `jigsaw_bp.py` on its sample photograph, each time in a fresh process."""
    with tempfile.TemporaryDirectory() as folder:
        command = ("-m", "pgm_torch", "jigsaw", "bp", sample_photograph(), "-o", Path(folder) / "sheet.png")
        command_on_device = (*command, "--device", setting.device)
        cases = {
            "import torch": partial(run_python, "-c", "import torch"),
            "jigsaw_bp.py": partial(run_python, *command_on_device),
            "with no thumbnail": partial(run_python, *command_on_device, "--thumbnail-scale", 0),
        }
        times = setting.race(cases)
    for name, seconds in times.items():
        yield {"command": name, "seconds": seconds, "times `import torch`": seconds / times["import torch"]}


def bags(setting: Setting) -> Rows:
    """Bags of McGill images with unknown rotation and sizes: ENAS, and how often their number k is estimated."""
    (paths,) = setting.photographs("mcgill540").values()
    rng = np.random.default_rng(setting.seed)
    flags = "--rotations --unknown-size"
    for count in range(2, min(_MOST_IMAGES_IN_BAG, len(paths)) + 1):
        chosen = [[paths[i] for i in rng.choice(len(paths), count, replace=False)] for _ in range(_BAGS_OF_EACH_SIZE)]
        told = [_trial(setting, bag, flags, setting.seed) for bag in chosen]
        # When the estimate is right, the rest of the run is the same, so only the sorting is repeated.
        found = [len(_sort_bag_of(setting, bag)) == count for bag in chosen]
        enas = fmean(scores.enas for trial in told for scores in trial.scores)
        yield {
            "images": count,
            "bags": len(chosen),
            "ENAS": enas,
            "k right": sum(found),
            "seconds": fmean(trial.seconds for trial in told),
        }


def _sort_bag_of(setting: Setting, paths: list[Path]) -> list[np.ndarray]:
    pieces = _puzzle(paths, "--rotations", setting.seed).pieces.to(setting.device)
    return sort_bag(measure_seams(pieces, True), None, None)


def _central_crop(image: Tensor, rows: int, cols: int) -> Tensor:
    """The middle of `image` [3, H, W], with room for up to that many rows and columns of pieces."""
    height = rows * _PIECE_SIZE
    width = cols * _PIECE_SIZE
    top = max(0, (image.shape[1] - height) // 2)
    left = max(0, (image.shape[2] - width) // 2)
    return image[:, top : top + height, left : left + width]


def _large_row(setting: Setting, name: str, image: Tensor) -> dict[str, Any]:
    flags = f"--piece-size {_PIECE_SIZE} --format csv --json --device {setting.device} --seed {setting.seed}"
    with tempfile.TemporaryDirectory() as folder:
        write_image(Path(folder) / "picture.bmp", [image])
        output, _, peak = run_python("-m", "pgm_torch", "jigsaw", "evaluate", folder, *flags.split())
    summary = json.loads(output.splitlines()[-1])
    return {
        "photograph": name,
        "pieces": (image.shape[1] // _PIECE_SIZE) * (image.shape[2] // _PIECE_SIZE),
        "direct": f"{summary['mean']['direct']:.1%}",
        "neighbour": f"{summary['mean']['neighbour']:.1%}",
        "seconds": summary["seconds_per_run"],
        "peak GB": peak,
    }


def large(setting: Setting) -> Rows:
    """`auto` on large photographs and on central crops of one, each in a fresh process."""
    if setting.data is None:
        return
    paths = setting.photographs("large")["large"]
    for rows, cols in ((40, 50), (50, 66), (80, 125)):
        yield _large_row(setting, paths[0].stem, _central_crop(jigsaw.read_image(paths[0]), rows, cols))
    for path in paths:
        yield _large_row(setting, path.stem, jigsaw.read_image(path))


def _picture(puzzle: Puzzle) -> Tensor:
    return jigsaw.render(puzzle.pieces, in_order(len(puzzle.pieces), puzzle.shape[1], torch.device("cpu")))


def tybon(setting: Setting) -> Rows:
    """Tybon's methods with unknown rotation: ten runs, each with another photograph and seed."""
    paths = [path for photographs in setting.photographs(*_SETS).values() for path in photographs[::4]]
    # Each case is a method, a board's shape, the number of missing pieces, and a budget in seconds.
    cases = [("annealing", (4, 5), 0, 4), ("tabu", (4, 5), 0, 4), ("permutation", (4, 5), 0, 30)]
    cases += [("csp", (10, 15), missing, 2) for missing in range(6)]
    for method, shape, missing, budget in cases:
        timed = partial(time_method, shape=shape, missing=missing, device=setting.device, method=method, seconds=budget)
        runs = []
        for number in range(setting.size(_TYBON_RUNS, 1)):
            seed = setting.seed + number
            runs.append(timed(_read(paths[number % len(paths)]), seeds=range(seed, seed + 1)))
        yield {
            "method": method,
            "board": "{}x{}".format(*shape),
            "missing": missing,
            "median seconds": median(run.seconds for run in runs),
            "perfect": sum(run.correct for run in runs),
            "budget": budget,
            "hit it": sum(run.hit_budget for run in runs),
        }


def gaps(setting: Setting) -> Rows:
    """`auto`, warm, beside the gaps command at its defaults, on 432 pieces."""
    if not setting.gaps:
        return
    (paths,) = setting.photographs("mit432").values()
    for path in paths[5::10]:
        puzzle = _puzzle([path], "", setting.seed)
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder) / "in.png"
            target = Path(folder) / "out.png"
            write_image(source, [_picture(puzzle)])
            command = [*shlex.split(setting.gaps), "run", str(source), str(target), f"--size={_PIECE_SIZE}"]
            theirs = setting.seconds(partial(subprocess.run, command, check=True, capture_output=True))
            tiles = cut(jigsaw.read_image(target), (_PIECE_SIZE, _PIECE_SIZE))[0]
        places = _identify(tiles, puzzle.pieces).view(puzzle.shape)
        solve = partial(jigsaw.solve, puzzle.pieces, puzzle.shape, device=setting.device)
        ours = setting.race({"auto": solve})["auto"]
        their_board = jigsaw.Board(places, torch.zeros_like(places))
        scores = [jigsaw.score(arrangement, puzzle.truth)[0] for arrangement in (solve(), their_board)]
        accuracy = [f"{100 * score.direct:.1f} / {100 * score.neighbour:.1f}" for score in scores]
        yield {
            "image": path.name,
            "auto": accuracy[0],
            "gaps": accuracy[1],
            "auto s": ours,
            "gaps s": theirs,
            "times": theirs / ours,
        }


def _identify(tiles: Tensor, pieces: Tensor) -> Tensor:
    """Which of `pieces` each of `tiles` is."""
    from scipy.optimize import linear_sum_assignment

    distances = torch.cdist(tiles.flatten(1).double(), pieces.flatten(1).double())
    _, matches = linear_sum_assignment(distances)
    return torch.from_numpy(matches)
