"""The UAI competition's text formats: models, evidence and results."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import islice
from math import log, prod
from typing import NamedTuple

import numpy as np
import torch

from pgm_torch.common.errors import InputError
from pgm_torch.common.limits import MAX_ARITY, MAX_BELIEF_ENTRIES, MAX_TABLE_ENTRIES, ROUNDING_OF_PROBABILITIES
from pgm_torch.inference.beliefs import Beliefs
from pgm_torch.inference.model.graph import FactorGraph
from pgm_torch.io.streams import PathLike, read_text

# The order that fits within the tightest of these wins, since nearly uniform tables fit both orders loosely.
_TOLERANCES = (1e-6, 1e-3, ROUNDING_OF_PROBABILITIES)
# pyAgrum ends the line of each scope with three spaces and its child's name as a comment.
_PYAGRUM_SCOPE = re.compile(r"^\d[\d ]*\d   # \S", re.MULTILINE)
# Any longer number would overflow 64 bits.
_MOST_DIGITS = 18


class Factor(NamedTuple):
    scope: list[int]
    """In a Bayesian network, the parents and then their child."""
    table: np.ndarray
    """With an axis for each variable of the scope."""


def _row_error(factor: Factor) -> float:
    """How far the worst row is from summing to 1. A row of zeros stands for parents' states that never occur."""
    sums = factor.table.sum(-1)
    return float(abs(sums[sums > 0] - 1).max(initial=0))


def _with_first_fastest(factor: Factor) -> Factor:
    """The same entries, taken in the order in which the scope's first variable varies fastest."""
    return Factor(factor.scope, factor.table.reshape(factor.table.shape[::-1]).T)


def _in_their_order(factors: list[Factor], path: PathLike) -> list[Factor]:
    """`factors` as the standard order gave them, unless their rows sum to 1 only in the reverse order."""
    reverse = [_with_first_fastest(factor) for factor in factors]
    errors = [_row_error(factor) for factor in factors]
    reverse_errors = [_row_error(factor) for factor in reverse]
    # A file that lists each child first has such sums too, but its tables are in the standard order.
    children = [factor.scope[-1] for factor in factors]
    lists_children_last = len(set(children)) == len(children)
    for tolerance in _TOLERANCES:
        if max(errors, default=0) <= tolerance:
            return factors
        if lists_children_last and max(reverse_errors) <= tolerance:
            warnings.warn(
                f"{path}: the rows of this BAYES file sum to 1 only if each scope's first variable varies fastest, "
                "as pgmpy writes them, so it is read in that order",
                stacklevel=2,
            )
            return reverse
    warnings.warn(
        f"{path}: this file says BAYES, but the rows of its table for variable {children[np.argmax(errors)]} do not "
        "sum to 1, and the reverse order fits no better. Its tables are read as plain weights, with each scope's "
        "last variable varying fastest",
        stacklevel=2,
    )
    return factors


class _Tokens:
    """A file's words in order. Errors name the line of the word last taken."""

    def __init__(self, path: PathLike, text: str) -> None:
        self._path = path
        self._text = re.sub(r"#.*", "", text)
        self.words = self._text.split()
        self.position = 0

    @property
    def lines(self) -> list[list[str]]:
        return [line.split() for line in self._text.splitlines() if line.strip()]

    def error(self, message: str) -> InputError:
        word = next(islice(re.finditer(r"\S+", self._text), max(self.position - 1, 0), None), None)
        line = self._text.count("\n", 0, word.start() if word else 0) + 1
        return InputError(f"{self._path}:{line}: {message}")

    def take(self, count: int, what: str) -> list[str]:
        taken = self.words[self.position : self.position + count]
        self.position += len(taken)
        if len(taken) < count:
            raise self.error(f"the file ends where {what} should be")
        return taken

    def integer(self, what: str, low: int, high: int) -> int:
        (word,) = self.take(1, what)
        if not (word.isdecimal() and len(word) <= _MOST_DIGITS and low <= int(word) <= high):
            wanted = f"{low:,}" if low == high else f"a whole number from {low} to {high:,}"
            raise self.error(f"{what} must be {wanted}; got {word[:30]!r}")
        return int(word)

    def weights(self, count: int, what: str) -> np.ndarray:
        words = self.take(count, what)
        values = np.fromiter(map(float_or_nan, words), np.float64, count)
        wrong = np.flatnonzero(~np.isfinite(values) | (values < 0))
        if wrong.size:
            self.position += wrong[0] + 1 - count
            hint = " (write decimals with a point)" if "," in words[wrong[0]] else ""
            raise self.error(
                f"{what} must hold finite weights, not negative and not logs; got {words[wrong[0]][:30]!r}{hint}"
            )
        return values

    def expect_end(self) -> None:
        if self.position < len(self.words):
            raise self.error(f"expected the file to end; got {self.take(1, '')[0][:30]!r}")


def float_or_nan(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        return float("nan")


def _read_scope(tokens: _Tokens, factor: int, counts: list[int]) -> list[int]:
    arity = tokens.integer(f"the size of factor {factor}'s scope", 0, MAX_ARITY)
    scope = [tokens.integer(f"a variable of factor {factor}", 0, len(counts) - 1) for _ in range(arity)]
    if len(set(scope)) < arity:
        raise tokens.error(f"factor {factor} names a variable twice: {scope}")
    entries = prod(counts[variable] for variable in scope)
    if entries > MAX_TABLE_ENTRIES:
        raise tokens.error(f"factor {factor} has {entries:,} entries; the limit is {MAX_TABLE_ENTRIES:,}")
    return scope


def parse_uai(path: PathLike, text: str) -> FactorGraph:
    tokens = _Tokens(path, text)
    kind = tokens.take(1, "MARKOV or BAYES")[0]
    if kind.upper() not in ("MARKOV", "BAYES"):
        raise tokens.error(f"a UAI model starts with MARKOV or BAYES; got {kind[:30]!r}")
    variable_count = tokens.integer("the number of variables", 1, MAX_BELIEF_ENTRIES)
    most_states = min(MAX_BELIEF_ENTRIES // variable_count, MAX_TABLE_ENTRIES)
    counts = [tokens.integer(f"the cardinality of variable {v}", 1, most_states) for v in range(variable_count)]
    factor_count = tokens.integer("the number of factors", 0, MAX_BELIEF_ENTRIES)
    scopes = [_read_scope(tokens, factor, counts) for factor in range(factor_count)]

    factors, constants = [], []
    for number, scope in enumerate(scopes):
        shape = tuple(counts[variable] for variable in scope)
        size = tokens.integer(f"the size of factor {number}'s table", prod(shape), prod(shape))
        table = tokens.weights(size, f"factor {number}'s table")
        if scope:
            factors.append(Factor(scope, table.reshape(shape)))
        else:  # A constant is a factor that is flat over any one variable.
            constants.append(Factor([0], table.repeat(counts[0])))
    tokens.expect_end()
    if kind.upper() == "BAYES":
        factors = _in_their_order(factors, path)
        _warn_of_pyagrum(path, text, factors)
    return _graph_of(counts, factors + constants)


def _warn_of_pyagrum(path: PathLike, text: str, factors: list[Factor]) -> None:
    """pyAgrum varies a table's first parent faster than its last. No sum shows that, but its comments hint at it."""
    has_two_parents = any(len(factor.scope) > 2 for factor in factors)
    if has_two_parents and len(_PYAGRUM_SCOPE.findall(text)) == len(factors):
        warnings.warn(
            f"{path}: this file looks like an export of pyAgrum, which lists the parents' states in an order of its "
            "own. If it is one, the answers are wrong: save the network as BIF instead",
            stacklevel=2,
        )


def _graph_of(counts: list[int], factors: list[Factor]) -> FactorGraph:
    by_shape = defaultdict(list)
    for factor in factors:
        by_shape[factor.table.shape].append(factor)
    graph = FactorGraph(counts).add_evidence(np.zeros(counts[0]), [0])  # This makes it float64 in any case.
    for shape, members in by_shape.items():
        scopes, tables = map(np.array, zip(*members))
        if len(shape) == 1:
            graph.add_evidence(torch.from_numpy(tables).log(), scopes)
        else:
            graph.add_tables(scopes, torch.from_numpy(tables).log())
    return graph


def _counts_samples(tokens: _Tokens) -> bool:
    """Whether evidence starts with a number of samples, as in 2010, and not of variables, as since 2014."""
    numbers = [int(word) if word.isdecimal() and len(word) <= _MOST_DIGITS else 0 for word in tokens.words]
    if len(numbers) == 1 + 2 * numbers[0]:
        # The words fit both, so the lines decide: samples stand one to a line, under their number.
        first, *others = tokens.lines
        return (
            len(first) == 1
            and 0 < len(others) == numbers[0]
            and all(len(line) % 2 and line[0] == str(len(line) // 2) for line in others)
        )
    position = 1
    for _ in range(min(numbers[0], len(numbers))):
        position += 1 + 2 * (numbers[position] if position < len(numbers) else 0)
    return position == len(numbers)


def _read_evidence(path: PathLike, graph: FactorGraph) -> None:
    tokens = _Tokens(path, read_text(path))
    counts = graph.cardinalities
    if not tokens.words:
        return
    samples = tokens.integer("the number of samples", 1, len(tokens.words)) if _counts_samples(tokens) else 1
    if samples * len(counts) * max(counts) > MAX_BELIEF_ENTRIES:
        raise tokens.error(f"{samples:,} samples of this model pass the limit of {MAX_BELIEF_ENTRIES:,} states in all")
    states = np.full((samples, len(counts)), -1)
    for sample in states:
        for _ in range(tokens.integer("the number of observed variables", 0, len(tokens.words) + len(counts))):
            variable = tokens.integer("an observed variable", 0, len(counts) - 1)
            state = tokens.integer(f"the state of variable {variable}", 0, counts[variable] - 1)
            if sample[variable] not in (-1, state):
                raise tokens.error(f"variable {variable} is observed as both {sample[variable]} and {state}")
            sample[variable] = state
    tokens.expect_end()
    graph.observe(np.arange(len(counts)), states if samples > 1 else states[0])


def read_uai(path: PathLike, evidence: PathLike | None = None) -> FactorGraph:
    """Read a UAI model as a float64 graph, and apply an `evidence` file to it. Several samples make a batch."""
    graph = parse_uai(path, read_text(path))
    if evidence is not None:
        _read_evidence(evidence, graph)
    return graph


def _line(numbers: Iterable[float]) -> str:
    return " ".join(f"{number:.9g}" for number in numbers)


def _marginals_line(marginals: list[list[float]], counts: Sequence[int]) -> str:
    numbers: list[float] = [len(counts)]
    for count, row in zip(counts, marginals):
        numbers += [count, *row[:count]]
    return _line(numbers)


def format_result(task: str, beliefs: Beliefs) -> str:
    """The "MAR", "MAP", "MPE" or "PR" (log10 Z) result, with a line for each sample of evidence."""
    counts = beliefs.cardinalities
    if task == "MAR":
        lines = [
            _marginals_line(marginals, counts)
            for marginals in beliefs.marginals.reshape(-1, len(counts), max(counts)).tolist()
        ]
    elif task in ("MAP", "MPE"):
        lines = [_line([len(counts), *states]) for states in beliefs.assignment.reshape(-1, len(counts)).tolist()]
    else:
        lines = [_line([log_z / log(10)]) for log_z in beliefs.log_z.reshape(-1).tolist()]
    return "\n".join([task, *lines, ""])
