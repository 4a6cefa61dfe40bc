"""Finding the grid, and restoring pictures with no option."""

import json
import shutil
from functools import partial
from math import isqrt, prod
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torchvision.transforms.v2.functional import pil_to_tensor, to_pil_image

from pgm_torch import InputError, jigsaw
from pgm_torch.benchmarks.setting import Rows, Setting, run_python
from pgm_torch.jigsaw.files import key_by_poses
from pgm_torch.jigsaw.puzzle import Shape, scatter_with_tabs
from pgm_torch.jigsaw.puzzle.pieces import in_order
from pgm_torch.jigsaw.puzzle.scrambling import Damage, compress_lossily
from pgm_torch.jigsaw.restoring.fitting.cases import RESTORED, Case
from pgm_torch.jigsaw.restoring.fitting.kinds import KINDS, window
from pgm_torch.jigsaw.restoring.grid.candidates import likely_grids

# A picture is mostly wrong if less than this share of its pieces are in place.
_MOSTLY_WRONG = 0.5
_LARGE_PICTURE_PIXELS = 12_000_000
# Each kind of puzzle with tabs, its shape, and the step between the photographs that are cut so.
_PUZZLES_WITH_TABS = (
    ("pictures", (4, 6), 1),
    ("pictures", (9, 12), 2),
    ("pictures", (15, 20), 4),
    ("pictures", (25, 40), 8),
    *((kind, (15, 20), 8) for kind in ("backs", "tabs all alike", "some missing")),
)
_CARDBOARD = (170, 150, 120)
_MISSING_SHARE = 0.05
_NOISE_OF_A_CAMERA = 5.0
_QUALITY_OF_A_CAMERA = 90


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


def _with_tabs(kind: str, shape: Shape, photograph: Path, seed: int, setting: Setting) -> tuple[float, bool, float]:
    """The share of true neighbours, of which a piece that is not found has none; whether it warned; and the seconds."""
    picture = jigsaw.read_image(photograph)
    if kind == "backs":
        picture = torch.tensor(_CARDBOARD, dtype=torch.uint8)[:, None, None].expand_as(picture)
    missing = round(_MISSING_SHARE * prod(shape)) if kind == "some missing" else 0
    jitter = 0 if kind == "tabs all alike" else 1
    table = scatter_with_tabs(picture, shape, missing, _NOISE_OF_A_CAMERA, np.random.default_rng(seed), jitter)
    saved = compress_lossily(to_pil_image(table.picture), _QUALITY_OF_A_CAMERA)
    restored, seconds = setting.result_and_seconds(partial(_try_to_restore, saved, setting))
    if restored is None or restored.tabletop is None:
        return 0, restored is None or restored.doubtful, seconds
    truth = key_by_poses(table.truth, torch.column_stack([table.centres, table.angles]), restored)
    is_warned = restored.doubtful or bool(restored.tabletop.left_out)
    return jigsaw.score(restored.result, truth)[0].neighbour, is_warned, seconds


def tabs(setting: Setting) -> Rows:
    """`unscramble` with no option, on generated photographs of pieces with tabs."""
    photographs = [path for paths in setting.photographs("mit432", "mcgill540").values() for path in paths]
    for kind, shape, step in _PUZZLES_WITH_TABS:
        chosen = enumerate(photographs[::step], setting.seed)
        shares, warned, seconds = np.array([_with_tabs(kind, shape, path, seed, setting) for seed, path in chosen]).T
        yield {
            "kind": kind,
            "pieces": prod(shape),
            "puzzles": len(shares),
            "neighbours right": f"{shares.mean():.2%}",
            "wrong in silence": int(((shares < 1) & (warned == 0)).sum()),
            "right, with a warning": int(((shares == 1) & (warned == 1)).sum()),
            "seconds": float(np.median(seconds)),
        }


def _neighbours(places: dict[str, tuple[int, int]]) -> set[frozenset[str]]:
    names = {place: name for name, place in places.items()}
    pairs = (((row, col), other) for row, col in names for other in ((row + 1, col), (row, col + 1)))
    return {frozenset((names[first], names[second])) for first, second in pairs if second in names}


def tabs_real(setting: Setting) -> Rows:
    """The whole command, on the masks of puzzle-bot's white puzzle. Its `example_data` is `jigsaw/puzzle-bot`."""
    data = setting.data and setting.data / "jigsaw" / "puzzle-bot"
    if not (data and data.is_dir()):
        yield {"puzzle": "not among the data"}
        return
    truth = {}
    for path in (data / "6_solution").glob("*.json"):
        outline = next((data / "4_deduped").glob(f"{path.stem}_*.svg"))
        mask = outline.with_suffix(".bmp").name.removeprefix(f"{path.stem}_")
        solution = json.loads(path.read_bytes())
        truth[mask] = solution["solution_y"], solution["solution_x"]
    with TemporaryDirectory() as name:
        masks, output, layout = (Path(name) / each for each in ("masks", "solved.png", "layout.json"))
        masks.mkdir()
        for mask in truth:
            shutil.copy(data / "2_segmented" / mask, masks)
        arguments = "jigsaw", "unscramble", masks, "-o", output, "--layout", layout, "--device", setting.device
        _, seconds, peak = run_python("-m", "pgm_torch", *arguments)
        saved = json.loads(layout.read_bytes())
    board = np.array(saved["boards"][0]["pieces"])
    found = {saved["names"][board[row, col]]: (row, col) for row, col in np.argwhere(board >= 0).tolist()}
    share = len(_neighbours(found) & _neighbours(truth)) / len(_neighbours(truth))
    yield {"pieces": len(truth), "neighbours right": f"{share:.2%}", "seconds": seconds, "peak GB": peak}
