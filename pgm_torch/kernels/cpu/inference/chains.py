"""Forward-backward, Viterbi and drawing paths, for one example after another. The states fill the SIMD lanes.

All is in float64, with the states padded to whole vectors. Sum-product is first tried in probabilities, which peak at 1
after each step. There, whatever is not 0 is raised to at least `_FLOOR`, so that nothing underflows. That can only add
weight, and the sweep back shows how much at most. If it may matter, the chain is done again in logs.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from math import inf, log
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pgm_torch.kernels.cpu.reals import DOUBLE, Lanes, RealMemory, Reals, Slot
from pgm_torch.kernels.cpu.runtime import kernel, step
from pgm_torch.kernels.cpu.simd import REGISTER_BYTES, Value, vector_code
from pgm_torch.kernels.cpu.threads import in_ranges
from pgm_torch.kernels.signatures import Goal, Links, Swept

_WIDTH = REGISTER_BYTES // 8
# A product of three such numbers does not underflow.
_FLOOR = 1e-100
# What the floor adds at a step, as a share of Z, is about the floor over that step's share of its greatest weight.
_LEAST_SHARE = 1e-70
# So many sums at once hide the time that each addition takes.
_MOST_VECTORS = 4
# In nats below a peak: what is lost in rounding, and what underflows.
_NEGLIGIBLE = 50
_DEEPEST = 1000
_PRODUCTS, _MAXIMA, _LOG_SUMS = range(3)
# Probabilities are scaled, and logs become probabilities with a floor or without.
_SCALE, _TO_FLOORED, _TO_EXACT = range(3)


def _block_for(states: int) -> int:
    """How many states are summed at once. The states are padded to a multiple of it."""
    return _WIDTH // 2 if 2 * states <= _WIDTH else _WIDTH * min(-(-states // _WIDTH), _MOST_VECTORS)


def _vectors(block: int, size: Value) -> Iterator[Value]:
    """A block that is not full is the only one, so its loop unrolls."""
    width = min(block, _WIDTH)
    if block < _MOST_VECTORS * _WIDTH:
        yield from (size.like(at) for at in range(0, block, width))
    else:
        yield from (vector * width for vector in (size // width).times())


def _floored(values: Reals) -> Reals:
    return values.maximum(_FLOOR).where(values > 0, 0)


def _floored_exp(logs: Reals) -> Reals:
    return logs.maximum(log(_FLOOR)).exp().where(logs > -inf, 0)


@vector_code
def _load(block: int, evidence: RealMemory, states: Value, size: Value, target: RealMemory) -> None:
    for at in _vectors(block, size):
        lanes = Lanes.first(min(block, _WIDTH), states - at.minimum(states))
        target.store(at, evidence.load(at, lanes).to(DOUBLE).where(at.wrap(lanes.mask), -inf))


@vector_code
def _combine(block: int, way: int, first: RealMemory, second: RealMemory, size: Value, target: RealMemory) -> None:
    """Their product or, in logs, their sum."""
    width = min(block, _WIDTH)
    for at in _vectors(block, size):
        a, b = first.load(at, width), second.load(at, width)
        target.store(at, a * b if way == _PRODUCTS else a + b)


@vector_code
def _level(block: int, change: int, values: RealMemory, size: Value, peak: RealMemory) -> None:
    """Make them peak at 1, or logs at 0. The peak was `peak`."""
    width = min(block, _WIDTH)
    best = Slot(values.constant(-inf, width))
    for at in _vectors(block, size):
        best.value = best.value.maximum(values.load(at, width))
    highest = best.value.peak()
    peak.store(0, highest)
    for at in _vectors(block, size):
        own = values.load(at, width)
        if change == _SCALE:
            values.store(at, _floored(own * (highest.like(1) / highest)))
        else:
            logs = own - highest.finite_or_zero()
            values.store(at, _floored_exp(logs) if change == _TO_FLOORED else logs.maximum(-_DEEPEST).exp())


@vector_code
def _across(
    block: int, way: int, source: RealMemory, table: RealMemory, states: Value, size: Value, target: RealMemory
) -> None:
    """The product of a vector and a table [states, size]."""

    def term(state: Value, at: Value) -> Reals:
        own, row = source.spread(state, block), table.load(state * size + at, block)
        return own * row if way == _PRODUCTS else own + row

    for number in (size // block).times():
        result = Slot(table.constant(0 if way == _PRODUCTS else -inf, block))
        for state in states.times():
            new = term(state, number * block)
            result.value = result.value + new if way == _PRODUCTS else new.maximum(result.value)
        if way == _LOG_SUMS:
            shift, total = result.value.finite_or_zero(), Slot(table.constant(0, block))
            for state in states.times():
                total.value += (term(state, number * block) - shift).maximum(-_NEGLIGIBLE).exp()
            result.value += total.value.log(DOUBLE)
        target.store(number * block, result.value)


@vector_code
def _write_shares(
    block: int, weights: RealMemory, states: Value, size: Value, shares: RealMemory, sums: RealMemory
) -> None:
    """Their total goes into `sums`."""
    width = min(block, _WIDTH)
    parts = Slot(weights.constant(0, width))
    for at in _vectors(block, size):
        parts.value += weights.load(at, width)
    total = parts.value.total()
    sums.store(0, total)
    inverse = (total.like(1) / total).where(total > 0, 0)
    for at in _vectors(block, size):
        shares.store(at, weights.load(at, width) * inverse, Lanes.first(width, states - at.minimum(states)))


@vector_code
def _first_best(block: int, values: RealMemory, size: Value) -> Value:
    width = min(block, _WIDTH)
    best, first = Slot(values.constant(-inf, width)), Slot(size - 1)
    for at in _vectors(block, size):
        best.value = best.value.maximum(values.load(at, width))
    highest = best.value.peak()
    for at in _vectors(block, size):
        lanes = (values.load(at, width) >= highest).nonzero_lanes()
        first.value = lanes.if_zero(first.value, first.value.minimum(at + (~lanes & (lanes - 1)).bit_count()))
    return first.value


@vector_code
def _divide(block: int, values: RealMemory, divisor: RealMemory, size: Value, target: RealMemory) -> None:
    width = min(block, _WIDTH)
    inverse = values.constant(1, width) / divisor.spread(0, width)
    for at in _vectors(block, size):
        target.store(at, values.load(at, width) * inverse)


class _Example(NamedTuple):
    """The arrays of a batch, or those of one example. Tables are followed by that of a link which is dropped."""

    evidence: np.ndarray
    which: np.ndarray
    tables: np.ndarray
    transposed: np.ndarray
    offsets: np.ndarray
    """In probabilities each table's columns peak at 1, and these are the logs that they lost by that."""
    marginals: np.ndarray
    best: np.ndarray
    before: np.ndarray
    after: np.ndarray


@cache
def _compile(way: int, block: int) -> Callable[..., None]:
    @step
    def in_probabilities(own: _Example, scratch: np.ndarray, scales: np.ndarray) -> float:
        """Returns log Z, or NaN to ask for logs."""
        evidence, which, tables, transposed, offsets, marginals, best, before, after = own
        (length, states), size = evidence.shape, before.shape[1]
        message, terms, peak = scratch[0], scratch[1], scratch[2]
        total, product = 0.0, 1.0
        for position in range(length):
            _load(block, evidence[position], states, size, terms)
            link = which[position - 1] if position else len(offsets) - 1
            _combine(block, _MAXIMA, terms, offsets[link], size, after[position])
            _level(block, _TO_FLOORED, after[position], size, peak)
            total += peak[0]
        for position in range(length):
            if position:
                _across(block, _PRODUCTS, before[position - 1], tables[which[position - 1]], states, size, message)
            _combine(block, _PRODUCTS, message if position else tables[-1, 0], after[position], size, before[position])
            _level(block, _SCALE, before[position], size, peak)
            scales[position] = peak[0]
            product *= peak[0]
            if not _FLOOR < product < 1 / _FLOOR:
                total, product = total + np.log(product), 1.0
        for state in range(size):
            message[state] = 1
        for position in range(length - 1, -1, -1):
            _combine(block, _PRODUCTS, before[position], message, size, terms)
            _write_shares(block, terms, states, size, marginals[position], peak)
            best[position] = _first_best(block, terms, size)
            if position == length - 1:
                total += np.log(product * peak[0])
            scales[position] *= peak[0]
            if not scales[position] >= _LEAST_SHARE:
                return np.nan
            _combine(block, _PRODUCTS, after[position], message, size, terms)
            _divide(block, terms, scales[position:], size, after[position])
            if position:
                _across(block, _PRODUCTS, terms, transposed[which[position - 1]], states, size, message)
                _level(block, _SCALE, message, size, peak)
        return total

    @step
    def in_logs(own: _Example, scratch: np.ndarray) -> float:
        """Returns log Z. If `after` is empty, there is no sweep back."""
        evidence, which, tables, transposed, _, marginals, best, before, after = own
        (length, states), size = evidence.shape, before.shape[1]
        message, terms, peak = scratch[0], scratch[1], scratch[2]
        _load(block, evidence[0], states, size, before[0])
        for position in range(1, length):
            _across(block, way, before[position - 1], tables[which[position - 1]], states, size, message)
            _load(block, evidence[position], states, size, terms)
            _combine(block, way, message, terms, size, before[position])
        _combine(block, way, before[-1], tables[-1, 0], size, terms)
        _level(block, _TO_EXACT, terms, size, peak)
        log_z = peak[0] + (np.log(terms[:size].sum()) if way == _LOG_SUMS else 0)
        for position in range(length - 1 if way == _MAXIMA else -1, -1, -1):
            to_next = transposed[which[position], best[position + 1]] if position < length - 1 else tables[-1, 0]
            _combine(block, way, before[position], to_next, size, terms)
            best[position] = _first_best(block, terms, size)
        for position in range(len(after) - 1, -1, -1):
            if position == length - 1:
                _combine(block, way, tables[-1, 0], tables[-1, 0], size, after[position])
            else:
                _load(block, evidence[position + 1], states, size, terms)
                _combine(block, way, after[position + 1], terms, size, message)
                _across(block, way, message, transposed[which[position]], states, size, after[position])
        for position in range(len(after)):
            _combine(block, way, before[position], after[position], size, terms)
            _level(block, _TO_EXACT, terms, size, peak)
            _write_shares(block, terms, states, size, marginals[position], peak)
            if way == _LOG_SUMS:
                best[position] = _first_best(block, terms, size)
        return log_z

    @kernel
    def sweep_examples(batch: _Example, log_z: np.ndarray, start: int, stop: int) -> None:
        scratch, scales = np.empty((3, max(batch.before.shape[2], _WIDTH))), np.empty(batch.before.shape[1])
        for row in range(start, stop):
            table = row % len(batch.tables)
            own = _Example(
                batch.evidence[row], batch.which[row % len(batch.which)], batch.tables[table], batch.transposed[table],
                batch.offsets[table], batch.marginals[row], batch.best[row], batch.before[row], batch.after[row],
            )  # fmt: skip
            log_z[row] = in_probabilities(own, scratch, scales) if way == _PRODUCTS else in_logs(own, scratch)

    return sweep_examples


def _padded(tables: Tensor, size: int, value: float) -> list[np.ndarray]:
    """Tables [B, K, S, S] and their transposes, each with `size` columns."""
    return [pad(each, (0, size - each.shape[3]), value=value).contiguous().numpy() for each in (tables, tables.mT)]


def _with_dropped(tables: Tensor) -> Tensor:
    """In float64, and followed by the table of a link that is dropped."""
    return pad(tables.double(), (0, 0, 0, 0, 0, 1))


def sweep(links: Links, goal: Goal) -> Swept:
    evidence, which = (each.contiguous().numpy() for each in (links.evidence, links.which))
    batch, length, states = evidence.shape
    block = _block_for(states)
    size = states + -states % block
    logs = _with_dropped(links.tables)
    peaks = logs.amax(2, keepdim=True)
    offsets = pad(peaks[:, :, 0], (0, size - states)).numpy()
    back = 0 if goal == Goal.BEST_PATH else length
    results = (
        np.empty((batch, back, states), evidence.dtype),
        np.empty((batch, length), np.int64),
        np.empty((batch, length, size)),
        np.empty((batch, back, size)),
    )
    marginals, best, before, after = map(torch.from_numpy, results)
    log_z = np.empty(batch)
    swept = Swept(marginals, best, torch.from_numpy(log_z), before[..., :states], after[..., :states])

    def run(way: int, tables: list[np.ndarray]) -> None:
        work = partial(_compile(way, block), _Example(evidence, which, tables[0], tables[1], offsets, *results), log_z)
        in_ranges(work, batch, length * states * size // 4, torch.get_num_threads(), 1)

    if goal == Goal.MARGINALS:
        scaled = (logs - peaks).clamp_(min=log(_FLOOR)).exp_().masked_fill_(logs == -inf, 0)
        run(_PRODUCTS, _padded(scaled, size, 0))
        if not np.isnan(log_z).any():
            return swept._replace(scaled_tables=scaled[:, :-1])
    run(_MAXIMA if goal.maximizes else _LOG_SUMS, _padded(logs, size, -inf))
    return swept


@step
def _draw_path(
    before: np.ndarray,
    which: np.ndarray,
    transposed: np.ndarray,
    chances: np.ndarray,
    path: np.ndarray,
    weights: np.ndarray,
) -> None:
    length, states = before.shape
    for position in range(length - 1, -1, -1):
        to_next = transposed[which[position], path[position + 1]] if position < length - 1 else transposed[-1, 0]
        peak, total = -inf, 0.0
        for state in range(states):
            peak = max(peak, before[position, state] + to_next[state])
        for state in range(states):
            logs = before[position, state] + to_next[state] - peak
            total += np.exp(logs) if logs > -_NEGLIGIBLE else 0
            weights[state] = total
        chosen = 0
        for state in range(states):
            chosen += weights[state] < chances[position] * total
        path[position] = chosen


@kernel
def _draw(
    before: np.ndarray, which: np.ndarray, transposed: np.ndarray, chances: np.ndarray, paths: np.ndarray, start: int,
    stop: int,
) -> None:  # fmt: skip
    weights = np.empty(before.shape[2])
    for number in range(start, stop):
        row = number % len(before)
        own = before[row], which[row % len(which)], transposed[row % len(transposed)]
        _draw_path(*own, chances[number], paths[number], weights)


def draw_paths(links: Links, swept: Swept, chances: np.ndarray) -> Tensor:
    """States [count * B, V], given as many numbers that are uniform above 0 and up to 1."""
    before = swept.before if swept.scaled_tables is None else swept.before.log()
    transposed = _with_dropped(links.tables).mT.contiguous().numpy()
    paths = np.empty(chances.shape, np.int64)
    work = partial(_draw, before.contiguous().numpy(), links.which.contiguous().numpy(), transposed, chances, paths)
    in_ranges(work, len(chances), 4 * before[0].numel(), torch.get_num_threads(), 1)
    return torch.from_numpy(paths)
