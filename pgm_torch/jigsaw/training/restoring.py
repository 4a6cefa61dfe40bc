"""Fitting the weights that choose a picture's grid and border, on generated cases."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import torch
from PIL import Image

from pgm_torch.common.errors import InputError
from pgm_torch.common.progress import tracked
from pgm_torch.jigsaw.puzzle import Weights, weights
from pgm_torch.jigsaw.training.disguises import KINDS, unscrambled
from pgm_torch.jigsaw.training.lessons import STAGES, Example
from pgm_torch.jigsaw.training.regression import Choice, fit_weights
from pgm_torch.jigsaw.training.subjects import SUBJECTS

# In pixels: each photograph is shrunk so that its longer side is between these.
_SMALLEST, _LARGEST = 360, 900
# Beside the kinds that have their own subject, this share of the cases is made of a scan, a drawing or a subject.
_OTHER_SUBJECTS = 0.2
# One picture in so many is not scrambled.
_UNSCRAMBLED_EVERY = 6
_CASES_AT_ONCE = 4

_photographs: list[Image.Image] = []


def make_example(photographs: Sequence[Image.Image], seed: int, number: int) -> Example:
    rng = np.random.default_rng([seed, number])
    photograph = photographs[int(rng.integers(len(photographs)))]
    scale = rng.uniform(_SMALLEST, _LARGEST) / max(photograph.size)
    picture = photograph.resize((round(scale * photograph.width), round(scale * photograph.height)), reducing_gap=2)
    if rng.random() < _OTHER_SUBJECTS:
        picture = SUBJECTS[rng.integers(len(SUBJECTS))](picture, rng)
    if number % _UNSCRAMBLED_EVERY == _UNSCRAMBLED_EVERY - 1:
        return unscrambled(picture, rng)
    return list(KINDS.values())[rng.integers(len(KINDS))](picture, rng)


def _start_worker(photographs: Sequence[Image.Image]) -> None:
    torch.set_num_threads(1)
    _photographs.extend(photographs)


def _choices(stage: str, fitted: Weights, seed: int, number: int) -> list[Choice]:
    """In a worker, whose own copy of the weights is replaced by those fitted so far."""
    weights().update(fitted)
    return STAGES[stage](make_example(_photographs, seed, number))


def fit_stages(photographs: Sequence[Image.Image], cases: int, seed: int) -> Iterator[tuple[str, dict[str, float]]]:
    """Each stage's weights, from so many generated pictures. The shipped ones only guide which proposals are seen."""
    fitted: Weights = {}
    with ProcessPoolExecutor(torch.get_num_threads(), get_context("spawn"), _start_worker, (photographs,)) as workers:
        for stage in STAGES:
            lessons = workers.map(partial(_choices, stage, dict(fitted), seed), range(cases), chunksize=_CASES_AT_ONCE)
            choices = [choice for _ in tracked(range(cases), f"fitting {stage}") for choice in next(lessons)]
            if not choices:
                raise InputError(f"{cases} cases gave nothing from which to fit the stage {stage!r}; use more")
            fitted[stage] = fit_weights(choices)
            yield stage, fitted[stage]
