"""Bayesian networks in the Bayesian Interchange Format, as the bnlearn repository has them."""

import re
from graphlib import CycleError, TopologicalSorter
from math import prod
from typing import NamedTuple

import numpy as np
import torch

from pgm_torch.common.errors import InputError
from pgm_torch.common.limits import MAX_ARITY, MAX_TABLE_ENTRIES
from pgm_torch.inference.model.graph import FactorGraph
from pgm_torch.inference.model.names import Names
from pgm_torch.io.models.uai import float_or_nan
from pgm_torch.io.streams import PathLike, read_text

# A quoted string is matched so that it is passed over. The slashes of a URL start no comment.
_COMMENT = re.compile(r'"[^"\n]*"|(?<!:)//.*|/\*(?s:.*?)(?:\*/|\Z)|^[ \t]*#.*', re.MULTILINE)
_WORD = re.compile(r'"[^"\n]*"|[^\s,|;(){}\[\]"]+')
_LIST_ITEM = re.compile(r'"[^"\n]*"|[^\s,|"]+')
_SPACE = re.compile(r"\s*")
# Published tables are rounded. A row that is further than this from summing to 1 is a mistake.
_ROUNDING = 0.021


class _Scanner:
    """Errors name the line of what was last taken."""

    def __init__(self, path: PathLike, text: str) -> None:
        self._path, self.start, self._end = path, 0, 0
        self._text = _COMMENT.sub(
            lambda found: found[0] if found[0][0] == '"' else " " + "\n" * found[0].count("\n"), text
        )

    def error(self, message: str, position: int | None = None) -> InputError:
        line = self._text.count("\n", 0, self.start if position is None else position) + 1
        return InputError(f"{self._path}:{line}: {message}")

    def accept(self, pattern: str | re.Pattern[str]) -> re.Match[str] | None:
        start = _SPACE.match(self._text, self._end).end()  # type: ignore[union-attr]
        found = (re.compile(pattern, re.IGNORECASE) if isinstance(pattern, str) else pattern).match(self._text, start)
        if found:
            self.start, self._end = found.span()
        return found

    def expect(self, pattern: str | re.Pattern[str], what: str) -> re.Match[str]:
        if found := self.accept(pattern):
            return found
        instead = self.accept(r"\S.{0,29}")
        raise self.error(f"expected {what}; got {instead[0]!r}" if instead else f"the file ends where {what} should be")

    def enclosed(self, opening: str, closing: str, what: str) -> str:
        return self.expect(rf'\{opening}((?:"[^"\n]*"|[^";{{}}\{closing}])*+)\{closing}', what)[1]

    def block_goes_on(self) -> bool:
        """Skip properties, and take the closing brace if that is next."""
        while self.accept(r'property\b(?:"[^"]*"|[^;"])*+;|;'):
            pass
        return not self.accept("}")


def _names(text: str, count: int) -> list[str]:
    """Names are parted by commas or else by spaces, whichever gives `count`."""
    words = [word.strip('"') for word in _LIST_ITEM.findall(text)]
    return words if len(words) == count else [name.strip().strip('"') for name in text.split(",")]


def _read_states(scanner: _Scanner, name: str) -> list[str]:
    states: list[str] = []
    while scanner.block_goes_on():
        count = int(scanner.expect(r"type\s+discrete\s*\[\s*(\d{1,9})\s*\]", "'type discrete [ N ]'")[1])
        states = _names(scanner.enclosed("{", "}", "the states, in braces"), count)
        if not len(states) == len(set(states) - {""}) == count:
            raise scanner.error(f"{name} must list {count} different states; got {', '.join(states)[:80]}")
    if not states:
        raise scanner.error(f"{name} has no type")
    return states


class _Entry(NamedTuple):
    position: int
    heading: str
    """"table", "default", or the parents' states in brackets."""
    values: np.ndarray


class _Distribution(NamedTuple):
    position: int
    scope: list[str]
    """The variable, and then its parents."""
    entries: list[_Entry]


def _read_distribution(scanner: _Scanner) -> _Distribution:
    scope = [word.strip('"') for word in _LIST_ITEM.findall(scanner.enclosed("(", ")", "a variable and its parents"))]
    distribution = _Distribution(scanner.start, scope, [])
    scanner.expect("{", "'{'")
    while scanner.block_goes_on():
        # A state's name may hold brackets too, so a row's heading runs to the last one before its numbers.
        heading = scanner.expect(
            r"table\b|default\b|\([^;\n]*\)|\([^;)]*\)", "'table', 'default' or the parents' states"
        )[0]
        position, words = (
            scanner.start,
            scanner.expect(r"([^;(){}]*);", "probabilities and a ';'")[1].replace(",", " ").split(),
        )
        values = np.fromiter(map(float_or_nan, words), np.float64, len(words))
        if (wrong := np.flatnonzero(~((values >= 0) & (values <= 1 + _ROUNDING)))).size:
            raise scanner.error(f"a probability must be a number from 0 to 1; got {words[wrong[0]][:30]!r}")
        distribution.entries.append(_Entry(position, heading if heading[0] == "(" else heading.lower(), values))
    return distribution


def _normalized(rows: np.ndarray) -> np.ndarray:
    """Rows [..., S] that sum to 1 exactly. One of all zeros stands for parents' states that never occur."""
    sums = rows.sum(-1, keepdims=True)
    if (wrong := sums[(abs(sums - 1) > _ROUNDING) & (sums > 0)]).size:
        raise InputError(f"a variable's probabilities must sum to 1; got {wrong[0]:.6g}")
    return rows / np.where(sums > 0, sums, 1)


def _row_of(heading: str, parents: list[int], names: Names) -> tuple[int, ...]:
    states = _names(heading[1:-1], len(parents))
    if len(states) != len(parents):
        raise InputError(f"expected the states of {len(parents)} parent(s); got {heading[:80]}")
    return tuple(map(names.state, parents, states))


def _table(scanner: _Scanner, distribution: _Distribution, names: Names) -> np.ndarray:
    """[*parents' states, the variable's own]."""
    position = distribution.position
    try:
        child, *parents = scope = list(map(names.variable, distribution.scope or [""]))
        shape = [len(names.states[variable]) for variable in (*parents, child)]
        if len(set(scope)) < len(scope) or len(scope) > MAX_ARITY or prod(shape) > MAX_TABLE_ENTRIES:
            raise InputError(f"a table takes up to {MAX_ARITY} different variables, and {MAX_TABLE_ENTRIES:,} entries")
        table, default = np.full(shape, np.nan), np.full(shape[-1], np.nan)
        for position, heading, values in distribution.entries:  # noqa: B007
            if len(values) != (wanted := table.size if heading == "table" else shape[-1]):
                raise InputError(f"expected {wanted} probabilities; got {len(values)}")
            if heading == "table":  # Here the variable's own state changes slowest.
                target, values = table, np.moveaxis(values.reshape(shape[-1], *shape[:-1]), 0, -1)
            else:
                target = default if heading == "default" else table[_row_of(heading, parents, names)]
            if not np.isnan(target).all():
                raise InputError(f"the probabilities for {heading[:80]} are given twice")
            target[...] = _normalized(values)
        position, table = distribution.position, np.where(np.isnan(table), default, table)
        if len(missing := np.argwhere(np.isnan(table))):
            row = ", ".join(names.states[parent][state] for parent, state in zip(parents, missing[0]))
            raise InputError(f"{distribution.scope[0]} has no probabilities for ({row}), and no default")
    except InputError as error:
        raise scanner.error(str(error), position) from None
    return table


def _check_network(scanner: _Scanner, declared: dict[str, int], distributions: list[_Distribution]) -> None:
    by_variable: dict[str, _Distribution] = {}
    for distribution in distributions:
        if by_variable.setdefault(distribution.scope[0], distribution) is not distribution:
            raise scanner.error(f"{distribution.scope[0]} has a second probability block", distribution.position)
    for name, position in declared.items():
        if name not in by_variable:
            raise scanner.error(f"{name} has no probability block", position)
    try:
        TopologicalSorter({name: each.scope[1:] for name, each in by_variable.items()}).prepare()
    except CycleError as error:
        cycle = error.args[1]
        raise scanner.error(
            f"the network has a cycle: {' -> '.join(cycle)[:200]}", by_variable[cycle[0]].position
        ) from None


def parse_bif(path: PathLike, text: str) -> FactorGraph:
    scanner, states, declared, distributions = _Scanner(path, text), dict[str, list[str]](), {}, []
    while not (states and scanner.accept(r"\Z")):
        keyword = scanner.expect(r"(network|variable|probability)\b|;", "'network', 'variable' or 'probability'")[
            0
        ].lower()
        if keyword == "network":
            scanner.expect(r"[^{};]*{", "the network's name and '{'")
            if scanner.block_goes_on():
                scanner.expect("}", "a property or '}'")
        elif keyword == "variable":
            name = scanner.expect(_WORD, "a variable's name")[0].strip('"')
            if name in declared:
                raise scanner.error(f"{name} is declared twice")
            declared[name] = scanner.start
            scanner.expect("{", "'{'")
            states[name] = _read_states(scanner, name)
        elif keyword == "probability":
            distributions.append(_read_distribution(scanner))

    names, tables, entries = Names.of(states), [], 0
    for distribution in distributions:
        tables.append(_table(scanner, distribution, names))
        if (entries := entries + tables[-1].size) > MAX_TABLE_ENTRIES:  # A default can stand for any number of rows.
            raise scanner.error(
                f"the tables pass the limit of {MAX_TABLE_ENTRIES:,} entries in all", distribution.position
            )
    _check_network(scanner, declared, distributions)
    graph = FactorGraph(states)
    for (_, (child, *parents), _), table in zip(distributions, tables):
        graph.add_tables([*parents, child], torch.from_numpy(table).log())
    return graph


def read_bif(path: PathLike) -> FactorGraph:
    """A Bayesian network as a float64 graph, with its variables and states named and in the file's order."""
    return parse_bif(path, read_text(path))
