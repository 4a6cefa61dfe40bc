"""Text, line by line: which lines are puzzles, rows of grids, damaged records, or only words.

What stands around the puzzles on a file's lines tells a damaged line from a title or a comment.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from pgm_torch.common.errors import InputError
from pgm_torch.common.limits import MAX_GRID_SIZE
from pgm_torch.io.output import encode
from pgm_torch.io.streams import readable
from pgm_torch.io.sudoku import tables
from pgm_torch.io.sudoku.fields.names import blur_numbers
from pgm_torch.io.sudoku.forms.solutions import with_solutions_joined
from pgm_torch.io.sudoku.grids.assembly import LONGEST_COUNT, Drawn, GridAssembler, decode_drawn
from pgm_torch.io.sudoku.grids.bulk import plain_grids
from pgm_torch.io.sudoku.grids.lines import (
    DOUBTFUL_WIDTHS,
    SPACES_FOR_BLANKS,
    Row,
    decode_word,
    is_rule,
    parse_row,
    puzzle_words,
    with_hash_id,
    without_comment,
    without_markup,
    without_placed_marks,
)
from pgm_torch.io.sudoku.grids.prose import grids_in_prose
from pgm_torch.io.sudoku.grids.symbols import Decoder, as_numbers, is_too_large, too_large, with_numbering
from pgm_torch.io.sudoku.records import (
    NOTES_OF_A_LINE,
    PUZZLE,
    Grid,
    Hints,
    NoPuzzles,
    Record,
    Remarks,
    answer_name,
    check_run_without_puzzles,
)
from pgm_torch.io.sudoku.tables import Origin, Table, in_tables, split_runs
from pgm_torch.io.sudoku.texts import IS_ALPHANUMERIC, Texts, byte_set, decode_text

_NOTE_ENDS = " \t,;:|\"'"
_CELLS = re.compile(r"[0-9.]*")
_WHOLE_PUZZLE = re.compile(r"[0-9.]{81}")
# More than a row of a 9x9 grid has.
_TELLING_LENGTH = 10
_MOST_KINDS_OF_LINE = 8
# With its space. Anything longer could be a puzzle itself.
_LONGEST_NOTE = 37
_BARE_LINE = 82
# A 9x9 puzzle with an id, a rating or a comment. The general rules read it the same, at ten times the cost.
_USUAL_LINE = re.compile(r"((?:\w{1,36}[ \t]+)?)(?P<puzzle>[0-9.]{81})((?:[ \t]+(?:#.*|.{0,36}))?)")
_LINES_TO_SNIFF = 200
_MOST_TITLES_KEPT = 1000
# Those between the four cells of the shortest row.
_FEWEST_DELIMITERS = 3
_PADDING = " \t|,;[]"
# The numbering is told from so many characters at the start.
_SAMPLED_CHARACTERS = 1 << 13


class _Labelled(NamedTuple):
    """A line that holds a puzzle, or should."""

    before: str
    puzzle: str
    after: str


@lru_cache(256)
def _line_like(label: str, has_space: bool) -> re.Pattern[str]:
    start = r"\s+".join(re.escape(word).replace("0", r"\d+") for word in label.split())
    gap = r"(?:\s+|$)" if has_space and label[-1].isalnum() else r"\s*"
    return re.compile(rf"(\s*{start}{gap})([0-9.]*)((?:\s.*)?)", re.IGNORECASE)


def _by_label(text: str, neighbour: _Labelled) -> _Labelled | None:
    label = blur_numbers(neighbour.before)
    match = _line_like(label, neighbour.before[-1].isspace()).fullmatch(text) if label else None
    if not match or len(match[3].split()) > max(len(neighbour.after.split()), 1):
        return None
    is_distinctive = re.search("[0:]", label) and re.search("[^0.]", label)
    return _Labelled(*match.groups()) if is_distinctive or len(match[2]) >= _TELLING_LENGTH else None


def _by_position(text: str, neighbour: _Labelled) -> _Labelled | None:
    words = text.split()
    position = len(neighbour.before.split())
    words_of_neighbour = position + 1 + len(neighbour.after.split())
    is_comment = text.lstrip().startswith(("#", "/", "%"))
    if len(words) <= 1 or len(words) != words_of_neighbour or is_comment:
        return None
    is_cells = len(words[position]) >= _TELLING_LENGTH and _CELLS.fullmatch(words[position])
    return _Labelled(*text.partition(words[position])) if is_cells else None


def _first_labelled(lines: list[str]) -> list[_Labelled]:
    """One example of each of the first few kinds of line with a 9x9 puzzle."""
    matches = [match for line in lines if (match := _WHOLE_PUZZLE.search(line))]
    found = [_Labelled(*match.string.partition(match[0])) for match in matches]
    by_kind = {blur_numbers(labelled.before): labelled for labelled in found}
    return list(by_kind.values())[:_MOST_KINDS_OF_LINE]


def _like_neighbours(text: str, neighbours: list[_Labelled]) -> _Labelled | None:
    """A line with no whole puzzle, split around the place where its neighbours have theirs."""
    splits = (rule(text, neighbour) for rule in (_by_label, _by_position) for neighbour in neighbours)
    return next(filter(None, splits), None)


class _Run(NamedTuple):
    """Lines of 9x9 puzzles, each perhaps between an id and a rating."""

    columns: dict[str, Texts]
    last: _Labelled


def _are_bare_puzzles(raw: np.ndarray) -> bool:
    """Whether all lines are 81 digits or dots. This is far quicker than finding the lines."""
    if len(raw) % _BARE_LINE or raw.max() > ord("9") or (raw[_BARE_LINE - 1 :: _BARE_LINE] != ord("\n")).any():
        return False
    return np.count_nonzero(raw < ord(".")) == len(raw) // _BARE_LINE and not (raw == ord("/")).any()


def _find_puzzles(lines: Texts) -> tuple[Texts, np.ndarray]:
    """Each line's last word of 81 characters, and bool [L]: it is a puzzle with only short notes round it."""
    raw, ends = lines.raw, lines.starts + lines.lengths
    breaks = np.flatnonzero(raw <= ord(" "))
    word_starts = np.concatenate([[0], breaks[:-1] + 1])
    found = word_starts[breaks - word_starts == 81]
    starts = np.full(len(lines), -1)
    starts[ends.searchsorted(found)] = found
    puzzles = Texts(raw, starts.clip(0), np.where(starts < 0, 0, 81))
    before, after = starts - lines.starts, ends - starts - 81
    has_comment = raw.take(starts + 81 + len(" "), mode="clip") == ord("#")
    is_usual = (before == 0) | (before <= _LONGEST_NOTE) & IS_ALPHANUMERIC[lines.first_bytes()]
    is_usual &= (after <= _LONGEST_NOTE) | has_comment
    comments = np.flatnonzero((raw == ord("#")) | (raw == ord("/")))
    owners = ends.searchsorted(comments)
    is_usual[owners[comments < starts[owners]]] = False
    is_usual[ends.searchsorted(breaks[~byte_set(b" \t\n")[raw[breaks]]])] = False
    return puzzles, is_usual & plain_grids(puzzles)[1]


def _find_runs(block: str, hints: Hints) -> Iterator[_Run | str]:
    """The runs in whole lines of text, and what lies between them."""
    data = encode(block)
    raw = np.frombuffer(data, np.uint8)
    if len(raw) < _BARE_LINE * tables.SHORTEST_RUN or not hints.allow_plain_9x9:
        yield block
        return
    if _are_bare_puzzles(raw):
        starts = np.arange(0, len(raw), _BARE_LINE)
        yield _Run({PUZZLE: Texts(raw, starts, np.full(len(starts), 81))}, _Labelled("", block[-_BARE_LINE:-1], ""))
        return
    all_lines = Texts.of_lines(data)
    all_puzzles, is_regular = _find_puzzles(all_lines)
    for part, is_run in split_runs(is_regular):
        lines, puzzles = all_lines[part], all_puzzles[part]
        if not is_run:
            yield decode_text(lines.span().tobytes()) + "\n"
            continue
        before = Texts(raw, lines.starts, puzzles.starts - lines.starts)
        after = Texts(raw, puzzles.starts + 81, lines.lengths - before.lengths - 81)
        columns = {PUZZLE: puzzles}
        notes = [each.strip(_NOTE_ENDS.encode()) for each in (before, after) if hints.keep_text]
        if any(each.lengths.any() for each in notes):
            columns |= dict(zip(NOTES_OF_A_LINE, notes))
        yield _Run(columns, _Labelled(*(each[-1:].tolist()[0] for each in (before, puzzles, after))))


def _check_not_too_large(lines: list[str], source: str) -> None:
    first = next((index for index, line in enumerate(lines) if len(line) > 2 * MAX_GRID_SIZE), len(lines))
    rows = [cells for line in lines[first:] if len(cells := re.findall(r"[^\s,;|]+", line)) > MAX_GRID_SIZE]
    if rows and len(rows) >= len(rows[0]) and is_too_large(rows[: len(rows[0])]):
        raise InputError(f"{source}:{first + 1}: {too_large(len(rows[0]))}")


class _TextParser:
    def __init__(self, origin: Origin, decoder: Decoder) -> None:
        self._origin, self._source, self._hints = origin, origin.name, origin.hints
        self._title = ""
        """That of the next grid."""
        self._decoder = decoder
        self._grids = GridAssembler(origin.hints)
        self._lettered = any(map(str.isalpha, origin.hints.alphabet or ""))
        self._titles: set[str] = set()
        self._first_lines: list[_Labelled] = []
        self._last_line = _Labelled("", "", "")
        self._in_list = False
        """The last line was a one-line puzzle, or stood in the place of one."""

    def parse(self, blocks: Iterable[str]) -> Iterator[Record | Table]:
        found = False
        for item in self._parse(blocks):
            found = True
            yield item
        if self._titles and not found:
            raise NoPuzzles(f"{self._source}: no puzzle found; expected lines of 81 cells, or grids")

    def _sniff(self, head: str) -> None:
        lines = head.split("\n", _LINES_TO_SNIFF)[:-1]
        self._first_lines = _first_labelled([with_hash_id(line) or without_comment(line) for line in lines])
        self._grids.amid_lines = bool(self._first_lines)
        if not self._hints.size:
            _check_not_too_large(lines, self._source)

    def _parse(self, blocks: Iterable[str]) -> Iterator[Record | Table]:
        line = line_after_record = 1
        for block in blocks:
            if line == 1:
                self._sniff(block)
            for part in _find_runs(block, self._hints):
                if isinstance(part, _Run):
                    yield from self.end_section()
                    count = len(part.columns[PUZZLE])
                    yield Table(self._origin, np.arange(line, line + count), part.columns)
                    line += count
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
            yield from self._records(self._grids.end_section())

    def _records(self, found: Iterable[Drawn]) -> Iterator[Record]:
        for drawn in found:
            yield Record(drawn.line, {PUZZLE: decode_drawn(self._decoder, drawn)}, text=self._title)
            self._title = ""

    def parse_line(self, text: str, line: int) -> Iterator[Record]:
        if self._in_list and (usual := _USUAL_LINE.fullmatch(text)):
            yield self._one_line(_Labelled(*usual.groups()), self._decoder.decode(usual["puzzle"]), line)
            return
        text = without_placed_marks(text)
        shown = text if text.isascii() else readable(text).replace("\xa0", " ")
        content = without_comment(shown)
        if not is_rule(content) and (record := self._puzzle_or_damaged(text, with_hash_id(shown) or content, line)):
            yield from self.end_section()
            yield record
            return
        rows = without_markup(content).split("\n")
        for row in [row for row in rows if row.strip(_PADDING)] if len(rows) > 1 else rows:
            yield from self._row_or_words(row, content != shown, line)

    def _row_or_words(self, content: str, had_comment: bool, line: int) -> Iterator[Record]:
        # A line of nothing but delimiters is a grid's empty row, if it can be one.
        delimiters = sum(map(content.count, ",;\t"))
        may_be_empty_row = delimiters >= _FEWEST_DELIMITERS and not self._in_list
        is_blank = not content.strip(" ,;\t") and not may_be_empty_row
        if is_blank or is_rule(content):
            self._in_list = self._in_list and had_comment
            if had_comment:
                self._hints.remarks.skipped_lines += 1
            yield from self._records(self._grids.end_paragraph())
            return
        row = parse_row(content, line, self._lettered)
        record: Record | None
        if row and len(row.cells) > MAX_GRID_SIZE and any(row.cells) and set(row.cells) - set("-_*"):
            record = self._one_line(_Labelled("", content, ""), self._decoder.decode(row.cells), line)
        elif row and not self._is_count(row):
            self._in_list = False
            yield from self._records(self._grids.add(row))
            return
        else:
            record = self._words(content, line)
        yield from self.end_section()
        self._title = "" if record else content
        if record:
            yield record

    def _is_count(self, row: Row) -> bool:
        return self._in_list and isinstance(row.cells, str) and len(row.cells) <= LONGEST_COUNT and row.cells.isdigit()

    def _one_line(self, parts: _Labelled, puzzle: Grid, line: int) -> Record:
        """Take note of a line that is one record, and give the record its id and rating."""
        self._in_list = self._grids.amid_lines = True
        if puzzle.cells:
            self._last_line = parts
        fields: dict[str, Grid | str] = {PUZZLE: puzzle}
        notes = [text.strip(_NOTE_ENDS) for text in (parts.before, parts.after)]
        if self._hints.keep_text and any(notes):
            fields |= dict(zip(NOTES_OF_A_LINE, notes))
        title = ""
        if self._grids.is_idle:
            title, self._title = self._title, ""
        return Record(line, fields, text=parts.before or title)

    def _puzzle_or_damaged(self, text: str, content: str, line: int) -> Record | None:
        """`content` is `text` without its comment."""
        if SPACES_FOR_BLANKS.fullmatch(content):
            return self._one_line(_Labelled("", content, ""), self._decoder.decode(content), line)
        words = puzzle_words(content)
        if not words:
            parts = _like_neighbours(content, [*self._first_lines, self._last_line])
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
        record = self._one_line(_Labelled(before, word, after), puzzle, line)
        for number, grid in enumerate(grids):
            record.fields[answer_name(number)] = grid
        return record

    def _words(self, content: str, line: int) -> Record | None:
        """Words are a title, except in the midst of a list of puzzles, where they have replaced one."""
        pattern = re.sub(r"[\d\s]+", "", content).lower()
        if self._in_list and pattern not in self._titles and ":" not in content:
            if content.strip().isdigit():
                return Record(line, {PUZZLE: self._decoder.wrong_length(len(content.strip()))})
            problem = f"expected a puzzle; got {content.strip()[:40]!r} (comments start with #)"
            return Record(line, {PUZZLE: Grid(problem=problem)})
        if len(self._titles) < _MOST_TITLES_KEPT:
            self._titles.add(pattern)
        self._hints.remarks.skipped_lines += 1
        return None


def grids_in_lines(lines: list[str], hints: Hints) -> list[Grid]:
    """Those that a text file of these lines would give."""
    parser = _TextParser(Origin("", replace(hints, keep_text=False, remarks=Remarks())), Decoder(hints))
    records = [record for line in lines for record in parser.parse_line(line, 0)]
    return [record.fields[PUZZLE] for record in (*records, *parser.end_section())]


def read_lines(blocks: Iterator[str], source: str, hints: Hints) -> Iterator[Table]:
    head = next(blocks, "")
    hints = with_numbering(hints, as_numbers(grids_in_prose(head[:_SAMPLED_CHARACTERS])), source)
    origin = Origin(source, replace(hints, numbering=hints.numbering or "standard"))
    return with_solutions_joined(
        in_tables(origin, _TextParser(origin, Decoder(hints, head)).parse(chain([head], blocks)))
    )
