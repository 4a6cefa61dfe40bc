"""What one line of text is: a puzzle, a grid's row, a rule, or words."""

import re
from collections import Counter
from collections.abc import Sequence
from math import isqrt
from string import digits
from typing import Any, NamedTuple

from pgm_torch.common.limits import MAX_GRID_SIZE
from pgm_torch.io.sudoku.grids.symbols import BLANK_MARKS, Decoder, lists_candidates
from pgm_torch.io.sudoku.records import GRID_AREAS, Grid
from pgm_torch.io.tables import strip_text_marks

_MARKS = re.escape(BLANK_MARKS)
_BARS = "|!│┃║¦"
_COMMENT = re.compile(r"^\s*(#|//|%|```).*|\s(#|//).*|(?<=\S{16})#.*")
_HASH_ID = re.compile(r"\s*#(?=\w{0,8}\d\w{0,3}[:.)]?(\s|$))")
SPACES_FOR_BLANKS = re.compile(r"(?=.*  )[1-9 ]{81}")
_HODOKU = re.compile(r"(\s*:[\w-]*:\w*:)([\d.+]+)")
_WORD = re.compile(rf"[^\s,;:=/&`\"'\[\](){{}}{_BARS}]+")
_PLAIN = re.compile(rf"[0-9xX{_MARKS}]")
_PUZZLE_WORD = re.compile(rf"[0-9A-Za-z{_MARKS}]+")
_CELL = re.compile(rf"\d\d?|-1|[A-Za-z{_MARKS}]|\.\.|--|__|")
_WHOLE_FLOAT = re.compile(r"-?\d\d?\.0+|-?\d(\.\d+)?[eE]\+0?[01]|\d\.\d+[eE]0?[01]")
_NUMBER_AND_STOP = re.compile(r"\d\d?\.")
_ONLY_IN_RULES = re.compile(r"[+=~:\u2500\u2501\u2550]|\*-|-\*|[.']-|-[.']|(\| ?-{3,40} ?){4}")
# In this order, each of these is replaced by what stands beside it.
_MARKUP: tuple[tuple[re.Pattern[str], Any], ...] = (
    (re.compile(r"\\\\|\\n|<br */?>|</tr>"), "\n"),
    (re.compile(r"<tr>|</t[dh]>"), "|"),
    (re.compile(r"<t[dh]>|\\h(?:dash)?line|\\(?:text)?color\{\w+\}(?=\{)|\\[ ,;]|[✓✔✅]"), " "),
    (re.compile(r"(?:\\(?:text|math|boxed|under)[a-z]{0,4}|(?<= ))\{([\d ]+)\}"), r" \1 "),
    (re.compile(r"\b(None|null|nan|NaN)\b"), "."),
    (re.compile(r"(?<![*\d])\*\*(\d\d?|\d(?:,? \d)++)\*\*(?![*\d])"), r"\1"),
    (re.compile(rf"(?<![\w.])({_WHOLE_FLOAT.pattern})(?![^\s,;\]])"), lambda found: f"{float(found[0]):g}"),
    (re.compile(r"(?im)(^[-*] )?(\*\*)?\b(row|line|r)[ _]?\d\d?\b(\*\*)? ?[:=]?(\*\*(?= ))?|第 ?\d\d? ?行\W?"), "\n"),
    (re.compile(r"(?<=[\d.,\]|])[ \t]++(#|//) .*"), ""),
)
_RULE = re.compile(rf"[\s+=~:*._'\-{_BARS}\u2500-\u257f]+")
_DATE = re.compile(r"\d{4}[-./]\d\d[-./]\d\d|\d\d?[-./]\d\d?[-./]\d{4}")
_ROUNDED = re.compile(r"\d([.,]\d+)?[eE]\+([3-9]\d|\d{3})")
_ROUNDED_PROBLEM = (
    "a spreadsheet has turned the puzzle into the number {}, and its digits are lost. "
    "Import the original again with that column as Text, or write blanks as dots"
)
DOUBTFUL_WIDTHS = (16, 36)
"""A line of one of these widths may be a whole 4x4 or 6x6 puzzle, or a row of a large one."""
# The shares of a damaged puzzle's characters, and of a damaged row's, that are still digits or blanks.
_CELLS_IN_A_PUZZLE = 0.7
_CELLS_IN_A_ROW = 0.6
# In characters: a SHA-256 hash, and any word that could be no puzzle.
_LONGEST_HASH = 64
_LONGEST_ID = 200
_FEWEST_CELLS = 4
_MOST_STRAY_LETTERS = 2


class Row(NamedTuple):
    """Cells from one line: a string with a character for each, or a list of tokens."""

    line: int
    cells: Sequence[str]
    delimited: bool = False
    """It came from a table, where an empty field is a blank."""


def usual_width(rows: list[Row]) -> int:
    return Counter(len(row.cells) for row in rows).most_common(1)[0][0]


def without_comment(text: str) -> str:
    return _COMMENT.sub("", text)


def with_hash_id(text: str) -> str | None:
    """If a line starts with what may be an id, such as #12: the line without any later comment."""
    match = _HASH_ID.match(text)
    return match and match[0] + without_comment(text[match.end() :])


def without_placed_marks(text: str) -> str:
    """HoDoKu's library lines have a + before each digit that the solver has placed."""
    match = _HODOKU.match(text)
    return match[1] + match[2].replace("+", "") + text[match.end() :] if match else text


def without_markup(text: str) -> str:
    """Less the rows' labels and comments, and the dress that Markdown, HTML, LaTeX and Python give to cells."""
    for pattern, replacement in _MARKUP:
        text = pattern.sub(replacement, text)
    return text


def _plain_share(text: str) -> float:
    """The share of digits and blank marks."""
    return len(_PLAIN.findall(text)) / max(len(text), 1)


def is_rounded(word: str) -> bool:
    return bool(_ROUNDED.fullmatch(word))


def is_puzzle_word(word: str) -> bool:
    """Whether `word` is a whole puzzle, sound or damaged, and not a grid's row or an id."""
    if len(word) in DOUBTFUL_WIDTHS:
        small_digits = digits[: isqrt(len(word)) + 1]
        return not word.strip(small_digits + "xX" + BLANK_MARKS)
    is_mostly_cells = _plain_share(word) > _CELLS_IN_A_PUZZLE
    if len(word) > 81 and len(word) in GRID_AREAS:
        return is_mostly_cells or bool(_PUZZLE_WORD.fullmatch(word))
    if len(word) > _LONGEST_ID and " " not in word:
        return True
    return len(word) > MAX_GRID_SIZE and is_mostly_cells


def looks_like_a_puzzle(field: str) -> bool:
    """Whether a table's field is one line of cells, sound or damaged."""
    word = strip_text_marks(field)
    tokens = word.split(" ")
    if len(tokens) > MAX_GRID_SIZE:
        return len(tokens) in GRID_AREAS and all(len(token) <= 2 for token in tokens)
    return (is_puzzle_word(word) and not re.search(r"[\s,;]", word)) or is_rounded(word)


def puzzle_words(text: str) -> list[str]:
    """The longest words of a line that are whole puzzles."""
    words = [word for word in _WORD.findall(text) if is_puzzle_word(word) or is_rounded(word)]
    # A word of the right length beats a longer hash; a run of dashes of the wrong length is a rule.
    words = [word for word in words if len(word) in GRID_AREAS or word.strip("-_*+")]
    whole = [word for word in words if len(word) in GRID_AREAS and len(word) > _LONGEST_HASH]
    length = max(map(len, whole or words), default=0)
    return [word for word in words if len(word) == length]


def is_rule(text: str) -> bool:
    """Whether a line can only be a border. A line of dashes alone may also be a row of blanks."""
    return bool(_RULE.fullmatch(text) and _ONLY_IN_RULES.search(text))


def _are_cells(fields: list[str]) -> bool:
    return all(map(_CELL.fullmatch, fields))


def as_cells(fields: list[str]) -> list[str] | None:
    """`fields` as cells, if most of them can be."""
    if lists_candidates(fields):
        return fields
    cells = [f"{float(field):g}" if _WHOLE_FLOAT.fullmatch(field) else field for field in fields]
    cells = [cell[1] if len(cell) == 2 and cell[0] == "0" else cell for cell in cells]
    without_stops = [cell[:-1] if _NUMBER_AND_STOP.fullmatch(cell) else cell for cell in cells]
    cells = without_stops if _are_cells(without_stops) else cells
    # A formula stands where a cell should, so it makes its grid malformed and not its row a title.
    valid = sum(bool(_CELL.fullmatch(cell)) or cell.startswith("=") for cell in cells if cell)
    return cells if len(cells) >= _FEWEST_CELLS and valid >= _CELLS_IN_A_ROW * sum(map(bool, cells)) else None


def _split_table(text: str) -> list[str] | None:
    inner = text.strip(" ")
    if inner.startswith(("[", "(", "{")):
        inner = inner.rstrip(", ").strip("[](){} ")
    for delimiter in ",;\t&":
        if inner.count(delimiter) >= 3:
            return [field.strip().strip("\"'").strip() for field in inner.split(delimiter)]
    fields = re.split(f"[{_BARS}]", inner.strip().strip(_BARS))
    return [field.strip() for field in fields] if all(len(field.strip()) <= 2 for field in fields) else None


def _are_run_together(words: list[str], lettered: bool) -> bool:
    """Whether words such as `53. .7. ...` are a row's cells, in digits or in letters."""
    cells = "".join(words)
    letters_of_words = [_PLAIN.sub("", word) for word in words]
    has_long_word = max(map(len, letters_of_words), default=0) > _MOST_STRAY_LETTERS
    has_many_words = sum(map(bool, letters_of_words)) > _MOST_STRAY_LETTERS
    if _plain_share(cells) > _CELLS_IN_A_ROW and not has_long_word and not has_many_words:
        return True
    are_even_groups = len(set(map(len, words))) == 1 and len(cells) > 9 and bool(_PUZZLE_WORD.fullmatch(cells))
    letters = "".join(letters_of_words).upper()
    repeated_letters = len(letters) - len(set(letters))
    return (are_even_groups or lettered) and repeated_letters <= 1 and len(words) != 2


def _are_headings(cells: Sequence[str]) -> bool:
    """Such as A to I, above a grid of digits."""
    letters = sum(cell.isalpha() and cell not in "xX" for cell in cells)
    return sum(map(bool, cells)) <= 9 and letters >= _FEWEST_CELLS


def parse_row(text: str, line: int, lettered: bool) -> Row | None:
    """The cells on a line, or None for words. `lettered` allows letters in grids up to 9x9."""
    fields = _split_table(text)
    words = _WORD.findall(text)
    cells = None
    if fields and not any(" " in field for field in fields):
        cells = as_cells(fields)
    if cells and not _are_cells(cells) and _are_cells(spaced := as_cells(words) or []) and len(spaced) > len(cells):
        cells = None  # It has several delimiters.
    is_delimited = cells is not None
    if cells is None:
        cells = as_cells(words)
    if cells is not None:
        return None if not lettered and _are_headings(cells) else Row(line, cells, is_delimited)
    in_one_word = "".join(words)
    if len(in_one_word) < _FEWEST_CELLS or _DATE.fullmatch(text.strip()) or not _are_run_together(words, lettered):
        return None
    return Row(line, in_one_word)


def decode_word(decoder: Decoder, word: str) -> Grid:
    if len(word) <= MAX_GRID_SIZE and is_rounded(word):
        return Grid(problem=_ROUNDED_PROBLEM.format(word))
    return decoder.decode(word)
