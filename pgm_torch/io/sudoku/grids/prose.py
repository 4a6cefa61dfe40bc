"""Finding grids amid words, as in a prompt or a model's reply. Every step takes time in proportion to the text.

Words and brackets cut the text into *pieces*, each of which is read as a line of a file would be. Rows of one width
with no word between them make a *run*, which is assembled as a paragraph of a file would be.
"""

import re
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

from pgm_torch.common.limits import MAX_GRID_SIZE
from pgm_torch.io.sudoku.grids.assembly import assemble, is_drawn_line
from pgm_torch.io.sudoku.grids.lines import Row, is_rule, parse_row, without_markup, without_placed_marks
from pgm_torch.io.sudoku.grids.symbols import BLANK_MARKS, Cells
from pgm_torch.io.sudoku.records import GRID_AREAS, GRID_SIZES, Hints

_WORD_MARK = "\0"
_CELL = rf"[0-9xX{re.escape(BLANK_MARKS)}]"
_LINE_FOR_EACH_CELL = re.compile(r"(?<=[\[,])[ \t\r]*+\n\s*+(?=[^\s\[,]{1,4}(,\n|\n\s*+\]))")
# Capitals and x may be cells. A size such as 4x4 is a word.
_WORDS = re.compile(r"\b(\d\d?)x\1\b|(?<![A-Zx])[A-Zx]*+[^\W\d_A-Zx][^\W\d_]*+(?:[ ,]++[a-wyz][a-z]*+)*+")
_PIECE = re.compile(rf"{_WORD_MARK}|[^{_WORD_MARK}\[\](){{}}<>:\\$]{{4,}}")
_TOKEN = re.compile(rf"[0-9A-Zx{re.escape(BLANK_MARKS)}]+")
_STOP_AFTER_A_MARK = re.compile(r"""(?<=[^\s.,0-9A-Z])\.$|^\*\*(?![*\d.])|(?<![*\d.])\*\*$""")
_QUOTE_OF_A_WORD = re.compile(r"""^["'](?=,)|(?<=[, ])["']$""")
_SIZES_AND_AREAS = GRID_SIZES | GRID_AREAS
# A shortcut for most replies: a 9x9 grid as one word, or as plain rows, a list or a table with rules between its rows.
_USUAL_ROW = r"[0-9.](?:(?:, ?| \| | |\|)?+[0-9.]){8}"
_ROW_BREAK = r"(?: ?\|?\n(?:[-+=| ]*\+[-+=| ]*\n|\n)?\|? ?|\],\s*\[)"
_USUAL_GRID = re.compile(
    rf"(?:^\|? ?|(?<=\[)){_USUAL_ROW}(?:{_ROW_BREAK}{_USUAL_ROW}){{8}}(?= ?\|? *$|\])|(?<![\w.])[0-9]{{81}}\b", re.M
)
_BORDER = re.compile(r"\+[-+=]+")
_BETWEEN_CELLS = str.maketrans("", "", "-+=|[], \t\r\n")
# In characters: the end of a text in which the shortcut looks, and how far above a grid one more row of it may be.
_CLOSING_LENGTH = 1024
_NEAR = 24
_LIKE_A_ROW = re.compile(rf"(?:{_CELL}[^\w\n]{{0,4}}){{4}}")
_ANSWER_TAG = re.compile(r"<(?P<end>/?)(?i:(?:final_)?answer|solution)>")
_THOUGHT = re.compile(r"[<\[](?P<end>/?)(?i:think(?:ing)?|thought|reasoning)[>\]]|<\|channel\|>(analysis|final)")
_MENTION_OF_TAGS = re.compile(r"<answer>(?:[ .]*</answer>`? tags?|\.{3,4}</answer>|`? tags?)")
_BOX = re.compile(r"\\boxed ?\{(?!\}|\d\d?\})")
_FINAL_WORDS = re.compile(r"inal (?i:answer(?: is)?)(?:\*\*)?:?(?:\*\*)?+(?=\W{0,12}\d(?:\W{0,4}\d){3})")


def _ends_thought(tag: re.Match[str]) -> bool:
    return bool(tag["end"]) or tag[0].endswith("final")


def _after_thoughts(reply: str) -> str:
    """A thought that never ends has no answer after it, unless the reply closes with one in tags."""
    tags = list(_THOUGHT.finditer(reply))
    while len(tags) > 1 and _ends_thought(tags[-1]) and not reply[tags[-1].end() :].strip():
        reply = reply[: tags.pop().start()]
        if not _ends_thought(tags[-1]):
            reply = reply[: tags.pop().start()]
    if tags and not _ends_thought(tags[-1]) and not reply.rstrip().lower().endswith("</answer>"):
        return ""
    return reply[tags[-1].end() :] if tags else reply


def _in_braces(text: str) -> str:
    """Up to the brace that closes one before the text."""
    depth = 1
    for brace in re.finditer("[{}]", text):
        depth += 1 if brace[0] == "{" else -1
        if not depth:
            return text[: brace.start()]
    return text


def final_part(reply: str) -> tuple[str, bool]:
    """What the last of a reply's marks for a final answer holds, or else all of it; and whether there is a mark."""
    reply = _MENTION_OF_TAGS.sub("", _after_thoughts(reply))
    openings = [tag for tag in _ANSWER_TAG.finditer(reply) if not tag["end"]]
    if marks := [*openings[-1:], *list(_BOX.finditer(reply))[-1:]]:
        last = max(marks, key=re.Match.end)
        rest = reply[last.end() :]
        return _in_braces(rest) if last.re is _BOX else _ANSWER_TAG.split(rest, 1)[0], True
    for words in list(_FINAL_WORDS.finditer(reply))[-1:]:
        return reply[words.end() :], False
    return reply, False


class _Placed(NamedTuple):
    row: Row
    is_alone: bool
    """No word shares its line."""
    paragraph: int


def _without_full_stop(cells: Cells) -> Cells:
    is_one_over = len(cells) not in _SIZES_AND_AREAS and len(cells) - 1 in GRID_AREAS
    return cells[:-1] if is_one_over and cells[-1] == "." else cells


def _rows_in(piece: str, is_whole_line: bool, areas: frozenset[int]) -> list[Row]:
    """The rows or whole grids that a piece holds: mostly one."""
    tokens = _TOKEN.findall(piece)
    words = [_without_full_stop(word if len(word) in GRID_AREAS else word.strip("*")) for word in tokens]
    if whole_grids := [Row(0, word) for word in words if len(word) in areas and set(word) - set("-_*")]:
        return whole_grids
    piece = _QUOTE_OF_A_WORD.sub("", _STOP_AFTER_A_MARK.sub("", piece.strip(" \r")))
    if is_rule(piece):
        return []
    is_list_item = len(tokens) in GRID_SIZES and ",," not in piece
    row = parse_row(piece if is_whole_line and not is_list_item else piece.strip(", "), 0, False)
    return [row._replace(cells=_without_full_stop(row.cells))] if row else []


def _runs(text: str, areas: frozenset[int]) -> Iterator[list[_Placed]]:
    run: list[_Placed] = []
    paragraph = 0
    for line in _WORDS.sub(_WORD_MARK, without_markup(_LINE_FOR_EACH_CELL.sub(" ", text))).split("\n"):
        paragraph += not line.strip()
        for piece in _PIECE.findall(line):
            if piece == _WORD_MARK:
                yield run
                run = []
                continue
            for row in _rows_in(piece, piece == line, areas):
                width = len(run[0].row.cells) if run else len(row.cells)
                if len(run) + 1 == width == len(row.cells) - 1 and row.cells[-1] == ".":  # A sentence ends here.
                    row = row._replace(cells=row.cells[:-1])
                if len(row.cells) != width:
                    if is_drawn_line(row):
                        continue
                    yield run
                    run = []
                run.append(_Placed(row, _WORD_MARK not in line, paragraph))
    yield run


def _as_grids(run: list[_Placed], areas: frozenset[int]) -> list[Cells]:
    rows = [placed.row for placed in run]
    if len(rows) <= 1 or len(rows[0].cells) > MAX_GRID_SIZE + 1:
        return [row.cells for row in rows if len(row.cells) in areas and any(row.cells) and not is_drawn_line(row)]
    found = [drawn.cells for drawn in assemble(rows, Hints())]
    if all(len(cells) in areas for cells in found):
        return found
    # A sentence may end in numbers, and a grid that was given up may stand just before a whole one.
    alone = [placed for placed in run if placed.is_alone]
    if len(alone) < len(run):
        return _as_grids(alone, areas)
    paragraphs = [list(some) for _, some in groupby(run, lambda placed: placed.paragraph)]
    return [grid for paragraph in paragraphs for grid in _as_grids(paragraph, areas)] if len(paragraphs) > 1 else []


def closing_grid(text: str, reach: int = _NEAR) -> str:
    """The cells of a 9x9 grid in a usual form, if nothing like a row is after it or within `reach` before it."""
    usual = _USUAL_GRID.search(text, max(len(text) - _CLOSING_LENGTH, 0))
    if not usual:
        return ""
    around = text[max(usual.start() - reach, 0) : usual.start()] + "\n" + text[usual.end() :]
    return "" if _LIKE_A_ROW.search(_BORDER.sub("", around)) else usual[0].translate(_BETWEEN_CELLS)


def grids_in_prose(text: str, areas: frozenset[int] = GRID_AREAS) -> list[Cells]:
    """The cells of every whole grid, in order."""
    if only := closing_grid(text, len(text)):
        return [only]
    return [grid for run in _runs(without_placed_marks(text), areas) if run for grid in _as_grids(run, areas)]
