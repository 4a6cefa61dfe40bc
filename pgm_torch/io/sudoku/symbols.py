"""From the symbols in a puzzle's cells to digits: blanks, numbers and alphabets."""

import re
from collections.abc import Sequence
from functools import cache
from math import isqrt
from string import ascii_uppercase, digits

from pgm_torch.common.errors import InputError
from pgm_torch.io.sudoku.records import GRID_AREAS, GRID_SIZES, Hints, Record

BLANK_MARKS = ".-_*?·•–—"  # noqa: RUF001
_BLANKS = frozenset([*BLANK_MARKS, "", " ", "-1", "..", "--", "__"])
NOT_A_CELL = 255
# For `bytes.translate`: a 9x9 puzzle's characters as digits.
NINE_BY_NINE = bytes(
    int(chr(code)) if chr(code) in digits else 0 if chr(code) in ".-_*?xX" else NOT_A_CELL for code in range(256)
)

Alphabet = tuple[str, ...]


def expand_alphabet(spec: str) -> str:
    """The symbols of a description such as "0-9A-F" or "ABCDEFGHI"."""
    symbols = re.sub(
        r"(\w)-(\w)", lambda ends: "".join(map(chr, range(ord(ends[1]), ord(ends[2]) + 1))), str(spec).upper()
    )
    distinct = len(set(symbols)) == len(symbols)
    if not (distinct and symbols.isascii() and symbols.isalnum() and len(symbols) in GRID_SIZES):
        raise InputError(f"an alphabet is a grid's symbols in order, such as 1-9A-G, 0-9A-F or A-P; got {spec!r}")
    return symbols


@cache
def _numbers(size: int) -> Alphabet:
    return tuple(map(str, range(1, size + 1)))


def _usual_alphabets(size: int) -> list[Alphabet]:
    symbols = (digits[1:] + ascii_uppercase, digits + ascii_uppercase, ascii_uppercase)
    return [tuple(each[:size]) for each in symbols if len(each) >= size]


def _describe(alphabet: Alphabet) -> str:
    return "".join(f"{run[0]}-{run[-1]}" for run in re.findall(r"\d+|\D+", "".join(alphabet)))


class Decoder:
    """Decodes one file's puzzles. A sparse puzzle that fits several alphabets takes that of the last one."""

    def __init__(self, hints: Hints) -> None:
        self._given = tuple(expand_alphabet(hints.alphabet)) if hints.alphabet else ()
        self._last: Alphabet = ()
        self._size = hints.size

    def decode(self, cells: Sequence[str], line: int) -> Record:
        """`cells` is a string with a character for each, or a list of tokens."""
        if self._size and len(cells) != self._size**2:
            return Record(line, problem=f"a puzzle of {len(cells)} cells, but --size is {self._size}")
        if len(cells) == 81 and isinstance(cells, str) and not self._given:
            quick = cells.encode("ascii", "backslashreplace").translate(NINE_BY_NINE)
            if NOT_A_CELL not in quick:
                return Record(line, quick)
        if len(cells) not in GRID_AREAS:
            nearest = min(GRID_AREAS, key=lambda area: abs(area - len(cells)))
            side = isqrt(nearest)
            return Record(line, problem=f"a puzzle of {len(cells)} cells, but a {side}x{side} one has {nearest}")
        tokens = [cell.upper() for cell in cells]
        try:
            alphabet = self._choose(tokens, spelled_out=isinstance(cells, str))
        except InputError as error:
            return Record(line, problem=str(error))
        values = {symbol: value for value, symbol in enumerate(alphabet, 1)}
        in_numbers = alphabet == _numbers(len(alphabet))
        return Record(line, bytes(values.get(token, 0) for token in tokens), "" if in_numbers else "".join(alphabet))

    def _choose(self, tokens: list[str], spelled_out: bool) -> Alphabet:
        size, present = isqrt(len(tokens)), set(tokens)
        symbols = present - _BLANKS
        if len(self._given) == size:
            options = [self._given]
        elif size <= 9 or not (spelled_out or any(symbol.isalpha() and symbol != "X" for symbol in symbols)):
            options = [_numbers(size)]
        else:
            options = _usual_alphabets(size)
        fitting = [option for option in options if symbols - {"0", "X"} <= set(option)]
        if not fitting:
            nearest = min(options, key=lambda option: len(symbols - set(option)))
            place, token = next((i, t) for i, t in enumerate(tokens) if t in symbols - {"0", "X", *nearest})
            raise InputError(
                f"row {place // size + 1}, column {place % size + 1} holds {token!r}, but a {size}x{size} puzzle "
                f"takes {nearest[0]} to {nearest[-1]} or a blank (--alphabet names other symbols)"
            )
        if size <= 9 or len(self._given) == size:
            return fitting[0]

        if any(tokens[start : start + size].count("0") > 1 for start in range(0, len(tokens), size)):
            fitting = [option for option in fitting if "0" not in option] or fitting
        elif "0" in symbols and present & _BLANKS:
            fitting = [option for option in fitting if "0" in option]
            if not fitting:
                raise InputError(
                    "0 looks like a digit here, as blanks have another mark, but the other symbols do not count "
                    "from 0. Give --alphabet, such as 1-9A-G or 0-9A-F, or write every blank alike"
                )
        if len(fitting) > 1 and self._last not in fitting and symbols - {"0"}:
            cause = "0 may be a blank or a digit" if "0" in symbols else "the symbols fit several alphabets"
            flags = " or ".join(f"--alphabet {_describe(option)}" for option in fitting)
            raise InputError(f"{cause} in this {size}x{size} puzzle; give {flags}")
        if len(fitting) == 1:
            self._last = fitting[0]
        return self._last if self._last in fitting else fitting[0]
