"""Finding the grid, and restoring pictures with no option."""

from functools import partial
from math import isqrt
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
from PIL import Image
from torchvision.transforms.v2.functional import pil_to_tensor, to_pil_image

from pgm_torch import InputError, jigsaw
from pgm_torch.benchmarks.setting import Rows, Setting
from pgm_torch.jigsaw.puzzle.pieces import in_order
from pgm_torch.jigsaw.puzzle.scrambling import Damage, compress_lossily
from pgm_torch.jigsaw.restoring.fitting.cases import RESTORED, Case
from pgm_torch.jigsaw.restoring.fitting.kinds import KINDS, window
from pgm_torch.jigsaw.restoring.grid.candidates import likely_grids

# A picture is mostly wrong if less than this share of its pieces are in place.
_MOSTLY_WRONG = 0.5
_LARGE_PICTURE_PIXELS = 12_000_000


def _photographs(setting: Setting) -> list[Image.Image]:
    paths = [path for photographs in setting.photographs("mit432", "mcgill540").values() for path in photographs]
    return [to_pil_image(jigsaw.read_image(path)) for path in paths]


def _try_to_restore(image: Image.Image, setting: Setting) -> jigsaw.Restored | None:
    try:
        return jigsaw.unscramble(pil_to_tensor(image), device=setting.device)
    except InputError:
        return None


class _Outcome(NamedTuple):
    share_in_place: float
    warned: bool
    """A refusal counts as a warning."""


def _outcome(case: Case, setting: Setting) -> _Outcome:
    restored = _try_to_restore(case.image, setting)
    if restored is None:
        return _Outcome(0, warned=True)
    return _Outcome(case.share_in_place(restored), restored.doubtful)


def _kind_row(kind: str, outcomes: list[_Outcome]) -> dict[str, Any]:
    silent_shares = [outcome.share_in_place for outcome in outcomes if not outcome.warned]
    warned_shares = [outcome.share_in_place for outcome in outcomes if outcome.warned]
    return {
        "kind": kind,
        "cases": len(outcomes),
        "restored": f"{fmean(outcome.share_in_place >= RESTORED for outcome in outcomes):.1%}",
        "wrong in silence": sum(share < RESTORED for share in silent_shares),
        "of those, mostly wrong": sum(share < _MOSTLY_WRONG for share in silent_shares),
        "right, with a warning": sum(share >= RESTORED for share in warned_shares),
    }


def grids(setting: Setting) -> Rows:
    """`unscramble` with no option: cases with 90% of pieces in place, and the others that had no warning."""
    photographs = _photographs(setting) * setting.repeats
    all_outcomes = []
    for kind, disguise in KINDS.items():
        rng = np.random.default_rng([setting.seed, *kind.encode()])
        outcomes = [_outcome(disguise(photograph, rng), setting) for photograph in photographs]
        all_outcomes += outcomes
        yield _kind_row(kind, outcomes)
    yield _kind_row("all", all_outcomes)


def unscrambled(setting: Setting) -> Rows:
    """`unscramble` on photographs that were never scrambled."""
    for name, save in (("PNG", Image.Image.copy), ("JPEG, quality 70", partial(compress_lossily, quality=70))):
        results = [_try_to_restore(save(photograph), setting) for photograph in _photographs(setting)]
        yield {
            "saved as": name,
            "refused": results.count(None),
            "rearranged, with a warning": sum(result.doubtful for result in results if result),
            "in silence": sum(not result.doubtful for result in results if result),
        }


def piece_size(setting: Setting) -> Rows:
    """How often the likeliest grid, before any solving, has the true piece size, for pieces of 16 to 128 px."""
    for name, damage in (("PNG", Damage()), ("JPEG, quality 90", Damage(quality=90))):
        found = []
        for photograph in _photographs(setting):
            for size in (16, 21, 28, 32, 45, 64, 90, 128):
                pieces = jigsaw.scramble(pil_to_tensor(photograph), size, seed=setting.seed)[0]
                cols = photograph.width // size
                pieces = damage.done_to(pieces, cols, np.random.default_rng(setting.seed))
                best = likely_grids(jigsaw.render(pieces, in_order(len(pieces), cols, pieces.device)))[:1]
                found.append([candidate.grid.piece_size for candidate in best] == [(size, size)])
        yield {"saved as": name, "scrambles": len(found), "found": f"{fmean(found):.1%}"}


def grid_time(setting: Setting) -> Rows:
    """Seconds to list the likely grids of a window of about 12 megapixels."""
    photograph = _photographs(setting)[0]
    case = window(photograph.resize((1200, 900)), np.random.default_rng(setting.seed))
    assert case.grid
    pixels = setting.size(_LARGE_PICTURE_PIXELS, 1_000_000)
    width = isqrt(pixels * case.image.width // case.image.height)
    image = pil_to_tensor(case.image.resize((width, pixels // width)))
    seconds = setting.race({"find": partial(likely_grids, image)})["find"]
    yield {
        "pixels": image[0].numel(),
        "seconds": seconds,
        "right": likely_grids(image)[0].grid.shape == case.grid.shape,
    }
