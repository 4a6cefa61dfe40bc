"""Bayesian networks in the Bayesian Interchange Format, as the bnlearn repository has them."""

import re
import warnings
from collections.abc import Container, Iterator
from graphlib import CycleError, TopologicalSorter
from math import prod
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
import torch

from pgm_torch.common.errors import InputError
from pgm_torch.common.limits import MAX_ARITY, MAX_TABLE_ENTRIES, ROUNDING_OF_PROBABILITIES
from pgm_torch.inference.model.graph import FactorGraph
from pgm_torch.inference.model.names import Names
from pgm_torch.io.models.foreign import refuse_other_formats
from pgm_torch.io.models.uai import float_or_nan
from pgm_torch.io.streams import PathLike, read_text

# A quoted string is matched so that it is passed over. The slashes of a URL start no comment.
_COMMENT = re.compile(r'"[^"\n]*"|(?<!:)//.*|/\*(?s:.*?)(?:\*/|\Z)|^[ \t]*#.*', re.MULTILINE)
_VARIABLE_NAME = re.compile(r'"[^"\n]*"|[^;{}"\n]*[^\s;{}"]')
_STATES = re.compile(r'\{((?:"[^"\n]*"|[^"{}])*+)\}')
_SCOPE = re.compile(r'\(((?:"[^"\n]*"|[^";{}])*)\)(?=\s*\{)')
# A state's name may hold brackets too, so a row's heading runs to the last one before its numbers.
_HEADING = re.compile(r"table\b|default\b|\([^{}]*?\)(?=[^;(){}\[\]]*;)", re.IGNORECASE)
_NO_NUMBER = re.compile(r"[+-]?nan|na", re.IGNORECASE)
TRUE_NAMES_PROPERTY = "pgm_torch_names_v1"
"""In a variable's block, it lists the true names of the variable and its states, where `write_bif` replaced some."""
_TRUE_NAMES = re.compile(rf'{TRUE_NAMES_PROPERTY}\s*=\s*"?([^";\s]*)')
_SPACE = re.compile(r"\s*")
# An interval such as "(0,40]" or "[0, 40[" is one name, or part of one, in spite of its comma.
_INTERVAL = r'[(\[\]][^()\[\],"]+,[^()\[\],"]+[)\[\]]'
# The ways in which writers separate the names in a list, each as the pattern of one name, the likeliest first.
_LIST_STYLES = [
    re.compile(rf'"[^"\n]*"|(?:{_INTERVAL}|[^\s,|"])+'),
    re.compile(r'"[^"\n]*"|[^\s,|"]+'),
    re.compile(rf'\s*"[^"\n]*"|(?:{_INTERVAL}|[^,|])+'),
    re.compile(r"[^,]+"),
]


def _blank_out_comment(found: re.Match[str]) -> str:
    """A quoted string stays. A comment leaves its line ends, so that errors name the right line."""
    if found[0].startswith('"'):
        return found[0]
    return " " + "\n" * found[0].count("\n")


class _Scanner:
    """Errors name the line of what was last taken."""

    def __init__(self, path: PathLike, text: str) -> None:
        self._path = path
        self.start = 0
        self._end = 0
        self._text = _COMMENT.sub(_blank_out_comment, text)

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

    def warn(self, message: str, position: int) -> None:
        warnings.warn(str(self.error(message, position)), stacklevel=2)

    def block_goes_on(self, properties: list[str] | None = None) -> bool:
        """Skip properties, or add them to the list, and take the closing brace if that is next."""
        while found := self.accept(r'property\b(?:"[^"]*"|[^;"])*+;|;'):
            if properties is not None:
                properties.append(found[0])
        return not self.accept("}")


def _readings(text: str) -> Iterator[list[str]]:
    """The names in a list, by each of the ways in which they may be separated."""
    for style in _LIST_STYLES:
        yield [name.strip().strip('"') for name in style.findall(text.strip())]


def _names(text: str, count: int) -> list[str]:
    """The first reading of a list that has `count` names; or, for the error message, that by commas."""
    for names in _readings(text):
        if len(names) == count:
            break
    return names


def _read_states(scanner: _Scanner, name: str) -> tuple[list[str], list[str]]:
    """The states' names in the file; and the true names of the variable and its states."""
    states: list[str] = []
    properties: list[str] = []
    while scanner.block_goes_on(properties):
        count = int(scanner.expect(r"type\s+discrete\s*\[\s*(\d{1,9})\s*\]", "'type discrete [ N ]'")[1])
        states = _names(scanner.expect(_STATES, "the states, in braces")[1], count)
        if not len(states) == len(set(states) - {""}) == count:
            raise scanner.error(f"{name} must list {count} different states; got {', '.join(states)[:80]}")
    if not states:
        raise scanner.error(f"{name} has no type")
    listed = _TRUE_NAMES.search(" ".join(properties))
    true_names = [unquote(text) for text in listed[1].split(",")] if listed else []
    # Another program may have changed the states and kept the property.
    is_usable = len(true_names) == 1 + len(states) and len(set(true_names[1:])) == len(states)
    return states, true_names if is_usable else [name, *states]


class _Entry(NamedTuple):
    position: int
    heading: str
    """"table", "default", or the parents' states in brackets."""
    values: np.ndarray


class _Block(NamedTuple):
    """A probability block, whose names may be of variables that are declared further on."""

    position: int
    scope_text: str
    entries: list[_Entry]


class _Distribution(NamedTuple):
    position: int
    scope: list[str]
    """The variable, and then its parents."""
    entries: list[_Entry]


def _read_probabilities(scanner: _Scanner) -> np.ndarray:
    """NaN where the file says so."""
    words = scanner.expect(r"([^;(){}]*);", "probabilities and a ';'")[1].replace(",", " ").split()
    values = np.fromiter(map(float_or_nan, words), np.float64, len(words))
    for index in np.flatnonzero(~((values >= 0) & (values <= 1 + ROUNDING_OF_PROBABILITIES))):
        if not _NO_NUMBER.fullmatch(words[index]):
            raise scanner.error(f"a probability must be a number from 0 to 1; got {words[index][:30]!r}")
    return values


def _read_block(scanner: _Scanner) -> _Block:
    scope_text = scanner.expect(_SCOPE, "a variable and its parents, and then '{'")[1]
    block = _Block(scanner.start, scope_text, [])
    scanner.expect("{", "'{'")
    while scanner.block_goes_on():
        heading = scanner.expect(_HEADING, "'table', 'default' or the parents' states")[0]
        position = scanner.start
        if not heading.startswith("("):
            heading = heading.lower()
        block.entries.append(_Entry(position, heading, _read_probabilities(scanner)))
    return block


def _distribution(block: _Block, declared: Container[str]) -> _Distribution:
    """A name may hold spaces, so the scope is the reading of its text with the fewest unknown names."""
    scope = min(_readings(block.scope_text), key=lambda names: sum(name not in declared for name in names))
    return _Distribution(block.position, scope, block.entries)


def _normalize_rows(rows: np.ndarray) -> np.ndarray:
    """Rows [..., S] that sum to 1 exactly.

    Writers give zeros or NaNs for parents' states that never occur. Zeros stay, and a row of NaNs becomes uniform.
    """
    unknown = np.isnan(rows)
    if unknown.any():
        if (unknown.any(-1) != unknown.all(-1)).any():
            raise InputError("a row of probabilities must be all numbers or all NaN")
        rows = np.where(unknown, 1 / rows.shape[-1], rows)
    sums = rows.sum(-1, keepdims=True)
    wrong = sums[(abs(sums - 1) > ROUNDING_OF_PROBABILITIES) & (sums > 0)]
    if wrong.size:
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
        table = np.full(shape, np.nan)
        default = np.full(shape[-1], np.nan)
        for position, heading, values in distribution.entries:  # noqa: B007
            wanted = table.size if heading == "table" else shape[-1]
            if len(values) != wanted:
                raise InputError(f"expected {wanted} probabilities; got {len(values)}")
            if heading == "table":  # Here the variable's own state changes slowest.
                target = table
                values = np.moveaxis(values.reshape(shape[-1], *shape[:-1]), 0, -1)
            else:
                target = default if heading == "default" else table[_row_of(heading, parents, names)]
            if not np.isnan(target).all():
                raise InputError(f"the probabilities for {heading[:80]} are given twice")
            target[...] = _normalize_rows(values)
        position = distribution.position
        table = np.where(np.isnan(table), default, table)
        missing = np.argwhere(np.isnan(table))
        if len(missing):
            row = ", ".join(names.states[parent][state] for parent, state in zip(parents, missing[0]))
            raise InputError(f"{distribution.scope[0]} has no probabilities for ({row}), and no default")
    except InputError as error:
        raise scanner.error(str(error), position) from None
    with_nan = next((entry for entry in distribution.entries if np.isnan(entry.values).any()), None)
    if with_nan:
        scanner.warn(f"the rows of NaN in the table of {distribution.scope[0]} are read as uniform", with_nan.position)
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
        TopologicalSorter({name: conditional.scope[1:] for name, conditional in by_variable.items()}).prepare()
    except CycleError as error:
        cycle = error.args[1]
        raise scanner.error(
            f"the network has a cycle: {' -> '.join(cycle)[:200]}", by_variable[cycle[0]].position
        ) from None


def parse_bif(path: PathLike, text: str) -> FactorGraph:
    scanner = _Scanner(path, text)
    states: dict[str, list[str]] = {}
    true_names: dict[str, list[str]] = {}
    declared: dict[str, int] = {}
    blocks = []
    while not (states and scanner.accept(r"\Z")):
        found = scanner.expect(r"(network|variable|probability)\b|;", "'network', 'variable' or 'probability'")
        keyword = found[0].lower()
        if keyword == "network":
            scanner.expect(r"[^{};]*{", "the network's name and '{'")
            if scanner.block_goes_on():
                scanner.expect("}", "a property or '}'")
        elif keyword == "variable":
            name = scanner.expect(_VARIABLE_NAME, "a variable's name")[0].strip('"')
            if name in declared:
                raise scanner.error(f"{name} is declared twice")
            declared[name] = scanner.start
            scanner.expect("{", "'{'")
            states[name], (true_name, *true_states) = _read_states(scanner, name)
            if true_name in true_names:
                raise scanner.error(f"{true_name} is declared twice")
            true_names[true_name] = true_states
        elif keyword == "probability":
            blocks.append(_read_block(scanner))

    distributions = [_distribution(block, declared) for block in blocks]
    names = Names.of(states)
    tables = []
    entries = 0
    for distribution in distributions:
        tables.append(_table(scanner, distribution, names))
        entries += tables[-1].size
        if entries > MAX_TABLE_ENTRIES:  # A default can stand for any number of rows.
            raise scanner.error(
                f"the tables pass the limit of {MAX_TABLE_ENTRIES:,} entries in all", distribution.position
            )
    _check_network(scanner, declared, distributions)
    graph = FactorGraph(true_names)
    for distribution, table in zip(distributions, tables):
        child, *parents = distribution.scope
        graph.add_tables([names.variable(name) for name in (*parents, child)], torch.from_numpy(table).log())
    return graph


def read_bif(path: PathLike) -> FactorGraph:
    """Read a Bayesian network from a BIF file, as a float64 graph whose variables and states keep their names."""
    text = read_text(path)
    refuse_other_formats(path, text)
    return parse_bif(path, text)
