"""Logistic regression over choices: among some proposals, which one is right?"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pgm_torch.jigsaw.weights import Features

# The price of a squared weight, for a feature that is scaled to a standard deviation of 1.
_PRICE_OF_A_WEIGHT = 1.0
_MOST_ITERATIONS = 300
_DECIMALS = 3
# Stands for the log of 0, and keeps all sums finite.
_IMPOSSIBLE = -1e6


class Choice(NamedTuple):
    """N proposals, of which any number may be right."""

    names: tuple[str, ...]
    values: np.ndarray
    """[N, features]."""
    is_right: np.ndarray
    """bool [N]."""


def choice(features: Features, is_right: np.ndarray, may_all_be_wrong: bool) -> Choice:
    """If all may be wrong, that is one more proposal, whose features are 0."""
    values = np.stack([np.broadcast_to(column, len(is_right)) for column in features.values()], 1)
    if may_all_be_wrong:
        values = np.concatenate([values, np.zeros((1, len(features)))])
        is_right = np.append(is_right, not is_right.any())
    return Choice(tuple(features), values.astype(np.float32), is_right)


def fit_weights(choices: Sequence[Choice]) -> dict[str, float]:
    """The weights under which the right proposals of each choice are, together, the most likely."""
    from scipy.optimize import minimize

    values = np.concatenate([choice.values for choice in choices])
    spreads = values.std(0)
    spreads[spreads == 0] = 1
    values /= spreads
    is_right = np.concatenate([choice.is_right for choice in choices])
    sizes = np.array([len(choice.is_right) for choice in choices])
    starts = sizes.cumsum() - sizes

    def softmax(scores: np.ndarray) -> tuple[float, np.ndarray]:
        """The sum of all choices' log totals, and each proposal's share of its choice."""
        peaks = np.maximum.reduceat(scores, starts)
        terms = np.exp(scores - peaks.repeat(sizes))
        totals = np.add.reduceat(terms, starts)
        return float((peaks + np.log(totals)).sum()), terms / totals.repeat(sizes)

    def loss_and_gradient(weights: np.ndarray) -> tuple[float, np.ndarray]:
        scores = (values @ weights.astype(np.float32)).astype(float)
        log_all, shares_of_all = softmax(scores)
        log_right, shares_of_right = softmax(np.where(is_right, scores, _IMPOSSIBLE))
        loss = log_all - log_right + _PRICE_OF_A_WEIGHT * weights @ weights
        gradient = (shares_of_all - shares_of_right).astype(np.float32) @ values + 2 * _PRICE_OF_A_WEIGHT * weights
        return loss, gradient

    start = np.zeros(values.shape[1])
    fitted = minimize(loss_and_gradient, start, method="L-BFGS-B", jac=True, options={"maxiter": _MOST_ITERATIONS})
    return dict(zip(choices[0].names, (fitted.x / spreads).round(_DECIMALS).tolist()))
