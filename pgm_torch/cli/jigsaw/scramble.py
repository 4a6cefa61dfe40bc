"""`pgm-torch jigsaw scramble`: make a puzzle and its answer key."""

import shutil
from argparse import Namespace
from math import isqrt, prod, sqrt
from pathlib import Path

from torch import Tensor

from pgm_torch import jigsaw
from pgm_torch.cli.console import note, summarize, warn
from pgm_torch.cli.jigsaw.trial import make_puzzle
from pgm_torch.common.errors import InputError, check_integer
from pgm_torch.common.progress import track_progress
from pgm_torch.common.tensors import random_source
from pgm_torch.io.images import check_picture_path, is_image, read_image, write_image
from pgm_torch.io.output import check_outputs, draft_of, remove_stale_drafts, unused_path
from pgm_torch.jigsaw.puzzle import in_order, scatter_with_tabs

_DEFAULT_JPEG_QUALITY = 95
_JPEG_SUFFIXES = (".jpg", ".jpeg")
_USUAL_COUNT_WITH_TABS = 48
# In levels of 255.
_NOISE_OF_A_CAMERA = 3.0


def _write_folder(folder: Path, pieces: Tensor) -> list[str]:
    digits = len(str(len(pieces)))
    names = [f"{index:0{digits}}.png" for index in range(len(pieces))]
    draft = draft_of(folder)
    draft.mkdir()
    try:
        for name, piece in track_progress(zip(names, pieces), "writing pieces", len(names)):
            write_image(draft / name, [piece])
        if folder.exists():
            folder.rmdir()  # Windows cannot rename onto a folder, even an empty one.
        draft.replace(folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return names


def _key_beside(output: Path) -> Path:
    """`z.key.json` for `z.jpg`; or `z.jpg.key.json`, if the first may be the key of `z.png` or of a folder `z`."""
    usual = output.with_name(f"{output.stem}.key.json")
    siblings = [path for path in usual.parent.iterdir() if path.stem == output.stem] if usual.exists() else []
    for sibling in siblings:
        has_own_key = _full_key_name(sibling).exists()
        if sibling.name != output.name and (sibling.is_dir() or is_image(sibling)) and not has_own_key:
            warn(f"{usual} may be the key of {sibling}, so it is kept; the new key is {_full_key_name(output)}")
            return _full_key_name(output)
    return usual


def _full_key_name(puzzle: Path) -> Path:
    return puzzle.with_name(f"{puzzle.stem}{puzzle.suffix or '.folder'}.key.json")


def _default_output(options: Namespace) -> Path:
    stem = f"{Path(options.images[0]).stem}_scrambled"
    if options.missing and not options.tabs:  # The pieces fill no picture, so they go in a folder.
        return unused_path(stem, "")
    return unused_path(stem, ".jpg" if options.jpeg_quality else ".png")


def _scatter(options: Namespace, output: Path, key: Path, quality: int) -> int:
    if not output.suffix or len(options.images) > 1:
        raise InputError("--tabs takes one picture, and writes one")
    if unusable := [name for name in ("resize", "enlarge", "erode") if getattr(options, name)]:
        raise InputError(f"--{unusable[0]} cannot go with --tabs")
    if options.jpeg_quality and output.suffix.lower() not in _JPEG_SUFFIXES:
        raise InputError("with --tabs, --jpeg-quality needs an output that ends in .jpg")
    image = read_image(options.images[0])
    _, height, width = image.shape
    sides = options.piece_size or (sqrt(height * width / _USUAL_COUNT_WITH_TABS),) * 2
    shape = (
        options.grid if options.grid and not options.piece_size else (round(height / sides[0]), round(width / sides[1]))
    )
    missing = round(options.missing * prod(shape) if options.missing < 1 else options.missing)
    noise = _NOISE_OF_A_CAMERA if options.noise is None else options.noise
    picture, truth, centres, angles = scatter_with_tabs(
        image, shape, missing, noise, random_source(options.seed, "tabs")
    )
    write_image(output, [picture], quality)
    jigsaw.write_layout(key, truth, centres=centres, angles=angles)
    facts = {"pieces": len(centres), "device": "cpu", "files": [str(output), str(key)]}
    summarize(options, f"{len(centres):,} pieces with tabs; wrote {output}, {key}", facts)
    return 0


def run(options: Namespace) -> int:
    output = Path(options.output or _default_output(options))
    key = options.key or _key_beside(output)
    as_folder = not output.suffix
    if as_folder and output.exists() and not (output.is_dir() and not any(output.iterdir())):
        raise InputError(f"{output}: a folder of pieces must be new or empty")
    if not as_folder:
        check_picture_path(output)
        if options.missing and not options.tabs:
            raise InputError("with pieces missing they fill no picture; give -o a folder's name, with no suffix")
    if as_folder:
        remove_stale_drafts(output)
    check_outputs([draft_of(output) if as_folder else output, key], [*options.images, options.config])

    quality = options.jpeg_quality or _DEFAULT_JPEG_QUALITY
    check_integer("--jpeg-quality", quality, 1, 100)
    if options.tabs:
        return _scatter(options, output, key, quality)
    if output.suffix.lower() in _JPEG_SUFFIXES:
        options.jpeg_quality = None  # Writing the file does that damage.
    puzzle = make_puzzle([read_image(path) for path in options.images], options, options.seed)
    for text in puzzle.notes:
        note(text)
    pieces = puzzle.pieces
    count = len(puzzle.pieces)
    names = None
    if as_folder:
        names = _write_folder(output.resolve(), pieces)
    else:
        most_rows = max(rows for rows in range(1, isqrt(count) + 1) if count % rows == 0)
        squarest = count // most_rows
        cols = puzzle.shape[1] if len(puzzle.truth) == 1 else squarest
        write_image(output, [jigsaw.render(pieces, in_order(count, cols, pieces.device))], quality)
    size = pieces.shape[2], pieces.shape[3]
    jigsaw.write_layout(key, puzzle.truth, piece_size=size, names=names)
    facts = {"pieces": count, "piece_size": size, "device": "cpu", "files": [str(output), str(key)]}
    summarize(options, f"{count:,} pieces of {size[0]}x{size[1]} px; wrote {output}, {key}", facts)
    return 0
