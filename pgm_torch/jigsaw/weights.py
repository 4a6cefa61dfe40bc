"""The small fitted model that ranks what each stage of restoring a picture proposes.

A stage describes each proposal by named *features*. Its *score* is their weighted sum, and its chance is in
proportion to the exponential of that: a logistic regression. `pgm-torch jigsaw fit-restoring` fits the weights.
"""

import json
from collections.abc import Mapping
from functools import cache
from importlib.resources import files

import numpy as np
from numpy.typing import ArrayLike

FORMAT = "pgm_torch.restoring"
VERSION = 1

Features = Mapping[str, float | np.ndarray]
"""For each name, a number, or an array with one for each proposal."""
Weights = dict[str, dict[str, float]]
"""For each stage, the weight of each feature."""


@cache
def weights() -> Weights:
    return json.loads(files(__package__).joinpath("restoring/weights.json").read_text())["weights"]


def as_json(fitted: Weights) -> str:
    """In the format of the file that is shipped."""
    return json.dumps({"format": FORMAT, "version": VERSION, "weights": fitted}, indent=1) + "\n"


def score(stage: str, features: Features) -> np.ndarray:
    table = weights()[stage]
    return np.asarray(sum([table.get(name, 0.0) * value for name, value in features.items()]), float)


def chances(scores: ArrayLike, may_all_be_wrong: bool) -> np.ndarray:
    """[N], for the scores [N] of proposals of which at most one is right. That none is right has the score 0."""
    scores = np.asarray(scores, float)
    total = np.logaddexp.reduce(scores, initial=0.0 if may_all_be_wrong else -np.inf)
    return np.exp(scores - total)
