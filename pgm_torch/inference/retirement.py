"""Early stopping for each batch element: those that are done leave the batch."""

import torch
from torch import Tensor


class Retirement:
    """Gathers results as elements finish, and puts them back in order. The batch axis is the last."""

    def __init__(self, count: int, device: torch.device) -> None:
        self.active = torch.arange(count, device=device)
        self._parts: list[tuple[Tensor, ...]] = []

    def split(self, done: Tensor) -> tuple[Tensor, Tensor]:
        """The positions that leave and that stay, by flags [active]. This waits for the device."""
        return done.nonzero()[:, 0], (~done).nonzero()[:, 0]

    def retire(self, leaving: Tensor, staying: Tensor, *results: Tensor) -> None:
        """Keep `results` [..., leaving] of the elements at those positions."""
        self._parts.append((self.active[leaving], *results))
        self.active = self.active[staying]

    def order(self) -> Tensor:
        """The elements [B], in the order in which they left."""
        return torch.cat([part[0] for part in self._parts])

    def in_order(self, *results: Tensor) -> list[Tensor]:
        """Results [..., B], from that order into the batch's first."""
        if len(self._parts) == 1:
            return list(results)
        positions = self.order().argsort()
        return [select(result, positions) for result in results]

    def results(self) -> list[Tensor]:
        """Each kind of result [..., B], in the batch's first order."""
        _, *by_kind = zip(*self._parts)
        return self.in_order(*(torch.cat(parts, -1) if len(parts) > 1 else parts[0] for parts in by_kind))


def select(values: Tensor, positions: Tensor | slice) -> Tensor:
    """The given batch elements of `values` [..., B]."""
    if values.ndim == 1 or isinstance(positions, slice):
        return values[..., positions]
    # Torch has a fast path for this on matrices only.
    return values.flatten(0, -2).index_select(1, positions).view(*values.shape[:-1], len(positions))
