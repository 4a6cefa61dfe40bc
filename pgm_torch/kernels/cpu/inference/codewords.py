"""Rounds of parity messages until all checks hold, for a graph that has no other factors.

A *tile* holds one word in each SIMD lane, and stays in the cache for all their rounds. Its rows are each bit's evidence
and then the message along each edge, as the log ratio of 0 to 1. A lane whose word is done takes the next at once.
"""

from collections.abc import Callable
from functools import cache, partial
from math import inf
from typing import NamedTuple

import numpy as np
import torch

from pgm_torch.kernels.cpu.inference.parity import SCRATCH_PER_BIT, as_logs, check_messages
from pgm_torch.kernels.cpu.inference.routing import Settings, leave_each_out, pack_settings, sum_of_rows
from pgm_torch.kernels.cpu.reals import DOUBLE, RealMemory, Reals, Slot
from pgm_torch.kernels.cpu.runtime import kernel, step
from pgm_torch.kernels.cpu.simd import REGISTER_BYTES, Memory, Value, aligned_array, fetch_add, vector_code
from pgm_torch.kernels.cpu.threads import side_by_side
from pgm_torch.kernels.signatures import Blend

_NO_WORD = -1
_NEGLIGIBLE = 40
# A call returns after about so many updates of an edge, so that Ctrl-C gets through.
_EDGES_PER_CALL = 1 << 21


class Code(NamedTuple):
    """All are int32."""

    check_starts: np.ndarray
    """The first row of each check, in the order of their updates, and the end of the last."""
    owners: np.ndarray
    """The bit of each row."""
    bit_starts: np.ndarray
    bit_rows: np.ndarray


class Decoded(NamedTuple):
    log_ratios: np.ndarray
    """[B, V]."""
    log_z: np.ndarray
    """float64 [B], if each bit's evidence peaks at 0."""
    rounds: np.ndarray


class _Tile(NamedTuple):
    rows: np.ndarray
    odd: np.ndarray
    words: np.ndarray


class _Workspace(NamedTuple):
    running: _Tile
    done: _Tile
    """Words wait here, so that their log Z is computed for all lanes at once."""
    cavities: np.ndarray
    beliefs: np.ndarray
    by_lane: np.ndarray
    """How far a message moved in this round, and whether a check is broken."""
    log_z: np.ndarray
    scratch: np.ndarray


@vector_code
def _update_check(
    maximize: int, floods: Value, first: Value, arity: Value, owners: Memory, bit_starts: Memory, bit_rows: Memory,
    rows: RealMemory, cavities: RealMemory, odd: RealMemory, check: Value, by_lane: RealMemory, packed: RealMemory,
    scratch: RealMemory,
) -> None:  # fmt: skip
    width = rows.width
    settings = Settings(packed)
    with floods.equals(0).unless_zero():
        for position in arity.times():
            row, bit = first + position, owners.at(first + position)
            lists = bit_rows, bit_starts.at(bit), bit_starts.at(bit + 1)
            cavities.store(row * width, sum_of_rows(rows, row.like(0), row.like(width), *lists, row, width))

    def ratio_of(position: Value) -> Reals:
        return cavities.load((first + position) * width, width)

    moved = Slot(by_lane.load(0, width))
    for position, message in check_messages(
        maximize, arity, odd.load(check * width, width), ratio_of, settings, scratch
    ):
        old = rows.load((first + position) * width, width)
        new = settings.blended(old, message)
        rows.store((first + position) * width, new)
        moved.value = (new - old).magnitude().maximum(moved.value)
    by_lane.store(0, moved.value)


@vector_code
def _add_up_bit(bit: Value, bit_starts: Memory, bit_rows: Memory, rows: RealMemory, beliefs: RealMemory) -> None:
    lists = bit_rows, bit_starts.at(bit), bit_starts.at(bit + 1)
    beliefs.store(
        bit * rows.width, sum_of_rows(rows, bit.like(0), bit.like(rows.width), *lists, bit.like(-1), rows.width)
    )


@vector_code
def _test_check(
    first: Value, arity: Value, owners: Memory, beliefs: RealMemory, odd: RealMemory, check: Value, by_lane: RealMemory
) -> Value:
    """Returns the lanes in which no check so far is broken."""
    width = beliefs.width
    parity = Slot(odd.load(check * width, width))
    zero = parity.value.like(0)
    for position in arity.times():
        is_one = zero > beliefs.load(owners.at(first + position) * width, width)
        parity.value = (zero.like(1) - parity.value).where(is_one, parity.value)
    broken = by_lane.load(width, width).maximum(parity.value)
    by_lane.store(width, broken)
    return (zero.like(1) > broken).nonzero_lanes()


def _log_sum(maximize: int, first: Reals, second: Reals, settings: Settings) -> Reals:
    peak = first.maximum(second)
    if maximize:
        return peak
    gap = ((first - second).magnitude() * settings.coldness).minimum(_NEGLIGIBLE)
    return peak + ((gap * -1).exp() + 1).log(peak.raw.type.element) * settings.temperature


@vector_code
def _add_bethe_terms_of_bit(
    maximize: int, first: Value, stop: Value, bit_rows: Memory, rows: RealMemory, packed: RealMemory, log_z: RealMemory
) -> None:
    totals = [Slot(rows.constant(0, rows.width)) for _ in range(2)]
    for position in (stop - first).times():
        for total, logs in zip(totals, as_logs(rows.load(bit_rows.at(first + position) * rows.width, rows.width))):
            total.value += logs
    term = _log_sum(maximize, totals[0].value, totals[1].value, Settings(packed))
    log_z.store(0, log_z.load(0, rows.width) + term.to(DOUBLE))


@vector_code
def _add_bethe_terms_of_check(
    maximize: int, first: Value, arity: Value, rows: RealMemory, cavities: RealMemory, odd: RealMemory, check: Value,
    packed: RealMemory, scratch: RealMemory, log_z: RealMemory,
) -> None:  # fmt: skip
    """The log chance that its incoming messages satisfy it, less that with which each agrees with the one going out."""
    width = rows.width
    settings = Settings(packed)

    def ratio_of(position: Value) -> Reals:
        return cavities.load((first + position) * width, width)

    def agreement(one: Reals, other: Reals) -> Reals:
        (a, b), (c, d) = as_logs(one), as_logs(other)
        return _log_sum(maximize, a + c, b + d, settings) - _log_sum(maximize, a, b, settings)

    total = Slot(rows.constant(0, width))
    for position, message in check_messages(
        maximize, arity, odd.load(check * width, width), ratio_of, settings, scratch
    ):
        total.value -= agreement(ratio_of(position), rows.load((first + position) * width, width))
        with position.equals(0).unless_zero():
            total.value += agreement(ratio_of(position), message) - _log_sum(maximize, *as_logs(message), settings)
    log_z.store(0, log_z.load(0, width) + total.value.to(DOUBLE))


@step
def _all_cavities(code: Code, rows: np.ndarray, cavities: np.ndarray) -> None:
    width = rows.shape[1]
    for bit in range(len(code.bit_starts) - 1):
        leave_each_out(
            rows, 0, width, code.bit_rows, code.bit_starts[bit], code.bit_starts[bit + 1], cavities, 0, width
        )


@step
def _test_words(code: Code, space: _Workspace) -> None:
    for bit in range(len(space.beliefs)):
        _add_up_bit(bit, code.bit_starts, code.bit_rows, space.running.rows, space.beliefs)
    for check in range(len(space.running.odd)):
        first, arity = code.check_starts[check], code.check_starts[check + 1] - code.check_starts[check]
        if not _test_check(first, arity, code.owners, space.beliefs, space.running.odd, check, space.by_lane):
            break


@step
def _take_word(tile: _Tile, lane: int, word: int, evidence: np.ndarray, odd: np.ndarray) -> None:
    if word >= len(evidence):
        return
    tile.words[lane] = word
    for bit in range(evidence.shape[1]):
        tile.rows[bit, lane] = evidence[word, bit]
    for check in range(len(tile.odd)):
        tile.odd[check, lane] = odd[word % len(odd), check]


@step
def _move_word(source: _Tile, lane: int, target: _Tile, place: int) -> None:
    target.words[place], source.words[lane] = source.words[lane], _NO_WORD
    for row in range(len(source.rows)):
        target.rows[row, place], source.rows[row, lane] = source.rows[row, lane], 0
    for check in range(len(source.odd)):
        target.odd[check, place] = source.odd[check, lane]


@step
def _count_words(tile: _Tile) -> int:
    count = 0
    for word in tile.words:
        count += word != _NO_WORD
    return count


@cache
def _compile(maximize: int) -> Callable[..., bool]:
    @step
    def write_log_z(code: Code, space: _Workspace, packed: np.ndarray, log_z: np.ndarray) -> None:
        rows, odd, words = space.done
        for lane in range(len(words)):
            space.log_z[lane] = 0
        _all_cavities(code, rows, space.cavities)
        for bit in range(len(space.beliefs)):
            first, stop = code.bit_starts[bit], code.bit_starts[bit + 1]
            _add_bethe_terms_of_bit(maximize, first, stop, code.bit_rows, rows, packed, space.log_z)
        for check in range(len(odd)):
            first, arity = code.check_starts[check], code.check_starts[check + 1] - code.check_starts[check]
            _add_bethe_terms_of_check(
                maximize, first, arity, rows, space.cavities, odd, check, packed, space.scratch, space.log_z
            )
        for lane in range(len(words)):
            if words[lane] != _NO_WORD:
                log_z[words[lane]] = space.log_z[lane] if np.isfinite(space.log_z[lane]) else -inf
                words[lane] = _NO_WORD

    @kernel
    def run_words(
        code: Code, evidence: np.ndarray, odd: np.ndarray, packed: np.ndarray, floods: bool, max_rounds: int,
        rounds_per_poll: int, tolerance: float, next_word: np.ndarray, decoded: Decoded, space: _Workspace,
    ) -> bool:  # fmt: skip
        """Returns whether there is more to do."""
        tile = space.running
        for _ in range(1 + _EDGES_PER_CALL // len(tile.rows)):
            for lane in range(len(tile.words)):
                space.by_lane[0, lane] = space.by_lane[1, lane] = 0
                if tile.words[lane] == _NO_WORD:
                    _take_word(tile, lane, fetch_add(next_word, 1), evidence, odd)
            if not _count_words(tile):
                write_log_z(code, space, packed, decoded.log_z)
                return False
            if floods:
                _all_cavities(code, tile.rows, space.cavities)
            for check in range(len(tile.odd)):
                first, arity = code.check_starts[check], code.check_starts[check + 1] - code.check_starts[check]
                _update_check(
                    maximize, floods, first, arity, code.owners, code.bit_starts, code.bit_rows, tile.rows,
                    space.cavities, tile.odd, check, space.by_lane, packed, space.scratch,
                )  # fmt: skip
            _test_words(code, space)
            for lane, word in enumerate(tile.words):
                if word == _NO_WORD:
                    continue
                decoded.rounds[word] += 1
                is_still = decoded.rounds[word] % rounds_per_poll == 0 and space.by_lane[0, lane] <= tolerance
                if is_still or not space.by_lane[1, lane] or decoded.rounds[word] == max_rounds:
                    for bit in range(len(space.beliefs)):
                        decoded.log_ratios[word, bit] = space.beliefs[bit, lane]
                    _move_word(tile, lane, space.done, _count_words(space.done))
                    if _count_words(space.done) == len(tile.words):
                        write_log_z(code, space, packed, decoded.log_z)
        return True

    return run_words


def decode(
    code: Code,
    evidence: np.ndarray,
    odd: np.ndarray,
    temperature: float,
    blend: Blend,
    floods: bool,
    max_rounds: int,
    rounds_per_poll: int,
    tolerance: float,
) -> Decoded:
    """From log ratios [B, V] and `odd` [B or 1, checks]. A word also stops if no message has moved at a poll."""
    batch, bits = evidence.shape
    width = REGISTER_BYTES // evidence.itemsize
    decoded = Decoded(np.empty_like(evidence), np.empty(batch), np.zeros(batch, np.int64))
    packed = pack_settings(temperature, blend, evidence.dtype)
    stopping = int(max_rounds), rounds_per_poll, float(tolerance or -1)
    next_word = np.zeros(1, np.int64)
    run = partial(_compile(int(not temperature)), code, evidence, odd, packed, floods, *stopping, next_word, decoded)

    def vectors(count: int) -> np.ndarray:
        array = aligned_array(count * width, evidence.dtype).reshape(count, width)
        array[:] = 0
        return array

    def start() -> Callable[[], bool]:
        tiles = [_Tile(vectors(len(code.owners)), vectors(odd.shape[1]), np.full(width, _NO_WORD)) for _ in range(2)]
        scratch = vectors(SCRATCH_PER_BIT * int(np.diff(code.check_starts).max()))
        sums = vectors(len(code.owners)), vectors(bits), vectors(2), np.zeros(width)
        return partial(run, _Workspace(tiles[0], tiles[1], *sums, scratch))

    side_by_side(start, max(1, min(torch.get_num_threads(), batch // width)))
    return decoded
