"""Fitting the weights that choose a picture's grid and border, on generated cases."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import numpy as np
import torch
from PIL import Image, ImageEnhance, ImageOps
from torch.utils.data import DataLoader

from pgm_torch.common.errors import InputError
from pgm_torch.common.progress import track_progress
from pgm_torch.jigsaw.restoring.fitting.cases import SUBJECTS, pattern
from pgm_torch.jigsaw.restoring.fitting.kinds import KINDS, slider, small, strips, unscrambled
from pgm_torch.jigsaw.restoring.fitting.labelling import STAGES, Example
from pgm_torch.jigsaw.restoring.fitting.regression import Choice, fit_weights
from pgm_torch.jigsaw.weights import Weights, weights

# In pixels: each photograph is shrunk so that its longer side is between these.
_SMALLEST = 220
_LARGEST = 900
# A view has at least this share of each side of its photograph, and this share of the views are grey.
_LEAST_VIEW = 0.6
_GREY_SHARE = 0.06
# Snapshots often have a sky that is blank white. So this share of the views is made so many times brighter.
_OVEREXPOSED_SHARE = 0.15
_OVEREXPOSURE = (1.2, 2.0)
# Beside the kinds that have their own subject, this share of the cases is made of one of the `SUBJECTS`.
_OTHER_SUBJECTS = 0.3
# One picture in so many is not scrambled.
_UNSCRAMBLED_EVERY = 6
# This share of those have regular lines of their own.
_PATTERNS = 0.3
# Strips, small boards and sliders are common jobs, and have few seams to learn from. So they come more often.
_DISGUISES = [*KINDS.values(), strips, strips, small, slider, slider]
# Most borders are obvious and teach little, so that stage sees so many times as many pictures.
_TIMES_FOR_THE_BORDER = 3
# A worker may run so many cases ahead, so that one slow case does not hold up the others.
_CASES_AHEAD = 32


def _some_view(photograph: Image.Image, rng: np.random.Generator) -> Image.Image:
    """A part, perhaps mirrored, overexposed or grey. Otherwise the weights would learn a few photographs' style."""
    size = np.array(photograph.size)
    extent = size * rng.uniform(_LEAST_VIEW, 1, 2)
    corner = (size - extent) * rng.random(2)
    view = photograph.crop((*corner.tolist(), *(corner + extent).tolist()))
    if rng.random() < 0.5:
        view = ImageOps.mirror(view)
    if rng.random() < _OVEREXPOSED_SHARE:
        view = ImageEnhance.Brightness(view).enhance(rng.uniform(*_OVEREXPOSURE))
    if rng.random() < _GREY_SHARE:
        view = view.convert("L").convert("RGB")
    return view


def make_example(photographs: Sequence[Image.Image], seed: int, number: int) -> Example:
    rng = np.random.default_rng([seed, number])
    photograph = _some_view(photographs[int(rng.integers(len(photographs)))], rng)
    scale = rng.uniform(_SMALLEST, _LARGEST) / max(photograph.size)
    picture = photograph.resize((round(scale * photograph.width), round(scale * photograph.height)), reducing_gap=2)
    if rng.random() < _OTHER_SUBJECTS:
        picture = SUBJECTS[rng.integers(len(SUBJECTS))](picture, rng)
    if number % _UNSCRAMBLED_EVERY == _UNSCRAMBLED_EVERY - 1:
        return unscrambled(pattern(picture, rng) if rng.random() < _PATTERNS else picture, rng)
    return _DISGUISES[rng.integers(len(_DISGUISES))](picture, rng)


def _choices(photographs: Sequence[Image.Image], stage: str, fitted: Weights, seed: int, number: int) -> list[Choice]:
    """In a worker, whose own copy of the weights is replaced by those fitted so far."""
    weights().update(fitted)
    return STAGES[stage](make_example(photographs, seed, number))


def _in_workers(work: Callable[[int], list[Choice]], cases: int) -> Iterable[list[Choice]]:
    """`work` for each case's number, in order. A process pool would hang if it were interrupted twice."""
    return DataLoader(
        range(cases),  # type: ignore[arg-type]
        batch_size=None,
        collate_fn=work,  # type: ignore[arg-type]
        num_workers=torch.get_num_threads(),
        prefetch_factor=_CASES_AHEAD,
        multiprocessing_context="spawn",
    )


def fit_stage(
    photographs: Sequence[Image.Image], stage: str, fitted: Weights, cases: int, seed: int
) -> dict[str, float]:
    """The weights of one stage, given those that are `fitted` for the stages before it."""
    count = _TIMES_FOR_THE_BORDER * cases if stage == "border" else cases
    lessons = _in_workers(partial(_choices, photographs, stage, fitted, seed), count)
    choices = [choice for lesson in track_progress(lessons, f"fitting {stage}") for choice in lesson]
    if not choices:
        raise InputError(f"{cases} cases gave nothing from which to fit the stage {stage!r}; use more")
    return fit_weights(choices)


def fit_stages(photographs: Sequence[Image.Image], cases: int, seed: int) -> Iterator[tuple[str, dict[str, float]]]:
    """Each stage's weights, from so many generated pictures. The shipped ones only guide which proposals are seen."""
    fitted: Weights = {}
    for stage in STAGES:
        fitted[stage] = fit_stage(photographs, stage, fitted, cases, seed)
        yield stage, fitted[stage]
