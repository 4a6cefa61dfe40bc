"""Evidence as people write it: a table with a column for each variable, or words such as `smoke=yes`."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice, product
from typing import NamedTuple

from pgm_torch.common.errors import InputError, nearest_hint
from pgm_torch.inference.model.graph import FactorGraph
from pgm_torch.inference.model.names import Names
from pgm_torch.io.streams import open_source, readable, text_blocks
from pgm_torch.io.tables import excel_sheets, table_rows, unmarked

_DELIMITERS = ",;\t|"
_LINES_TO_SNIFF = 50
# What data sets put in an empty cell. A state of the same name comes first.
_MISSING = ("", "?", "*", "-", "-1", "na", "n/a", "#n/a", "<na>", "nan", "null", "none")
_WHOLE_NUMBER = re.compile(r"(\d+)[.,]0+")


def _lookup(names: Iterable[str]) -> dict[str, int]:
    """Each name's number, also under its lower case unless that is another's name."""
    numbers = {name: number for number, name in enumerate(names)}
    folded = Counter(name.casefold() for name in numbers)
    return {name.casefold(): number for name, number in numbers.items() if folded[name.casefold()] == 1} | numbers


def _find(lookup: dict[str, int], text: str) -> int | None:
    """A spreadsheet may have changed the case, added marks, or made 1 into 1.0."""
    bare = unmarked(readable(text))
    whole = _WHOLE_NUMBER.fullmatch(bare)
    spellings = text.strip(), bare, bare.casefold(), whole[1] if whole else bare
    return next((lookup[each] for each in spellings if each in lookup), None)


class Vocabulary:
    """A graph's variables and states as text. Without names, their numbers serve."""

    def __init__(self, graph: FactorGraph) -> None:
        numbered = (
            (str(variable), tuple(map(str, range(count)))) for variable, count in enumerate(graph.cardinalities)
        )
        self.names = Names(*zip(*(graph.states.items() or numbered)))
        self._variables = _lookup(self.names.variables)
        self._states = [dict.fromkeys(_MISSING, -1) | _lookup(states) for states in self.names.states]

    def find_variable(self, text: str) -> int | None:
        return _find(self._variables, text)

    def variable(self, text: str) -> int:
        number = self.find_variable(text)
        return self.names.variable(text.strip()) if number is None else number

    def state(self, variable: int, text: str) -> int:
        """-1 for not observed."""
        if (number := self._states[variable].get(text)) is None:
            number = _find(self._states[variable], text)
        return self.names.state(variable, readable(text).strip()) if number is None else number

    def assignments(self, words: Iterable[str]) -> dict[int, int]:
        """From words such as `smoke=yes` or `smoke=yes,xray=no`."""
        given: dict[int, int] = {}
        for word in words:
            for part in word.split(",") if all("=" in part for part in word.split(",")) else [word]:
                name, equals, text = part.partition("=")
                if not equals:
                    raise InputError(f"evidence is written as VARIABLE=STATE; got {part!r}")
                variable = self.variable(name)
                if given.setdefault(variable, state := self.state(variable, text)) != state:
                    raise InputError(f"{name} is given two different states")
        return given


class EvidenceRow(NamedTuple):
    line: int
    fields: list[str]
    states: list[int]
    """One for each of the table's variables."""
    problem: str = ""
    remark: str = ""


def _lines(path: str) -> Iterator[str]:
    with open_source(path) as source:
        is_workbook = source.head.startswith(b"PK\x03\x04")
        for block in [text for _, text in excel_sheets(source)[:1]] if is_workbook else text_blocks(source):
            yield from (line + "\n" for line in block.split("\n")[:-1])


class EvidenceTable:
    """The header is the first line that names the most variables. Other columns, such as an id, are only kept."""

    def __init__(self, path: str, vocabulary: Vocabulary) -> None:
        self.name, self._vocabulary, lines = "<stdin>" if path == "-" else path, vocabulary, _lines(path)
        head = list(islice(lines, _LINES_TO_SNIFF))
        self._header_line, self.delimiter, self.header = self._find_header(head)
        self._lines = chain(head[self._header_line :], lines)
        found = list(map(vocabulary.find_variable, self.header))
        self._columns = [column for column, variable in enumerate(found) if variable is not None]
        self.variables = [variable for variable in found if variable is not None]
        self.other_headings = [heading for heading, variable in zip(self.header, found) if variable is None and heading]
        for variable, count in Counter(self.variables).items():
            if count > 1:
                raise InputError(
                    f"{self.name}:{self._header_line}: {vocabulary.names.variables[variable]} has two columns"
                )

    def _find_header(self, head: list[str]) -> tuple[int, str, list[str]]:
        best, most = (0, "", [""]), 0
        for (number, line), delimiter in product(enumerate(head, 1), _DELIMITERS):
            fields, _, _ = next(table_rows(iter([line]), delimiter, lambda _: True))
            known = len(set(map(self._vocabulary.find_variable, fields)) - {None})
            if known > most or (known == most and number == best[0] and len(fields) > len(best[2])):
                best, most = (number, delimiter, fields), known
            if most and delimiter == _DELIMITERS[-1] and self._vocabulary.names.variables[0].isdigit():
                break  # Where variables have only numbers, a row of states looks like a header too.
        if not most:
            first = readable(re.split(f"[{_DELIMITERS}\n]", "".join(head))[0])[:40]
            hint = nearest_hint(first, self._vocabulary.names.variables)
            raise InputError(f"{self.name}: expected a header that names the model's variables; got {first!r}{hint}")
        return best

    def __iter__(self) -> Iterator[EvidenceRow]:
        line, width = self._header_line + 1, len(self.header)
        blanks: list[EvidenceRow] = []
        rows = table_rows(
            self._lines, self.delimiter, lambda field: field.count(self.delimiter) >= width - 1 and "\n" in field
        )
        for fields, length, sound in rows:
            if not sound:
                yield EvidenceRow(line, fields, [], "a quote is never closed, or a field is far too long")
            elif len(fields) <= 1 and not "".join(fields).strip():
                # With one column, an empty line is an empty cell, unless it only pads the file's end.
                blanks += [EvidenceRow(line, [""], [-1])] * (width == 1)
            elif fields != self.header and not (len(fields) < max(width, 2) and fields[0].startswith(("# ", "//"))):
                yield from blanks
                blanks.clear()
                yield self._parse(fields, line)
            line += length

    def _parse(self, fields: list[str], line: int) -> EvidenceRow:
        width = len(self.header)
        if any(map(str.strip, fields[width:])):
            return EvidenceRow(line, fields, [], f"{len(fields)} cells under {width} headings")
        padded = fields + [""] * (width - len(fields))
        try:
            states = [
                self._vocabulary.state(variable, padded[at]) for variable, at in zip(self.variables, self._columns)
            ]
        except InputError as error:
            return EvidenceRow(line, fields, [], str(error))
        is_short = len(fields) <= self._columns[-1]
        return EvidenceRow(line, fields, states, remark="the row ends early; took the rest as not observed" * is_short)
