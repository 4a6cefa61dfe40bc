"""Arithmetic on logarithms, in which minus infinity is an ordinary value with a zero gradient."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, log

import torch
from torch import Tensor

# A probability above this is dominant: at most one entry can have it.
_DOMINANT = 0.6


def finite_or_zero(values: Tensor) -> Tensor:
    return values.nan_to_num(0.0, 0.0, 0.0)


def shift_to_peak(values: Tensor, dim: int) -> Tensor:
    """`values` less their maximum along `dim`. A slice that is all minus infinity stays so.

    The peak must keep its gradient. It removes any constant from the derivative too, where rounding errors would
    otherwise multiply in every round of message passing. A peak may be detached only by a function that adds it back.
    """
    return values - finite_or_zero(values.amax(dim, keepdim=True))


def safe_log(values: Tensor) -> Tensor:
    if not values.requires_grad:
        return values.log()
    return torch.where(values > 0, torch.where(values > 0, values, 1).log(), -inf)


def exp_of_small(values: Tensor) -> Tensor:
    """The exponential of terms to be added to one near 1, beside which the smallest count for nothing.

    Raising those spares the CPU its slow path for underflow.
    """
    return values.clamp(min=log(torch.finfo(values.dtype).tiny) / 2).exp_()


@dataclass(frozen=True)
class Semiring:
    """Products are sums of logs; sums are soft maxima. Temperature 1 is sum-product, and 0 max-product."""

    temperature: float = 1.0

    def cool(self, values: Tensor) -> Tensor:
        if self.temperature in (0, 1):
            return values
        return values / max(self.temperature, torch.finfo(values.dtype).tiny)

    def warm(self, values: Tensor) -> Tensor:
        return values if self.temperature == 1 else values * max(self.temperature, torch.finfo(values.dtype).tiny)

    def sum(self, values: Tensor, dim: int, keepdim: bool = False) -> Tensor:
        if self.temperature == 0:
            return values.amax(dim, keepdim)
        peak = values.detach().amax(dim, keepdim=True)
        terms = exp_of_small(self.cool(values - finite_or_zero(peak)))
        total = self.warm(terms.sum(dim, keepdim=True).log()) + peak
        return total if keepdim else total.squeeze(dim)

    def add(self, a: Tensor, b: Tensor) -> Tensor:
        """The sum of two terms, either of which may also be plus infinity."""
        larger = torch.maximum(a, b)
        if self.temperature == 0:
            return larger
        if a.requires_grad or b.requires_grad:
            pair = torch.stack(torch.broadcast_tensors(a, b))
            return torch.where(larger.isfinite(), self.sum(pair.where(larger.isfinite(), 0), 0), larger.detach())
        gap = torch.minimum(a, b).sub_(larger).nan_to_num_(-inf)
        return larger.add_(self.warm(exp_of_small(self.cool(gap)).add_(1).log_()))

    def normalize(self, values: Tensor, dim: int) -> Tensor:
        return values - finite_or_zero(self.sum(values, dim, keepdim=True))

    def log_probabilities(self, values: Tensor, dim: int) -> Tensor:
        """The logs of `probabilities`, however small those are."""
        return SUM_PRODUCT.normalize(self.cool(shift_to_peak(values, dim)), dim)

    def probabilities(self, values: Tensor, dim: int) -> Tensor:
        """Weights along `dim` that sum to 1, or are all 0 if everything is forbidden."""
        weights = torch.exp2(self.cool(shift_to_peak(values, dim)) * (1 / log(2)))
        # The largest weight is 1 unless all are 0, so the bound only prevents a division by 0.
        return weights / weights.sum(dim, keepdim=True).clamp(min=0.5)


SUM_PRODUCT = Semiring(1.0)
MAX_PRODUCT = Semiring(0.0)


def leave_one_out(values: Tensor, dim: int, combine: Callable[[Tensor, Tensor], Tensor], identity: float) -> Tensor:
    """For each entry along `dim`, all the others combined.

    Pairs combine up a tree and the complements come back down: prefix and suffix sums in log-many ops.
    Nothing is subtracted, so that infinities and huge terms do no harm.
    """
    count = values.shape[dim]
    if count <= 2:
        return values.flip(dim) if count == 2 else torch.full_like(values, identity)
    half, odd = divmod(count, 2)
    first, second, *last = values.split([half, half, 1] if odd else [half, half], dim)
    pairs = combine(first, second)
    outside = leave_one_out(torch.cat([pairs, *last], dim) if odd else pairs, dim, combine, identity)
    of_pairs = outside.narrow(dim, 0, half)
    return torch.cat([combine(of_pairs, second), combine(of_pairs, first), outside.narrow(dim, half, odd)], dim)


def log_complement(values: Tensor, dim: int, semiring: Semiring = SUM_PRODUCT) -> Tensor:
    """log(1 - p) of log weights along `dim`, exact even where p rounds to 1."""
    logs = semiring.normalize(values, dim)
    if semiring.temperature != 1:
        return leave_one_out(logs, dim, semiring.add, -inf)
    # Subtracting is safe for all but a dominant entry, whose complement is the sum of the others.
    # This is minus infinity for such an entry and plus infinity elsewhere, so that a minimum or maximum selects.
    unless_dominant = ((log(_DOMINANT) - logs.detach()) * inf).nan_to_num_(inf, inf, -inf)
    others = semiring.sum(torch.minimum(logs, unless_dominant), dim, keepdim=True)
    by_subtracting = (1 - exp_of_small(logs).clamp(max=_DOMINANT)).log()
    return torch.minimum(by_subtracting, torch.maximum(others, unless_dominant))


def keep_finite(values: Tensor, bound: float | None = None) -> Tensor:
    """Bound finite logs far beyond any that matter, so that runaway messages never overflow to infinity."""
    bound = bound or torch.finfo(values.dtype).max ** 0.5
    return values.clamp(-bound, bound) + (values - finite_or_zero(values)).detach()
