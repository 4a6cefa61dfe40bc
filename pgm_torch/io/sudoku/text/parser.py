"""Text, line by line: which lines are puzzles, rows of grids, damaged records, or only words."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

from pgm_torch.common.errors import InputError
from pgm_torch.common.limits import MAX_GRID_SIZE
from pgm_torch.io.streams import readable
from pgm_torch.io.sudoku.batches import Batch
from pgm_torch.io.sudoku.records import (
    PUZZLE,
    Grid,
    Hints,
    NoPuzzles,
    Record,
    answer_name,
    check_run_without_puzzles,
    record_of,
)
from pgm_torch.io.sudoku.text.grids import LONGEST_COUNT, GridAssembler
from pgm_torch.io.sudoku.text.labels import NOTE_ENDS, Labelled, first_labelled, like_neighbours
from pgm_torch.io.sudoku.text.lines import (
    DOUBTFUL_WIDTHS,
    SPACES_FOR_BLANKS,
    Row,
    decode_word,
    is_rule,
    parse_row,
    puzzle_words,
    with_hash_id,
    without_comment,
    without_placed_marks,
)
from pgm_torch.io.sudoku.text.runs import Run, find_runs
from pgm_torch.io.sudoku.values.symbols import Decoder, is_too_large, too_large

# A 9x9 puzzle with an id, a rating or a comment. The general rules read it the same, at ten times the cost.
_USUAL_LINE = re.compile(r"((?:\w{1,36}[ \t]+)?)([0-9.]{81})((?:[ \t]+(?:#.*|.{0,36}))?)")
_LINES_TO_SNIFF = 200
_MOST_TITLES_KEPT = 1000
# Those between the four cells of the shortest row.
_FEWEST_DELIMITERS = 3


def _check_not_too_large(lines: list[str], source: str) -> None:
    first = next((index for index, line in enumerate(lines) if len(line) > 2 * MAX_GRID_SIZE), len(lines))
    rows = [cells for line in lines[first:] if len(cells := re.findall(r"[^\s,;|]+", line)) > MAX_GRID_SIZE]
    if rows and len(rows) >= len(rows[0]) and is_too_large(rows[: len(rows[0])]):
        raise InputError(f"{source}:{first + 1}: {too_large(len(rows[0]))}")


class TextParser:
    def __init__(self, source: str, hints: Hints, decoder: Decoder) -> None:
        self._source = source
        self._hints = hints
        self._decoder = decoder
        self._grids = GridAssembler(decoder, hints)
        self._lettered = any(map(str.isalpha, hints.alphabet or ""))
        self._titles: set[str] = set()
        self._first_lines: list[Labelled] = []
        self._last_line = Labelled("", "", "")
        self._in_list = False
        """The last line was a one-line puzzle, or stood in the place of one."""

    def parse(self, blocks: Iterable[str]) -> Iterator[Record | Batch]:
        found = False
        for item in self._parse(blocks):
            found = True
            yield item
        if self._titles and not found:
            raise NoPuzzles(f"{self._source}: no puzzle found; expected lines of 81 cells, or grids")

    def _sniff(self, head: str) -> None:
        lines = head.split("\n", _LINES_TO_SNIFF)[:-1]
        self._first_lines = first_labelled([with_hash_id(line) or without_comment(line) for line in lines])
        self._grids.amid_lines = bool(self._first_lines)
        if not self._hints.size:
            _check_not_too_large(lines, self._source)

    def _parse(self, blocks: Iterable[str]) -> Iterator[Record | Batch]:
        line = line_after_record = 1
        for block in blocks:
            if line == 1:
                self._sniff(block)
            for part in find_runs(block, self._source, self._hints):
                if isinstance(part, Run):
                    yield from self.end_section()
                    yield replace(part.batch, lines=line + part.batch.lines)
                    line += len(part.batch)
                    line_after_record = line
                    self._one_line(part.last, self._decoder.decode(part.last.puzzle), line)
                    continue
                for text in part.split("\n")[:-1]:
                    for record in self.parse_line(text, line):
                        line_after_record = line + 1
                        yield record
                    line += 1
                    check_run_without_puzzles(line - line_after_record, self._source, line)
        yield from self.end_section()

    def end_section(self) -> Iterator[Record]:
        if not self._grids.is_idle:
            yield from self._grids.end_section()

    def parse_line(self, text: str, line: int) -> Iterator[Record]:
        if self._in_list and (usual := _USUAL_LINE.fullmatch(text)):
            yield self._one_line(Labelled(*usual.groups()), self._decoder.decode(usual[2]), line)
            return
        text = without_placed_marks(text)
        shown = text if text.isascii() else readable(text).replace("\xa0", " ")
        content = without_comment(shown)
        if not is_rule(content) and (record := self._puzzle_or_damaged(text, with_hash_id(shown) or content, line)):
            yield from self.end_section()
            yield record
            return
        # A line of nothing but delimiters is a grid's empty row, if it can be one.
        delimiters = sum(map(content.count, ",;\t"))
        may_be_empty_row = delimiters >= _FEWEST_DELIMITERS and not self._in_list
        is_blank = not content.strip(" ,;\t") and not may_be_empty_row
        if is_blank or is_rule(content):
            self._in_list = self._in_list and content != shown
            if content != shown:
                self._hints.remarks.skipped_lines += 1
            yield from self._grids.end_paragraph()
            return
        row = parse_row(content, line, self._lettered)
        if row and len(row.cells) > MAX_GRID_SIZE and any(row.cells) and set(row.cells) - set("-_*"):
            record = self._one_line(Labelled("", content, ""), self._decoder.decode(row.cells), line)
        elif row and not self._is_count(row):
            self._in_list = False
            yield from self._grids.add(row)
            return
        else:
            record = self._words(content, line)
        yield from self.end_section()
        if record:
            yield record

    def _is_count(self, row: Row) -> bool:
        return self._in_list and isinstance(row.cells, str) and len(row.cells) <= LONGEST_COUNT and row.cells.isdigit()

    def _one_line(self, parts: Labelled, puzzle: Grid, line: int) -> Record:
        """Take note of a line that is one record, and give the record its id and rating."""
        self._in_list = self._grids.amid_lines = True
        if puzzle.cells:
            self._last_line = parts
        fields: dict[str, Grid | str] = {PUZZLE: puzzle}
        if self._hints.keep_text:
            for name, text in (("id", parts.before), ("rating", parts.after)):
                if note := text.strip(NOTE_ENDS):
                    fields[name] = note
        return Record(line, fields)

    def _puzzle_or_damaged(self, text: str, content: str, line: int) -> Record | None:
        """`content` is `text` without its comment."""
        if SPACES_FOR_BLANKS.fullmatch(content):
            return self._one_line(Labelled("", content, ""), self._decoder.decode(content), line)
        words = puzzle_words(content)
        if not words:
            parts = like_neighbours(content, [*self._first_lines, self._last_line])
            return parts and self._one_line(parts, self._decoder.wrong_length(len(parts.puzzle)), line)
        # Alone on its line, a word this short may be a row of a large grid.
        if len(words[0]) in DOUBTFUL_WIDTHS and content.strip(" \t\"',;") == words[0]:
            return None
        grids = [decode_word(self._decoder, word) for word in words]
        unsolved = [index for index, grid in enumerate(grids) if not grid.is_full]
        chosen = unsolved[0] if unsolved else 0
        word, puzzle = words.pop(chosen), grids.pop(chosen)
        before, _, after = (text if word in text else content).partition(word)
        if len(unsolved) > 1 and not puzzle.problem:
            puzzle = Grid(problem="several puzzles on one line; put each on its own, or give --column")
            words, grids = [], []
        for answer in words:
            before = before.replace(answer, "")
            after = after.replace(answer, "")
        record = self._one_line(Labelled(before, word, after), puzzle, line)
        for number, grid in enumerate(grids):
            record.fields[answer_name(number)] = grid
        return record

    def _words(self, content: str, line: int) -> Record | None:
        """Words are a title, except in the midst of a list of puzzles, where they have replaced one."""
        pattern = re.sub(r"[\d\s]+", "", content).lower()
        if self._in_list and pattern not in self._titles and ":" not in content:
            if content.strip().isdigit():
                return record_of(self._decoder.wrong_length(len(content.strip())), line)
            problem = f"expected a puzzle; got {content.strip()[:40]!r} (comments start with #)"
            return record_of(Grid(problem=problem), line)
        if len(self._titles) < _MOST_TITLES_KEPT:
            self._titles.add(pattern)
        self._hints.remarks.skipped_lines += 1
        return None
