"""The entry points: restoring a scrambled picture or its loose pieces, and noticing that a picture is scrambled."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.devices import Device, resolve_device
from pgm_torch.common.errors import InputError, check_integer, check_switch
from pgm_torch.common.modes import at_full_precision
from pgm_torch.common.progress import task
from pgm_torch.io.images import Layers, on_white, read_layers
from pgm_torch.io.pieces import Pictures, holds_pieces
from pgm_torch.jigsaw.puzzle import Shape, as_pair, as_pixels
from pgm_torch.jigsaw.restoring.attempts import Request, pieces_to_match
from pgm_torch.jigsaw.restoring.choice import Trial, Trials, best_of, clearly_better, with_surroundings, worth_solving
from pgm_torch.jigsaw.restoring.grid.candidates import Candidate, likely_grids
from pgm_torch.jigsaw.restoring.grid.frames import Frame
from pgm_torch.jigsaw.restoring.grid.profiles import straight_line_strength
from pgm_torch.jigsaw.restoring.loose import PIXELS_OF_A_PHOTOGRAPH, attempt_scattered, restore_pieces
from pgm_torch.jigsaw.restoring.pasting import as_bytes, pasted_on_grid
from pgm_torch.jigsaw.restoring.restored import LEAST_CONFIDENCE, Restored, final_result
from pgm_torch.jigsaw.restoring.rivals import chance_against_rivals
from pgm_torch.jigsaw.restoring.tabs.api import WithTabs, restore_tabs
from pgm_torch.jigsaw.restoring.tabs.tabletop import NoTabs

# A grid must have this confidence to win against pieces that look scattered.
_LEAST_FOR_A_RIVAL = 0.2
# Fewer photographs of pieces with tabs may join up as tiles by chance.
_FEWEST_TILES_OF_A_RIVAL = 4
# Larger pictures that show shapes on a plain background are not tried as tiles, which takes much memory.
_MOST_PIXELS_TO_TRY_AS_TILES = 30_000_000
# Of the training photographs, four in five fail the first test and nearly all fail the second. Few scrambled ones do.
_WEAKEST_LINES = 0.4
_LOWEST_GRID_SCORE = -3.0
# In nats: what the best grid must score once it is solved.
_LOWEST_SOLVED_SCORE = 4.0
# A finer grid is more likely the pixels of an enlarged picture.
_FEWEST_PIXELS_IN_A_PIECE = 64
# The squares of a chessboard make a smoother picture too, but no one order of them stands out.
_LOWEST_CONFIDENCE = 0.5
# Strips in a small part of a picture are more likely a fence or a row of windows.
_LEAST_SHARE_FOR_STRIPS = 0.5


class _Told(NamedTuple):
    """What the user has said of the grid."""

    size: Shape | None
    shape: Shape | None
    region: Frame | None


class NotScrambled(InputError):
    """No grid was found on which solving does any good."""


def _as_frame(region: Any, image: Tensor) -> Frame:
    if not isinstance(region, Sequence) or len(region) != 4:
        raise InputError(f"region must be (top, left, height, width); got {region!r}")
    for name, value, low in zip(("top", "left", "height", "width"), region, (0, 0, 1, 1)):
        check_integer(f"the region's {name}", value, low)
    top, left, height, width = map(int, region)
    if top + height > image.shape[1] or left + width > image.shape[2]:
        raise InputError(
            f"a region of {height}x{width} px at top {top}, left {left} "
            f"does not fit in an image of {image.shape[1]}x{image.shape[2]}"
        )
    return Frame(top, top + height, left, left + width)


def _choose(trials: Trials, image: Tensor, size: Shape | None, shape: Shape | None, region: Frame | None) -> Trial:
    """The best grid that agrees with what the user has said."""
    with task("finding the grid"):
        candidates = likely_grids(image, size, None if size else shape, region)
    if size and shape:  # The size cuts the picture, and the shape is the board to fill.
        as_told = [candidate for candidate in candidates if candidate.grid.shape == shape]
        fitting = [candidate for candidate in candidates if prod(candidate.grid.shape) <= prod(shape)]
        is_cut_as_told = as_told and (region or as_told[0].score > 0)
        return best_of(trials, as_told if is_cut_as_told else fitting or candidates)
    if size or (shape and region):
        return best_of(trials, candidates)
    if shape:
        told = best_of(trials, candidates)
        for rival in likely_grids(image)[:1]:
            if rival.grid.shape != shape and prod(rival.grid.shape) <= prod(shape):
                return clearly_better(trials, told, rival)
        return told
    promising = worth_solving(image, candidates)
    chosen = best_of(trials, promising) if promising else None
    if chosen is None or not chosen.is_scrambled:
        raise NotScrambled("the picture does not look scrambled on any grid that was found")
    return chosen if region else with_surroundings(trials, chosen, candidates)


def _notes(candidate: Candidate, size: Shape | None, shape: Shape | None) -> tuple[str, ...]:
    notes = []
    if shape and not size and candidate.grid.shape != shape:
        rows, cols = candidate.grid.shape
        notes.append(
            f"cut the picture as {rows}x{cols}, which fits its seams clearly better than {shape[0]}x{shape[1]}; "
            "with a region, the shape is always the cut"
        )
    for name, lacking in zip(("row", "column"), candidate.clipped):
        if lacking:
            notes.append(f"the last {name} is cut short by {lacking} px, so its pieces' last pixels were repeated")
    for name, axis in (("row", candidate.grid.rows), ("column", candidate.grid.cols)):
        if axis.overhang:
            notes.append(f"the first {name} lacks {axis.overhang} px, so its pieces' first pixels were repeated")
    return tuple(notes)


def _restore_on_grid(
    image: Tensor, request: Request, told: _Told, keep_frame: bool, unknown_size: bool, device: Device
) -> Restored:
    rgb = as_bytes(image)
    keeps_shape = told.shape is None and not unknown_size and request.puzzles == 1
    trials = Trials(rgb.to(resolve_device(device or image.device)), request, keeps_shape)
    trial = trials.by_method(_choose(trials, rgb, *told))
    result = final_result(trial.attempt)
    notes = _notes(trial.candidate, told.size, told.shape)
    pictures, grid, pieces = pasted_on_grid(image, trial.candidate, result.boards, keep_frame, told.region)
    centres = torch.tensor(grid.pixels_at(np.argwhere(np.ones(grid.shape)), 0.5) - 0.5).float()
    if not trial.is_scrambled:
        return Restored(
            pictures, grid, replace(result, confidence=0.0), pieces, False, True, 0.0, notes, False, centres
        )
    confidence = trials.confidence(trial)
    if request.has_seams_alone:
        matched, _ = pieces_to_match(trials.image, trial.candidate)
        confidence = min(confidence, chance_against_rivals(matched, result.boards[0]))
    is_doubtful = confidence < LEAST_CONFIDENCE or trial.has_second_board
    return Restored(
        pictures, grid, result, pieces, True, is_doubtful, confidence, notes, trial.has_second_board, centres
    )


def _scattered_or_on_grid(scattered: Restored, on_grid: Callable[[], Restored]) -> Restored:
    """The tiles and buttons of a game may look like scattered pieces too."""
    if not scattered.doubtful:
        return scattered
    try:
        rival = on_grid()
    except NotScrambled:
        return scattered
    return rival if (rival.confidence or 0) > max(scattered.confidence or 0, _LEAST_FOR_A_RIVAL) else scattered


def _by_name(image: Any) -> Mapping[str, Any] | None:
    """The loose pieces that `image` is, if it is no picture."""
    is_list = isinstance(image, list | tuple) and (not image or getattr(image[0], "ndim", 0) == 3)
    if is_list or getattr(image, "ndim", 0) == 4:
        return {f"piece {index}": piece for index, piece in enumerate(image)}
    return image if isinstance(image, Mapping) else None


def _with_opacity(pixels: Tensor) -> Tensor:
    """uint8 [3, H, W] on the host. If any of it is clear, its opacity is a fourth channel."""
    if len(pixels) in (1, 3) or (opacity := as_bytes(pixels[-1:])[:1]).all():
        return as_bytes(pixels).cpu()
    return torch.cat([as_bytes(pixels), opacity]).cpu()


def _as_tabs(pictures: Mapping[str, Any], request: Request, device: Device) -> WithTabs | NoTabs:
    names = list(pictures)

    def read(index: int) -> Tensor:
        return as_pixels(pictures[names[index]], names[index], "C, H, W")

    if not names:
        raise InputError("there must be at least one piece")
    return restore_tabs(
        lambda index: _with_opacity(read(index)), len(names), request, resolve_device(device or read(0).device)
    )


def _tabs_or_tiles(outcome: WithTabs | NoTabs, as_tiles: Callable[[], Restored]) -> Restored:
    """Shapes in a picture's tiles may look like pieces with tabs, and may even be a photograph of some."""
    if isinstance(outcome, NoTabs):
        try:
            return as_tiles()
        except InputError as error:
            raise (type(error)(f"{error}; and {outcome.cause}") if outcome.cause else error) from None
    tabs, is_clear = outcome
    if is_clear and (tabs.confidence or 0) >= LEAST_CONFIDENCE:
        return tabs
    try:
        tiles = as_tiles()
    except InputError:
        if is_clear or not tabs.doubtful:
            return tabs
        raise
    is_surer = (tiles.confidence or 0) > max(tabs.confidence or 0, _LOWEST_CONFIDENCE)
    is_surer &= len(tiles.pieces) >= _FEWEST_TILES_OF_A_RIVAL
    return tiles if is_surer or (tabs.doubtful and not is_clear) else tabs


def _restore_loose(pictures: Mapping[str, Any], request: Request, device: Device) -> Restored:
    """The pictures may be read one at a time, and are all held only if they may be tiles."""
    outcome = _as_tabs(pictures, request, device)
    pixels = prod(np.shape(next(iter(pictures.values())))[-2:])
    if pixels * len(pictures) > _MOST_PIXELS_TO_TRY_AS_TILES:
        if isinstance(outcome, WithTabs) and outcome.is_clear:
            return outcome.restored
        if isinstance(outcome, NoTabs) and outcome.cause and pixels >= PIXELS_OF_A_PHOTOGRAPH:
            raise InputError(outcome.cause)

    def as_tiles() -> Restored:
        return restore_pieces(pictures.as_tiles() if isinstance(pictures, Pictures) else pictures, request, device)

    return _tabs_or_tiles(outcome, as_tiles)


def _restore_rectangles(image: Tensor, request: Request, on_grid: Callable[[], Restored], device: Device) -> Restored:
    scattered = attempt_scattered(image, request.by_auto, device)
    if scattered is None:
        return on_grid()
    restored = _scattered_or_on_grid(scattered[1], on_grid)
    # Another method may not take loose pieces at all, so it is only asked once `auto` has shown that these are some.
    if not restored.grid and request.method != "auto" and (by_method := attempt_scattered(image, request, device)):
        return by_method[1]
    return restored


@at_full_precision
def unscramble(
    image: Any,
    *,
    piece_size: int | tuple[int, int] | None = None,
    shape: tuple[int, int] | None = None,
    region: tuple[int, int, int, int] | None = None,
    keep_frame: bool = False,
    unknown_size: bool = False,
    method: str = "auto",
    rotations: bool | str = "auto",
    puzzles: int | str = 1,
    device: Device = None,
    seed: int = 0,
    **options: Any,
) -> Restored:
    """Find where a scrambled picture was cut, and put it back together.

    `method`, `rotations`, `puzzles`, `device`, `seed` and any other options are as for `solve`.

    Args:
        image: A picture `[C, H, W]` or its file. It may be a screenshot, or show pieces scattered on a plain
            background. Loose pieces `[C, h, w]` will do too, in a list or by name; their sizes may differ by a few
            pixels. So will pictures of real pieces with tabs, one or many to a picture, and a folder or zip file.
        piece_size: A piece's side in pixels, or its (height, width). By default, it is found.
        shape: The board's (rows, cols). This or `piece_size` is enough to cut the picture.
        region: The board's (top, left, height, width) in pixels. With it, `shape` is always the cut. Without it,
            another cut wins if it is clearly better, and the result's `notes` say so.
        keep_frame: Give the whole image with its pieces moved, and not the board alone.
        unknown_size: Let the restored board have another shape than the scrambled one.

    Raises:
        InputError: No grid makes the picture better, and none was described.

    Example:
        >>> from matplotlib.cbook import get_sample_data
        >>> from pgm_torch import jigsaw
        >>> image = jigsaw.read_image(get_sample_data("grace_hopper.jpg", asfileobj=False))
        >>> restored = jigsaw.unscramble(image.roll((200, 128), (1, 2)), shape=(3, 4))
        >>> restored.picture.equal(image)
        True
    """
    check_switch("keep_frame", keep_frame)
    check_switch("unknown_size", unknown_size)
    check_switch("rotations", rotations, (None, "auto"))
    size = None
    if piece_size is not None:
        size = as_pair(piece_size if np.ndim(piece_size) else (piece_size,) * 2, "piece_size")
    shape = None if shape is None else as_pair(shape, "shape")
    is_undecided = isinstance(rotations, str) and rotations == "auto"
    request = Request(method, shape, "auto" if is_undecided else bool(rotations), puzzles, {"seed": seed, **options})
    if isinstance(image, str | os.PathLike):
        image = Pictures(Path(image)) if holds_pieces(Path(image)) else Layers(read_layers(image))
    layers, image = (image.pixels, on_white(image.pixels)) if isinstance(image, Layers) else (image, image)
    loose = _by_name(image)
    if loose is not None:
        if region or keep_frame:
            raise InputError("loose pieces have no region and no frame")
        return _restore_loose(loose, request, device)

    image = as_pixels(image, "image", "C, H, W")
    if keep_frame and (unknown_size or puzzles != 1):
        raise InputError("to keep the frame, there must be one board, of the grid's own shape")
    told = _Told(size, shape, None if region is None else _as_frame(region, image))
    on_grid = partial(_restore_on_grid, image, request, told, keep_frame, unknown_size, device)
    if told.size or told.region:
        return on_grid()
    as_tiles = partial(_restore_rectangles, image, request, on_grid, device)
    restored = _tabs_or_tiles(_as_tabs({"image": layers}, request, device), as_tiles)
    if keep_frame and not restored.grid:
        raise InputError("the pieces lie scattered on a background, so there is no frame to keep")
    return restored


def _is_clear(candidate: Candidate, image: Tensor) -> bool:
    grid = candidate.grid
    share = prod(grid.shape) * prod(grid.piece_size) / image[0].numel()
    if min(grid.shape) == 1 and share < _LEAST_SHARE_FOR_STRIPS:
        return False
    return candidate.score >= _LOWEST_GRID_SCORE


@at_full_precision
def looks_scrambled(image: Tensor, device: Device = None) -> bool:
    """Whether a uint8 image [3, H, W] has a clear grid, on which its pieces solve to a far smoother picture.

    It asks more than `unscramble` does, whose caller has already said that the picture is scrambled.
    """
    if straight_line_strength(image) < _WEAKEST_LINES:
        return False
    candidates = [candidate for candidate in worth_solving(image, likely_grids(image)) if _is_clear(candidate, image)]
    if not candidates or prod(candidates[0].grid.piece_size) < _FEWEST_PIXELS_IN_A_PIECE:
        return False
    trials = Trials(image.to(resolve_device(device or image.device)), Request(), keeps_shape=True)
    best = best_of(trials, candidates)
    return best.score > _LOWEST_SOLVED_SCORE and (best.attempt.result.confidence or 0) >= _LOWEST_CONFIDENCE
