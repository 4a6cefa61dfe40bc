"""The coin that the generators of training cases toss."""

import numpy as np


def by_chance(rng: np.random.Generator, probability: float) -> bool:
    """True with the given probability."""
    return rng.random() < probability
