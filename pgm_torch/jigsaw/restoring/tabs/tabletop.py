"""Pictures of a table in, their pieces out: whether they have tabs at all, and what has to be left out."""

from collections import defaultdict
from collections.abc import Callable
from itertools import islice, permutations
from typing import NamedTuple

import numpy as np
from torch import Tensor

from pgm_torch.common.errors import InputError
from pgm_torch.common.progress import track_progress
from pgm_torch.jigsaw.restoring.restored import LeftOut
from pgm_torch.jigsaw.restoring.tabs.background import likely_backgrounds
from pgm_torch.jigsaw.restoring.tabs.finding import Blob, Survey
from pgm_torch.jigsaw.restoring.tabs.outlines import Piece
from pgm_torch.jigsaw.restoring.tabs.sides import SIDE_POINTS, SOCKET, TAB, are_corners, are_flat, area, centroid, kinds

_NO_GRID = (
    "shapes lie on a plain background, but they are not separate pieces with four corners; "
    "pieces that were cut on no grid, or a board that is partly assembled, cannot be solved"
)
_BLOBS_SAMPLED = 4
_PICTURES_SAMPLED = 6
_FEWEST_PIECES = 2
_MOST_PIECES = 3000
_MOST_COST = 3.5
_MOST_USUAL_COST = 1.6
# Pieces are clearly that if there are so many, or if a few cover this share of all that stands out.
_CLEAR_COUNT = 12
_A_FEW = 3
_CLEAR_SHARES = (0.6, 1.1)
# Among photographs of many pieces, one that a lone shape fills to this share shows the finished board.
_SHARE_OF_A_BOARD = 0.3
# Of all sides, at least these shares are tabs or sockets, and are the rarer of the two.
_LEAST_INTERLOCKING = 0.5
_LEAST_OF_EACH = 0.1
# In areas of a usual piece: what a blob may have beyond its pieces, and then for each piece's shadow.
_MOST_UNEXPLAINED = 0.3
_SHADOW = 0.5
# A piece that lies along the picture's edge is whole if its corners enclose this share of the usual area.
_WHOLE_BODY = 0.9
_MOST_JOINED_SHARE = 0.5
# Two pictures show one piece if its outlines differ by less than this share of its size, and its colours by so many
# levels of 255.
_SAME_OUTLINE = 0.015
_SAME_COLOURS = 16.0
_CORNERS_OF_A_BOARD = 4
_LEAST_BORNE_OUT = 0.3
_MOST_COMPARED = 50

_AT_THE_EDGE = "what the picture's edge cuts"
_TOUCHING = "pieces that touch each other"
_NO_CORNERS = "shapes that have no four corners"


class Finds(NamedTuple):
    pieces: list[Piece]
    sources: np.ndarray
    """[P]: the picture that each lies in."""
    left_out: list[LeftOut]
    repeats: int
    are_clear: bool
    """They are too many, or leave too little unexplained, to be chance shapes in a picture of something else."""


class _Alike(NamedTuple):
    """Two pieces, where they lie, and the factor that turns and scales the earlier into the later."""

    later: int
    earlier: int
    now: complex
    before: complex
    factor: complex


class NoTabs(NamedTuple):
    cause: str = ""
    """Why the pictures cannot be solved, if they do show irregular shapes on a plain background."""


def _is_sound(piece: Piece) -> bool:
    return piece.cost < _MOST_COST and bool(kinds(piece.sides).any())


def _survey(picture: Tensor, fewest: int, expects_tabs: bool = False) -> Survey | NoTabs:
    """The first background against which some of the blobs of the usual size are pieces."""
    has_shapes = False
    for background in likely_backgrounds(picture.numpy()):
        survey = Survey(picture, background)
        if survey.irregular < fewest and not expects_tabs:
            continue
        has_shapes = True
        if fewest > 1 and survey.likely < fewest:  # Outlines would cost a picture of tiles a tenth of its time.
            continue
        sample = islice(survey.blobs(), _BLOBS_SAMPLED)
        if sum(_is_sound(piece) for blob in sample for piece in blob.pieces) >= fewest:
            return survey
    return NoTabs(_NO_GRID if has_shapes else "")


def _sort_out(blobs: list[Blob], usual: float, source: int, is_alone: bool) -> tuple[list[Piece], list[LeftOut]]:
    """A picture may be cropped to its pieces, if there is just one of them or if it `is_alone`."""
    bodies = [area(piece.sides[:, 0]) for blob in blobs for piece in blob.pieces]
    least_body = 0 if len(blobs) == 1 else _WHOLE_BODY * np.median(bodies) if is_alone else np.inf

    def is_whole(piece: Piece) -> bool:
        return _is_sound(piece) and (not piece.is_cut_off or bool(area(piece.sides[:, 0]) > least_body))

    pieces, left_out = [], []
    for blob in blobs:
        whole = list(filter(is_whole, blob.pieces))
        pieces += whole
        rest = (blob.size**2 - (1 + _SHADOW) * sum(piece.size**2 for piece in whole)) / usual**2
        if rest > _MOST_UNEXPLAINED and not blob.is_surround:
            cause = _AT_THE_EDGE if blob.is_at_edge else _TOUCHING if rest > 1 + _SHADOW or whole else _NO_CORNERS
            left_out.append(LeftOut(source, blob.centre.imag, blob.centre.real, blob.size, cause))
    return sorted(pieces, key=lambda piece: centroid(piece.outline).imag), left_out


def _look_alikes(pieces: list[Piece], sources: np.ndarray) -> list[_Alike]:
    sides, colours = np.array([piece.sides for piece in pieces]), np.array([piece.colours for piece in pieces])
    middles = sides.mean((1, 2))
    shapes = (sides - middles[:, None, None]).astype(np.complex64).reshape(len(pieces), -1)
    norms = np.linalg.norm(shapes, axis=1)
    shapes /= norms[:, None]
    spread = np.median(sides.std((1, 2)) / [piece.size for piece in pieces])
    found = []
    for turns in range(4):
        agreement = shapes @ np.roll(shapes, turns * SIDE_POINTS, 1).conj().T
        is_alike = (2 - 2 * abs(agreement) < (_SAME_OUTLINE / spread) ** 2) & (sources[:, None] > sources)
        for later, earlier in np.argwhere(is_alike):
            if abs(colours[later] - np.roll(colours[earlier], turns, 1)).mean() < _SAME_COLOURS:
                factor = agreement[later, earlier] * norms[later] / norms[earlier]
                found.append(_Alike(later, earlier, middles[later], middles[earlier], factor))
    return found


def _repeats(pieces: list[Piece], sources: np.ndarray) -> set[int]:
    """The pieces that an earlier picture shows too.

    A die may cut one shape twice. So the board's corners must recur too, or many pieces among the same surroundings.
    """
    alikes = _look_alikes(pieces, sources) if sources.any() else []
    by_pictures = defaultdict(list)
    for alike in alikes:
        by_pictures[sources[alike.later], sources[alike.earlier]].append(alike)
    borne_out = {
        one.later
        for group in by_pictures.values()
        for one, other in permutations(group[:_MOST_COMPARED], 2)
        if one.later != other.later
        and abs(other.now - one.now - one.factor * (other.before - one.before)) < pieces[one.later].size / 2
    }
    repeats = {alike.later for alike in alikes}
    corners = are_corners(are_flat(np.array([piece.sides for piece in pieces])))
    has_extra_corners = corners.sum() > _CORNERS_OF_A_BOARD and corners[list(repeats)].any()
    return repeats if has_extra_corners or len(borne_out) > _LEAST_BORNE_OUT * len(repeats) else set()


def _interlock(pieces: list[Piece]) -> bool:
    """A tile that has the background's colour in places may seem to have sockets, but it has no tabs."""
    found = np.array([kinds(piece.sides) for piece in pieces])
    shares = [(found == kind).mean() for kind in (TAB, SOCKET)]
    is_regular = np.median([piece.cost for piece in pieces]) < _MOST_USUAL_COST
    return bool(is_regular and sum(shares) >= _LEAST_INTERLOCKING and min(shares) >= _LEAST_OF_EACH)


def find_pieces(read: Callable[[int], Tensor], count: int) -> Finds | NoTabs:
    """`read` gives each picture as uint8 [C, H, W] on the host. Only one is held at a time."""
    fewest = _FEWEST_PIECES if count == 1 else 1
    sampled = np.unique(np.linspace(0, count - 1, _PICTURES_SAMPLED).astype(int)).tolist()
    surveys = {source: _survey(read(source), fewest) for source in sampled}
    failures = [survey for survey in surveys.values() if isinstance(survey, NoTabs)]
    if 2 * len(failures) > len(surveys):
        return NoTabs(_NO_GRID if all(failure.cause for failure in failures) else "")
    pieces: list[Piece] = []
    sources, left_out = [], []
    joined = standing_out = 0.0
    have_many = np.median([survey.count for survey in surveys.values() if isinstance(survey, Survey)]) > _BLOBS_SAMPLED
    for source in track_progress(range(count), "finding pieces"):
        survey = surveys.pop(source, None)
        if not isinstance(survey, Survey):
            survey = _survey(read(source), fewest, expects_tabs=True)
        if isinstance(survey, NoTabs) or (have_many and survey.share_of_one > _SHARE_OF_A_BOARD):
            left_out.append(LeftOut(source, 0, 0, 0, "pictures in which no piece was found"))
            continue
        blobs = list(survey.blobs())
        own, rest = _sort_out(blobs, survey.usual, source, count == 1)
        standing_out += sum(blob.size**2 for blob in blobs if not blob.is_surround)
        pieces += own
        sources += [source] * len(own)
        left_out += rest
        joined += sum((each.size / survey.usual) ** 2 for each in rest if each.cause == _TOUCHING)
        if len(pieces) > 2 * _MOST_PIECES:
            break
    if len(pieces) < _FEWEST_PIECES or not _interlock(pieces):
        return NoTabs(_NO_GRID)
    if joined > _MOST_JOINED_SHARE * (joined + len(pieces)):
        return NoTabs(
            f"only {len(pieces):,} pieces lie apart, and about {joined:,.0f} are joined or touch; "
            "a board that is partly assembled cannot be solved, so spread its pieces out"
        )
    if sum(each.cause == _NO_CORNERS for each in left_out) > len(pieces):
        return NoTabs(_NO_GRID)
    kept = sorted(set(range(len(pieces))) - _repeats(pieces, np.array(sources)))
    if len(kept) > _MOST_PIECES or len(pieces) > 2 * _MOST_PIECES:
        raise InputError(f"a puzzle with tabs may have at most {_MOST_PIECES:,} pieces; found {len(pieces):,} or more")
    covered = sum(piece.size**2 for piece in pieces)
    least, most = (share * standing_out for share in _CLEAR_SHARES)
    are_clear = len(kept) >= _CLEAR_COUNT or (len(kept) >= _A_FEW and least < covered < most)
    chosen = [pieces[index] for index in kept]
    return Finds(chosen, np.array(sources)[kept], left_out, len(pieces) - len(kept), are_clear)
