import numpy as np
import pytest

from pgm_torch.jigsaw.restoring.fitting.regression import choice, fit_weights
from pgm_torch.jigsaw.weights import chances


def test_the_weights_that_made_the_choices_are_found_again():
    """The best of scores with Gumbel noise follows the softmax of the scores (McFadden, 1974)."""
    rng, choices = np.random.default_rng(0), []
    for _ in range(3000):
        near, wide, idle = rng.normal(size=(3, 4)) * [[1], [10], [1]]
        noisy = np.append(2 * near - 0.1 * wide, 0) + rng.gumbel(size=5)
        is_right = np.arange(4) == noisy.argmax()
        choices.append(choice({"near": near, "wide": wide, "idle": idle}, is_right, may_all_be_wrong=True))
    fitted = fit_weights(choices)
    assert fitted["near"] == pytest.approx(2, rel=0.1)
    assert fitted["wide"] == pytest.approx(-0.1, rel=0.1)
    assert abs(fitted["idle"]) < 0.1


def test_chances_leave_room_for_all_being_wrong():
    assert chances(np.log([1, 2]), may_all_be_wrong=True) == pytest.approx([1 / 4, 2 / 4])
    assert chances(np.log([1, 2]), may_all_be_wrong=False) == pytest.approx([1 / 3, 2 / 3])
