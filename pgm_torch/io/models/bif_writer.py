"""Writing a Bayesian network as BIF that pgmpy and pyAgrum read too.

pyAgrum takes only names that look like identifiers, even in quotes. Any other name is replaced by one that does, and
a property of the variable keeps the true names, percent-encoded, for our own reader.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from itertools import count, product
from urllib.parse import quote

import numpy as np

from pgm_torch.common.errors import InputError
from pgm_torch.inference.model.bayesian import Conditional, conditionals_of, families_of
from pgm_torch.inference.model.graph import FactorGraph, compile_graph
from pgm_torch.io.models.bif import TRUE_NAMES_PROPERTY
from pgm_torch.io.output import check_outputs, write_text
from pgm_torch.io.streams import PathLike, check_path

# After leading digits, an "e" and a digit would start a number's exponent.
_IDENTIFIER = re.compile(r"(?!\d+[eE][-\d])\d*[A-Za-z_][A-Za-z0-9_.-]*", re.ASCII)
_INTEGER = re.compile(r"-?[0-9]{1,9}")
_KEYWORDS = {"default", "discrete", "network", "probability", "property", "table", "type", "variable"}


def _is_portable(name: str, is_state: bool) -> bool:
    if is_state and _INTEGER.fullmatch(name):
        return True
    return bool(_IDENTIFIER.fullmatch(name)) and name not in _KEYWORDS


def _portable_names(names: Sequence[str], is_state: bool) -> list[str]:
    """Different names that every reader takes. Those that are so already stay."""
    taken = set(names)
    portable = []
    for name in names:
        if not _is_portable(name, is_state):
            stem = ("s_" if is_state else "v_") + re.sub(r"[^A-Za-z0-9_]", "_", name)
            candidates = (stem if number == 1 else f"{stem}_{number}" for number in count(1))
            name = next(candidate for candidate in candidates if candidate not in taken)
            taken.add(name)
        portable.append(name)
    return portable


def _variable_block(names: list[str], true_names: list[str]) -> Iterator[str]:
    """Both lists hold the variable's name, and then those of its states."""
    variable, *states = names
    yield f"variable {variable} {{"
    yield f"  type discrete [ {len(states)} ] {{ {', '.join(states)} }};"
    if names != true_names:
        encoded = ",".join(quote(name, safe="") for name in true_names)
        yield f'  property {TRUE_NAMES_PROPERTY} = "{encoded}";'
    yield "}"


def _numbers(row: np.ndarray) -> str:
    return ", ".join(map(repr, row.tolist()))


def _probability_block(
    child: int, conditional: Conditional, variables: list[str], states: list[list[str]]
) -> Iterator[str]:
    parents, table = conditional
    if not parents:
        yield f"probability ( {variables[child]} ) {{"
        yield f"  table {_numbers(table)};"
    else:
        yield f"probability ( {variables[child]} | {', '.join(variables[parent] for parent in parents)} ) {{"
        headings = product(*(states[parent] for parent in parents))
        for heading, row in zip(headings, table.reshape(-1, table.shape[-1])):
            yield f"  ({', '.join(heading)}) {_numbers(row)};"
    yield "}"


def format_bif(graph: FactorGraph) -> str:
    conditionals = conditionals_of(families_of(compile_graph(graph)))
    numbered = {str(variable): tuple(map(str, range(size))) for variable, size in enumerate(graph.cardinalities)}
    true_names = {str(name): states for name, states in graph.states.items()} or numbered
    if len(true_names) < len(numbered):
        raise InputError("BIF holds names as text, and two of these variables' names are the same text")
    variables = _portable_names(list(true_names), is_state=False)
    states = [_portable_names(own, is_state=True) for own in true_names.values()]

    lines = ["network unknown {", "}"]
    replaced = []
    for number, (true_variable, true_states) in enumerate(true_names.items()):
        written = [variables[number], *states[number]]
        true = [true_variable, *true_states]
        lines += _variable_block(written, true)
        replaced += [(old, new) for old, new in zip(true, written) if old != new]
    for child, conditional in enumerate(conditionals):
        lines += _probability_block(child, conditional, variables, states)
    if replaced and graph.states:
        warnings.warn(
            f"{len(replaced):,} name(s) that other libraries cannot read are replaced in the BIF file, such as "
            f"{replaced[0][0]!r} by {replaced[0][1]!r}. pgm_torch reads the true names back, as text",
            stacklevel=3,
        )
    return "\n".join(lines) + "\n"


def write_bif(path: PathLike, graph: FactorGraph) -> None:
    """Write a Bayesian network to a BIF file, with every probability in full precision.

    Variables with no names get their numbers. A name that is no text, such as a tuple, is read back as its `str`.

    Raises:
        InputError: The graph is no Bayesian network. The message says why.

    Example:
        >>> import torch
        >>> from pgm_torch import FactorGraph, read_bif, write_bif
        >>> coin = FactorGraph({"coin": ["heads", "tails"]}).add_tables(["coin"], torch.tensor([0.5, 0.5]).log())
        >>> write_bif("coin.bif", coin)
        >>> read_bif("coin.bif").states
        {'coin': ('heads', 'tails')}
    """
    check_outputs([check_path(path)])
    write_text(path, format_bif(graph))
