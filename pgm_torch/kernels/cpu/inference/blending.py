"""What the kernels for pairs and for parity share: their settings, and storing a message."""

from math import inf

import numpy as np

from pgm_torch.kernels.cpu.reals import Lanes, RealMemory, Reals
from pgm_torch.kernels.cpu.simd import Value
from pgm_torch.kernels.messages import Blend


def pack_settings(temperature: float, blend: Blend, dtype: np.dtype, *others: float) -> np.ndarray:
    """For `Settings`."""
    limits = np.finfo(dtype)
    temperature = min(max(temperature, float(limits.tiny)), 1 / float(limits.tiny))
    return np.array([temperature, 1 / temperature, *blend, float(limits.max) ** 0.5, *others], dtype)


class Settings:
    """Each is in all lanes of a vector."""

    def __init__(self, packed: RealMemory, other_count: int = 0) -> None:
        named_count = 6
        numbers = [packed.spread(index, packed.width) for index in range(named_count + other_count)]
        self.temperature, self.coldness, self._damping, self._weight, shifts, self._bound = numbers[:named_count]
        self.shifts = shifts > 0
        self.others = numbers[named_count:]

    def blended(self, old: Reals, new: Reals) -> Reals:
        """Finite logs are bounded as by `keep_finite`."""
        logs = (old * self._damping).where(self._damping > 0, 0) + new * self._weight
        bounded = logs.maximum(self._bound * -1).minimum(self._bound)
        return bounded.where((logs.like(inf) > logs.magnitude()) & self.shifts, logs)

    def store(self, stored: RealMemory, at: Value, new: Reals, lanes: Lanes) -> None:
        stored.store(at, self.blended(stored.load(at, lanes), new), lanes)
