"""`pgm-torch jigsaw unscramble`: restore a picture from nothing but its pieces."""

from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from pgm_torch import jigsaw
from pgm_torch.cli.console import given, note, summarize, warn
from pgm_torch.cli.devices import choose_device
from pgm_torch.cli.jigsaw.flags import SOLVER_OPTIONS
from pgm_torch.cli.jigsaw.trial import describe, solving_seconds
from pgm_torch.common.errors import InputError
from pgm_torch.common.limits import MAX_PIXELS
from pgm_torch.common.progress import tracked, work_clock
from pgm_torch.io.images import list_images, read_image
from pgm_torch.io.output import check_outputs, unused_path
from pgm_torch.io.pictures import check_picture_path, write_image
from pgm_torch.jigsaw.for_drivers import check_count, cut, find_piece_size, read_key, with_confidence

# Below this mean confidence, a tenth of the seams or more tend to be wrong.
_DOUBTFUL = 0.8


def _from_image(path: Path, size: tuple[int, int] | None) -> tuple[Tensor, tuple[int, int]]:
    image = read_image(path)
    if not (size := size or find_piece_size(image)):
        raise InputError(f"{path}: no clear grid of seams shows the pieces' size; give it with --piece-size")
    if image.shape[1] % size[0] or image.shape[2] % size[1]:
        note(f"pieces of {size[0]}x{size[1]} px do not fill the image; cropped the rest, at the right and bottom")
    return cut(image, size)


def _from_files(paths: list[Path]) -> Tensor:
    check_count(len(paths))
    pieces = [read_image(paths[0])]
    if len(paths) * pieces[0][0].numel() > MAX_PIXELS:
        raise InputError(f"{paths[0].parent}: the pieces may have at most {MAX_PIXELS:,} pixels in all")
    for path in tracked(paths[1:], "reading pieces"):
        pieces.append(read_image(path))
        if pieces[-1].shape != pieces[0].shape:
            sizes = ["{}x{} px".format(*each.shape[1:]) for each in (pieces[-1], pieces[0])]
            raise InputError(
                f"{path}: all pieces must have one size; this is {sizes[0]}, and {paths[0].name} {sizes[1]}"
            )
    return torch.stack(pieces)


def _numbered(path: str | Path, count: int) -> list[Path]:
    path = Path(path)
    return [path] if count == 1 else [path.with_stem(f"{path.stem}_{number + 1}") for number in range(count)]


def _write(
    options: Namespace, output: str | Path, pieces: Tensor, result: jigsaw.Result, inputs: list[Any]
) -> list[Path]:
    pictures = _numbered(output, len(result.boards))
    doubts = _numbered(options.doubts, len(result.boards)) if options.doubts else []
    check_outputs([*pictures, *doubts, options.layout], inputs)
    for path, board in zip(pictures, result.boards):
        write_image(path, [jigsaw.render(pieces, board)])
    for path, board in zip(doubts, result.boards):
        from pgm_torch.report.pictures import doubts as draw

        write_image(path, [draw(pieces, board)])
    return pictures + doubts


def run(options: Namespace) -> int:
    source = Path(options.input)
    files = list_images(source, lambda path: note(f"skipped {path.name}, which is no image")) if source.is_dir() else []
    inputs = [source, *files, options.thumbnail, options.key, options.config]
    output = options.output or unused_path(f"{source.resolve().stem}_solved", ".png", family=options.puzzles != 1)
    for path in (output, options.doubts):
        check_picture_path(path)
    check_outputs([output, options.doubts, options.layout], inputs)
    pieces, shape = (_from_files(files), None) if files else _from_image(source, options.piece_size)
    names = [path.name for path in files] or None
    truth = read_key(options.key, len(pieces), names) if options.key else None

    device = choose_device(options.device, solving_seconds(len(pieces), options.method))
    settings: dict[str, Any] = given(options, "method", "puzzles", "seed", *SOLVER_OPTIONS) | {"device": device}
    settings["shape"] = options.shape or (None if options.unknown_size or options.puzzles != 1 else shape)
    settings["thumbnail"] = read_image(options.thumbnail) if options.thumbnail else None
    started = work_clock()
    result = jigsaw.solve(pieces, rotations="auto" if options.rotations is None else options.rotations, **settings)
    result = with_confidence(result, pieces.to(device))
    seconds, size = work_clock() - started, (pieces.shape[2], pieces.shape[3])
    if options.rotations is None and any(board.turns.any() for board in result.boards):
        note("the pieces had been rotated, so the picture as a whole may be turned")
    written = _write(options, output, pieces, result, inputs)
    if options.layout:
        jigsaw.write_layout(options.layout, result, piece_size=size, names=names)
        written.append(options.layout)

    doubtful = result.satisfied is False or (result.confidence is not None and result.confidence < _DOUBTFUL)
    if doubtful:
        warn("the result is probably wrong in places; --doubts shows where. Check --piece-size, or give --thumbnail")
    shapes = [tuple(board.pieces.shape) for board in result.boards]
    facts = {"pieces": len(pieces), "piece_size": size, "boards": shapes, "confidence": result.confidence}
    facts |= {"doubtful": doubtful, "seconds": seconds, "method": options.method, "device": str(device)}
    lines = [
        f"{len(pieces):,} pieces of {size[0]}x{size[1]} px on " + ", ".join(f"{rows}x{cols}" for rows, cols in shapes)
        + ("" if result.confidence is None else f"; confidence {result.confidence:.0%}"),
        f"solved in {seconds:.2f} s; method {options.method}, device {device}",
        f"wrote {', '.join(map(str, written))}",
    ]  # fmt: skip
    if truth:
        scores = jigsaw.score(result, truth, pieces)
        facts["scores"] = [asdict(each) for each in scores]
        lines += map(describe, scores)
    summarize(options, "\n".join(lines), facts | {"files": list(map(str, written))})
    return int(result.satisfied is False)
