"""Evidence as people write it: a table with a column for each variable, or words such as `smoke=yes`."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from itertools import chain, islice, product
from typing import NamedTuple

from pgm_torch.common.errors import InputError, nearest_hint
from pgm_torch.inference.model.graph import FactorGraph
from pgm_torch.inference.model.names import Names
from pgm_torch.io.streams import open_source, readable, text_blocks
from pgm_torch.io.tables import excel_sheets, strip_text_marks, table_rows

_DELIMITERS = ",;\t|"
_LINES_TO_SNIFF = 50
# What data sets put in an empty cell. A state of the same name comes first.
_MISSING = ("", "?", "*", "-", "-1", "na", "n/a", "#n/a", "<na>", "nan", "null", "none")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,3})?")
_MAY_BE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_FENCE = re.compile(r"\s*(```|~~~)")
_MARKDOWN_RULE = re.compile(r":?-{3,}:?|:-+:?|-+:")


def _value(text: str) -> Decimal | None:
    """The number that `text` spells, with a decimal point or a decimal comma."""
    return Decimal(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None


class _Lookup:
    """Names by their numbers, found even if a spreadsheet has changed their case, or how a number is written."""

    def __init__(self, names: Sequence[str], missing: Sequence[str] = ()) -> None:
        """The words in `missing` get the number -1, unless they are names."""
        folded = Counter(name.casefold() for name in names)
        values = Counter(map(_value, names))
        self._by_text = dict.fromkeys(missing, -1)
        self._by_value = {value: -1 for value in map(_value, missing) if value is not None}
        for number, name in enumerate(names):
            if folded[name.casefold()] == 1:
                self._by_text[name.casefold()] = number
            value = _value(name)
            if value is not None and values[value] == 1:
                self._by_value[value] = number
        self._by_text |= {name: number for number, name in enumerate(names)}

    def find(self, text: str) -> int | None:
        if text in self._by_text:
            return self._by_text[text]
        bare = strip_text_marks(readable(text))
        for spelling in (text.strip(), bare, bare.casefold()):
            if spelling in self._by_text:
                return self._by_text[spelling]
        value = _value(bare)
        if value is None:
            return None
        if _MAY_BE_THOUSANDS.fullmatch(bare) and 1000 * value in self._by_value:
            return None  # "1,000" may be one or a thousand.
        return self._by_value.get(value)


class Vocabulary:
    """A graph's variables and states as text. Without names, their numbers serve."""

    def __init__(self, graph: FactorGraph) -> None:
        numbered = (
            (str(variable), tuple(map(str, range(count)))) for variable, count in enumerate(graph.cardinalities)
        )
        self.names = Names(*zip(*(graph.states.items() or numbered)))
        self._variables = _Lookup(self.names.variables)
        self._states = [_Lookup(states, _MISSING) for states in self.names.states]

    def find_variable(self, text: str) -> int | None:
        return self._variables.find(text)

    def variable(self, text: str) -> int:
        number = self.find_variable(text)
        return self.names.variable(text.strip()) if number is None else number

    def state(self, variable: int, text: str) -> int:
        """-1 for not observed."""
        number = self._states[variable].find(text)
        return self.names.state(variable, readable(text).strip()) if number is None else number

    def assignments(self, words: Iterable[str]) -> dict[int, int]:
        """From words such as `smoke=yes` or `smoke=yes,xray=no`."""
        given: dict[int, int] = {}
        for word in words:
            parts = word.split(",")
            if not all("=" in part for part in parts):  # The comma is part of a name.
                parts = [word]
            for part in parts:
                splits = [(part[:at], part[at + 1 :]) for at, letter in enumerate(part) if letter == "="]
                if not splits:
                    raise InputError(f"evidence is written as VARIABLE=STATE; got {part!r}")
                name, text = next((split for split in splits if self.find_variable(split[0]) is not None), splits[0])
                variable = self.variable(name)
                state = self.state(variable, text)
                if given.setdefault(variable, state) != state:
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
        blocks: Iterable[str] = text_blocks(source)
        if is_workbook:
            blocks = [sheet.text for sheet in excel_sheets(source) if not sheet.is_hidden][:1]
        for block in blocks:
            yield from (line + "\n" for line in block.split("\n")[:-1])


class EvidenceTable:
    """The header is the first line that names the most variables. Other columns, such as an id, are only kept."""

    def __init__(self, path: str, vocabulary: Vocabulary) -> None:
        self.name = "<stdin>" if path == "-" else path
        self._vocabulary = vocabulary
        lines = _lines(path)
        head = list(islice(lines, _LINES_TO_SNIFF))
        self._header_line, self.delimiter, self.header = self._find_header(head)
        self._is_fenced = sum(bool(_FENCE.match(line)) for line in head[: self._header_line]) % 2 == 1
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
        best = (0, "", [""])
        most = 0
        for (number, line), delimiter in product(enumerate(head, 1), _DELIMITERS):
            fields, _, _ = next(table_rows(iter([line]), delimiter, lambda *_: True))
            known = len(set(map(self._vocabulary.find_variable, fields)) - {None})
            if known > most or (known == most and number == best[0] and len(fields) > len(best[2])):
                best = (number, delimiter, fields)
                most = known
            if most and delimiter == _DELIMITERS[-1] and self._vocabulary.names.variables[0].isdigit():
                break  # Where variables have only numbers, a row of states looks like a header too.
        if not most:
            first = readable(re.split(f"[{_DELIMITERS}\n]", "".join(head))[0])[:40]
            hint = nearest_hint(first, self._vocabulary.names.variables)
            raise InputError(f"{self.name}: expected a header that names the model's variables; got {first!r}{hint}")
        return best

    def _is_remark(self, fields: list[str]) -> bool:
        """A repeated header, a comment, or the rule under the header of a Markdown table."""
        if fields == self.header:  # Where variables have only numbers, a row of states can be the same.
            return bool(self._parse(fields, 0).problem)
        if len(fields) < max(len(self.header), 2) and fields[0].startswith(("# ", "//")):
            return True
        return self.delimiter == "|" and all(_MARKDOWN_RULE.fullmatch(cell.strip()) for cell in fields[1:-1] or fields)

    def __iter__(self) -> Iterator[EvidenceRow]:
        """If the table stands in a Markdown fence, the prose beyond the fence is left out."""
        next_line = self._header_line + 1
        width = len(self.header)
        is_in_fence = self._is_fenced
        blanks: list[EvidenceRow] = []

        def is_runaway(fields: list[str], _: list[str]) -> bool:
            return any(field.count(self.delimiter) >= width - 1 and "\n" in field for field in fields)

        for fields, length, sound in table_rows(self._lines, self.delimiter, is_runaway):
            line = next_line
            next_line += length
            is_prose = self._is_fenced and not is_in_fence
            if not sound:
                yield EvidenceRow(line, fields, [], "a quote is never closed, or a field is far too long")
            elif len(fields) <= 1 and not "".join(fields).strip():
                # With one column, an empty line is an empty cell, unless it only pads the table's end.
                if width == 1 and not is_prose:
                    blanks.append(EvidenceRow(line, [""], [-1]))
            elif len(fields) == 1 and _FENCE.match(fields[0]):
                is_in_fence = not is_in_fence
                blanks.clear()
            elif not self._is_remark(fields):
                row = self._parse(fields, line)
                if is_prose and (row.problem or len(fields) != width):
                    continue
                yield from blanks
                blanks.clear()
                yield row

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
        if len(fields) <= self._columns[-1]:
            return EvidenceRow(line, fields, states, remark="the row ends early; took the rest as not observed")
        return EvidenceRow(line, fields, states)
