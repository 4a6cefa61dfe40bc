"""Memory that checks every access: for its bounds, for its alignment, and for races.

A *race* is two threads touching one place, at least one of them changing it, with no barrier between them that both
have passed. A GPU may run such accesses in either order.
"""

import numpy as np

from tests.emulator.faults import Fault

WARP = 32
_LARGEST_ACCESS = 16


class Barriers:
    """When each thread last met the others of its warp, and those of its block. Time counts barriers, from 1."""

    def __init__(self, thread_count: int, block_size: int) -> None:
        self.now, self._block_size = 1, block_size
        self._warp_met = np.zeros(thread_count, np.int32)
        self._block_met = np.zeros(thread_count, np.int32)

    def meet(self, threads: np.ndarray, whole_block: bool) -> None:
        self.now += 1
        self._warp_met[threads] = self.now
        if whole_block:
            self._block_met[threads] = self.now

    def have_seen(self, threads: np.ndarray, lowest: np.ndarray, highest: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Whether what threads `lowest` to `highest` did at `time` is sure to be over for each of `threads`."""
        # Warps and blocks are aligned runs of a power of two, so threads share one if only their low bits differ.
        differing_bits = (lowest ^ threads) | (highest ^ threads)
        by_block = (differing_bits < self._block_size) & (self._block_met.take(threads) > time)
        by_warp = (differing_bits < WARP) & (self._warp_met.take(threads) > time)
        return (time == 0) | (differing_bits == 0) | by_block | by_warp


class _Log:
    """For each cell of memory, the range of threads that have lately read it (or written it), and when."""

    def __init__(self, cell_count: int, barriers: Barriers) -> None:
        self._lowest, self._highest, self._time = np.zeros((3, cell_count), np.int32)
        self._barriers = barriers

    def is_over(self, cells: np.ndarray, threads: np.ndarray) -> np.ndarray:
        return self._barriers.have_seen(
            threads, self._lowest.take(cells), self._highest.take(cells), self._time.take(cells)
        )

    def note(self, cells: np.ndarray, threads: np.ndarray, is_over: np.ndarray) -> None:
        """Accesses that are over give way to the new ones, and the others are kept beside them."""
        self._lowest[cells[is_over]] = self._highest[cells[is_over]] = threads[is_over]
        np.minimum.at(self._lowest, cells, threads)
        np.maximum.at(self._highest, cells, threads)
        self._time[cells] = self._barriers.now


class Memory:
    """Buffers of bytes. An address is (1 + the buffer's number) << `offset_bits`, plus an offset.

    So an access that overruns one buffer never lands in another.
    """

    def __init__(self, buffers: list[np.ndarray], offset_bits: int, cell_size: int, barriers: Barriers | None) -> None:
        """Races are told apart down to cells of `cell_size` bytes. Without `barriers`, they are not looked for."""
        self._buffers, self._offset_bits, self._cell_size = buffers, offset_bits, cell_size
        # Addresses that are too low or too high get the empty buffers at the ends.
        self._sizes = np.array([0, *map(len, buffers), 0])
        rounded_up = -(-self._sizes // _LARGEST_ACCESS) * _LARGEST_ACCESS
        self._starts = np.cumsum(rounded_up) - rounded_up
        self._bytes = np.zeros(rounded_up.sum(), np.uint8)
        for buffer, copy in self._copies():
            copy[:] = buffer
        self._finds_races = barriers is not None
        if barriers is not None:
            self._reads = _Log(len(self._bytes) // cell_size, barriers)
            self._writes = _Log(len(self._bytes) // cell_size, barriers)

    def _copies(self):
        for buffer, start in zip(self._buffers, self._starts[1:]):
            yield buffer, self._bytes[start : start + len(buffer)]

    def write_back(self) -> None:
        for buffer, copy in self._copies():
            buffer[:] = copy

    def address_of(self, number):
        return (1 + number) << self._offset_bits

    def _locate(self, addresses: np.ndarray, size: int) -> np.ndarray:
        """The positions among all bytes of accesses of `size` bytes."""
        numbers = addresses >> self._offset_bits
        offsets = addresses & ((1 << self._offset_bits) - 1)
        buffer_sizes = self._sizes.take(numbers, mode="clip")
        if (outside := offsets + size > buffer_sizes).any():
            first = outside.argmax()
            raise Fault(f"out of bounds: {size} bytes at {offsets[first]}, in a buffer of {buffer_sizes[first]}")
        if (offsets & (size - 1)).any():
            raise Fault(f"misaligned: an access of {size} bytes")
        return self._starts.take(numbers) + offsets

    def _cells(self, positions: np.ndarray, size: int) -> np.ndarray:
        """[cells of an access, accesses]."""
        return positions // self._cell_size + np.arange(size // self._cell_size)[:, None]

    def load(self, threads: np.ndarray, addresses: np.ndarray, dtype: np.dtype, count: int) -> np.ndarray:
        """A vector of `count` values at each address: [count, threads]."""
        size = count * dtype.itemsize
        positions = self._locate(addresses, size)
        if self._finds_races:
            cells = self._cells(positions, size)
            cells, readers = cells.ravel(), np.tile(threads, len(cells))
            if not self._writes.is_over(cells, readers).all():
                raise Fault("race: a read after another thread's write")
            self._reads.note(cells, readers, self._reads.is_over(cells, readers))
        return self._bytes.view(dtype).take(positions // dtype.itemsize + np.arange(count)[:, None])

    def store(self, threads: np.ndarray, addresses: np.ndarray, values: np.ndarray) -> None:
        """Store vectors [count, threads]. A store that changes nothing conflicts with no earlier access."""
        size = len(values) * values.itemsize
        positions = self._locate(addresses, size)
        words = self._bytes.view(values.dtype)
        indices = positions // values.itemsize + np.arange(len(values))[:, None]
        changes = (words[indices] != values).any(0)
        words[indices] = values
        if not self._finds_races:
            return
        if (words[indices] != values).any():
            raise Fault("race: different values are stored to one place at once")
        cells = self._cells(positions, size)
        cells, writers, changes = cells.ravel(), np.tile(threads, len(cells)), np.tile(changes, len(cells))
        writes_are_over = self._writes.is_over(cells, writers)
        if (changes & ~writes_are_over).any():
            raise Fault("race: a write after another thread's write")
        if (changes & ~self._reads.is_over(cells, writers)).any():
            raise Fault("race: a write after another thread's read")
        self._writes.note(cells, writers, writes_are_over)

    def fetch_and_add(self, addresses: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """Add each amount in turn. Returns what each address held just before."""
        words, before = self._bytes.view(amounts.dtype), np.empty_like(amounts)
        for turn, index in enumerate(self._locate(addresses, amounts.itemsize) // amounts.itemsize):
            before[turn] = words[index]
            words[index] += amounts[turn]
        return before
