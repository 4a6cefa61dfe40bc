"""Plain text: one-line puzzles and grids, among comments, titles and borders."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

from pgm_torch.common.errors import InputError
from pgm_torch.common.limits import MAX_GRID_SIZE
from pgm_torch.io.streams import readable
from pgm_torch.io.sudoku.grids import GridAssembler
from pgm_torch.io.sudoku.lines import (
    ROUNDED_PROBLEM,
    is_rounded,
    is_rule,
    parse_row,
    puzzle_words,
    without_comment,
)
from pgm_torch.io.sudoku.records import Batch, Hints, Record
from pgm_torch.io.sudoku.symbols import NINE_BY_NINE, NOT_A_CELL, Decoder

_SPACES_FOR_BLANKS = re.compile(r"(?=.*  )[1-9 ]{81}")
# A 9x9 puzzle with an id, a rating or a comment. The general rules read it the same, at ten times the cost.
_USUAL_LINE = re.compile(r"(?:\w{1,36}[ \t]+)?([0-9.]{81})(?:[ \t]+(?:#.*|.{0,36}))?")
# Shorter runs of bare puzzles are quicker one by one.
_SHORTEST_RUN = 16


def decode_word(decoder: Decoder, word: str, line: int) -> Record:
    return (
        Record(line, problem=ROUNDED_PROBLEM.format(word))
        if len(word) < 40 and is_rounded(word)
        else decoder.decode(word, line)
    )


def _bare_runs(block: str) -> Iterator[str | np.ndarray]:
    """Split text into long runs of bare 9x9 puzzles, decoded at once as [B, 9, 9], and what lies between."""
    raw = block.encode("ascii", "replace")  # One byte a character, so that offsets hold for both.
    ends = np.flatnonzero(np.frombuffer(raw, np.uint8) == ord("\n")) + 1
    cells = np.frombuffer(raw.translate(NINE_BY_NINE), np.uint8)
    starts = np.concatenate([[0], ends[:-1]])
    stray = np.flatnonzero(cells == NOT_A_CELL)
    # A line's own end is its one stray character; "?" may stand for one that is not ASCII.
    bare = (ends - starts == 82) & (np.diff(np.searchsorted(stray, ends), prepend=0) == 1)
    done = 0
    for first, last in np.flatnonzero(np.diff(bare, prepend=False, append=False)).reshape(-1, 2):
        start, end = starts[first], ends[last - 1]
        if last - first >= _SHORTEST_RUN and block[start:end].isascii():
            yield block[done:start]
            yield cells[start:end].reshape(-1, 82)[:, :81].reshape(-1, 9, 9)
            done = end
    yield block[done:]


class TextParser:
    def __init__(self, source: str, hints: Hints) -> None:
        self._source, self._hints = source, hints
        self._decoder = Decoder(hints)
        self._grids = GridAssembler(self._decoder, hints.size)
        self._lettered = any(map(str.isalpha, hints.alphabet or ""))
        self._titles: set[str] = set()
        self._in_list = False
        """The last line was a one-line puzzle, or stood in the place of one."""

    def parse(self, blocks: Iterable[str]) -> Iterator[Record | Batch]:
        found = False
        for item in self._parse(blocks):
            found = True
            yield item
        if self._titles and not found:
            raise InputError(f"{self._source}: no puzzle found; expected lines of 81 cells, or grids")

    def _parse(self, blocks: Iterable[str]) -> Iterator[Record | Batch]:
        line = 1
        quick = not self._hints.alphabet and self._hints.size in (None, 9)
        for block in blocks:
            for part in _bare_runs(block) if quick else [block]:
                if isinstance(part, str):
                    for text in part.split("\n")[:-1]:
                        yield from self.parse_line(text, line)
                        line += 1
                else:
                    yield from self.end_section()
                    yield Batch(self._source, np.arange(line, line + len(part)), part)
                    line, self._in_list = line + len(part), True
        yield from self.end_section()

    def end_section(self) -> Iterator[Record]:
        if not self._grids.is_idle:
            yield from self._grids.end_section()

    def parse_line(self, text: str, line: int) -> Iterator[Record]:
        if self._in_list and (usual := _USUAL_LINE.fullmatch(text)):
            yield self._decoder.decode(usual[1], line)
            return
        content = without_comment(text if text.isascii() else readable(text).replace("\xa0", " "))
        # A line of nothing but delimiters is a grid's empty row, if it can be one.
        delimiters = sum(map(content.count, ",;\t"))
        if (not content.strip(" ,;\t") and (delimiters < 3 or self._in_list)) or is_rule(content):
            self._in_list = self._in_list and content != text
            yield from self._grids.end_paragraph()
            return
        record = self._one_line_puzzle(content, line)
        if record is None and (row := parse_row(content, line, self._lettered)):
            if len(row.cells) > MAX_GRID_SIZE and (any(row.cells) and set(row.cells) - set("-_*")):
                record = self._decoder.decode(row.cells, line)
            elif self._in_list and isinstance(row.cells, str) and len(row.cells) < 8 and row.cells.isdigit():
                record = self._words(content, line)
            else:
                self._in_list = False
                yield from self._grids.add(row)
                return
        elif record is None:
            record = self._words(content, line)
        yield from self.end_section()
        if record is not None:
            self._in_list = True
            yield record

    def _one_line_puzzle(self, content: str, line: int) -> Record | None:
        if _SPACES_FOR_BLANKS.fullmatch(content):
            return self._decoder.decode(content, line)
        words = puzzle_words(content)
        # Alone on its line, a word this short may be a row of a large grid.
        if not words or (len(words[0]) in (16, 36) and content.strip(" \t\"',;") == words[0]):
            return None
        records = [decode_word(self._decoder, word, line) for word in words]
        with_blanks = [record for record in records if record.problem or 0 in record.cells]
        if len(with_blanks) > 1 and not with_blanks[0].problem:
            return Record(line, problem="several puzzles on one line; put each on its own, or give --column")
        puzzle = (with_blanks or records)[0]
        return puzzle._replace(expected=next((other.cells for other in records if other is not puzzle), b""))

    def _words(self, content: str, line: int) -> Record | None:
        """Words are a title, except in the midst of a list of puzzles, where they have replaced one."""
        pattern = re.sub(r"[\d\s]+", "", content).lower()
        if self._in_list and pattern not in self._titles and ":" not in content:
            return Record(line, problem=f"expected a puzzle; got {content.strip()[:40]!r} (comments start with #)")
        if len(self._titles) < 1000:
            self._titles.add(pattern)
        return None
